"""The daemon's own ingest rate and memory over time: finely for a short while, and coarsely for long."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import msgspec

from sketchd.model.status import Vital

_SECONDS_KEPT_BY_STEP = {10: 900, 60: 86_400, 3600: 90 * 86_400}
_LEAST_STORED_STEP = 60


@dataclass
class _Tier:
    step: int
    points: deque[Vital] = field(default_factory=deque)
    since: tuple[float, int] | None = None
    """The time and the accepted updates at which the next point began."""
    resident: int = 0


class Vitals:
    """It is its own checkpoint. A point is stored under its step and its time."""

    def __init__(self) -> None:
        self._tiers = {step: _Tier(step) for step in _SECONDS_KEPT_BY_STEP}
        self._unstored: dict[str, Vital | None] = {}

    def note(self, now: float, accepted: int, resident: int) -> None:
        """Call it about once a second."""
        for step, tier in self._tiers.items():
            began, before = tier.since = tier.since or (now, accepted)
            tier.resident = max(tier.resident, resident)
            if now // step == began // step:
                continue
            time, points = now // step * step, tier.points
            while points and points[-1].time >= time:  # The clock went back.
                self._store(step, points.pop().time, None)
            while points and points[0].time < time - _SECONDS_KEPT_BY_STEP[step]:
                self._store(step, points.popleft().time, None)
            if now > began:
                rate = (accepted - before) / (now - began)
                points.append(Vital(time=time, step=step, rate=rate, resident=tier.resident))
                self._store(step, time, points[-1])
            tier.since, tier.resident = (now, accepted), resident

    def between(self, start: float, end: float) -> list[Vital]:
        """The finest that there are of each time, oldest first."""
        found: list[Vital] = []
        for tier in self._tiers.values():
            found[:0] = [one for one in tier.points if not found or one.time < found[0].time]
        return [one for one in found if start <= one.time <= end]

    def changes(self) -> Iterator[tuple[str, Vital | None]]:
        unstored, self._unstored = self._unstored, {}
        yield from unstored.items()

    def restore(self, values: Mapping[str, bytes]) -> None:
        for point in (msgspec.json.decode(value, type=Vital) for value in values.values()):
            self._tiers.get(point.step, _Tier(0)).points.append(point)

    def _store(self, step: int, time: float, point: Vital | None) -> None:
        key = f"{step} {time:.0f}"
        # One that was never taken cancels out, so a daemon that stores nothing keeps no more than the points.
        if step >= _LEAST_STORED_STEP and not (point is None and self._unstored.pop(key, None)):
            self._unstored[key] = point
