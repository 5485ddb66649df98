"""The time of day, without the system clock's brief jumps. Times are microseconds."""

import logging
import time
from collections.abc import Callable

from sketchd.model.durations import DAY, HOUR, MINUTE, SECOND, format_duration, to_micros, to_seconds

PATIENCE = MINUTE
"""How long a jump must last to be believed."""
FARTHEST_EVENT = 3653 * DAY
"""How far past the machine's date a time may be on the event clock: ten years."""

_TOLERANCE = 2 * SECOND
# Linux's monotonic clock stops while the machine sleeps, and waking is no jump.
_STEADY_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)

logger = logging.getLogger(__name__)


class SystemClock:
    def now(self) -> int:
        return to_micros(time.time())

    def seconds(self) -> float:
        return to_seconds(self.now())


class WallClock(SystemClock):
    """It reads as the system's. After a jump it runs on from where it was, until `review` adopts that."""

    def __init__(
        self,
        system: Callable[[], float] = time.time,
        steady: Callable[[], float] = lambda: time.clock_gettime(_STEADY_CLOCK),
    ) -> None:
        self._system, self._steady = system, steady
        self._offset = to_micros(system()) - to_micros(steady())
        self._jump = self._jumped_at = self._adopted = self._adopted_at = 0

    def now(self) -> int:
        return self._read()[0]

    def go_on_from(self, stored: int) -> int:
        """A stored time that is still to come is a jump back. Returns how far ahead it is, or 0."""
        ahead = stored - self.now()
        if ahead <= _TOLERANCE:
            return 0
        self._offset += ahead
        return ahead

    def review(self) -> int:
        """Call it about once a second. Returns the jump that it has adopted just now, or 0."""
        now, jump = self._read()
        if abs(jump - self._jump) > _TOLERANCE or bool(jump) != bool(self._jump):
            self._jump, self._jumped_at = jump, now
            if jump:
                logger.warning("%s", _waiting(jump))
            else:
                logger.info("the system clock is right again, and nothing was harmed")
        if not jump or now - self._jumped_at < PATIENCE:
            return 0
        self._offset, self._jump = self._offset + jump, 0
        self._adopted, self._adopted_at = jump, now + jump
        return jump

    def trouble(self) -> str | None:
        if self._jump:
            return _waiting(self._jump)
        is_recent = self._adopted and self.now() - self._adopted_at < HOUR
        return f"{describe(self._adopted)}, and sketchd has followed it" if is_recent else None

    def _read(self) -> tuple[int, int]:
        """The time, and how far the system's has jumped from it."""
        steady, system = to_micros(self._steady()), to_micros(self._system())
        if abs(jump := system - steady - self._offset) > _TOLERANCE:
            return system - jump, jump
        self._offset += jump
        return system, 0


def _waiting(jump: int) -> str:
    return f"{describe(jump)}; sketchd keeps its own time unless that lasts a minute"


def describe(jump: int, clock: str = "system") -> str:
    way = "forward" if jump > 0 else "back"
    return f"the {clock} clock jumped {way} by {format_duration(round(abs(jump), -6))}"
