"""Spans of time in which the daemon knows that it did not see every update."""

from collections.abc import Callable, Iterable
from typing import Literal

import msgspec
from msgspec.structs import replace

from sketchd.model.durations import DAY, MINUTE, SECOND

REMEMBERED_FOR = DAY
AFTERMATH = SECOND
"""A loss is noticed only now and then, so it is taken to go on for this long."""

_JOINED_WITHIN = MINUTE


class BlindSpot(msgspec.Struct, frozen=True, omit_defaults=True):
    """It is stored, so its field names never change."""

    cause: str
    start: int
    end: int
    stream: str | None = None
    """None is every stream."""
    site: str = ""
    """If it is set, only the series of that site lack any."""
    of_new_series: bool = False
    """Whether only series that do not exist lack any."""
    warns: bool = True
    """Whether the answers over it carry its cause."""
    kind: Literal["lost", "absent", "skipped", "moved", "misdated"] = "lost"
    """
    lost       Updates were refused or dropped.
    absent     The daemon did not live through it.
    skipped    The event clock jumped it. No update is missing.
    moved      The live series went back in time at its end, and history did not.
    misdated   So history has too many updates there, or too few.
    """

    @property
    def key(self) -> str:
        return f"{self.start} {self.stream or ''} {self.cause}"


class BlindSpots:
    def __init__(self) -> None:
        self._by_stream: dict[str | None, dict[str, list[BlindSpot]]] = {}
        """Then by cause, oldest first."""
        self.watchers: list[Callable[[str, BlindSpot | None], None]] = []
        """Told the key of each that changes, with None if it is gone."""
        self.until = 0
        """No spot has ended later."""
        self._tidied = 0

    def add(self, spot: BlindSpot) -> None:
        alike = self._alike(spot)
        if alike and alike[-1].start <= spot.start <= alike[-1].end + _JOINED_WITHIN:
            spot = replace(last := alike.pop(), end=max(spot.end, last.end))
        alike.append(spot)
        self.until = max(self.until, spot.end)
        self._tell(spot.key, spot)

    def about(self, streams: Iterable[str | None]) -> list[BlindSpot]:
        causes = (self._by_stream.get(stream, {}) for stream in {None: None} | dict.fromkeys(streams))
        return [spot for by_cause in causes for alike in by_cause.values() for spot in alike]

    def time_absent(self) -> int:
        total = reached = 0
        for start, end in sorted((one.start, one.end) for one in self.about(()) if one.kind == "absent"):
            total, reached = total + max(0, end - max(start, reached)), max(reached, end)
        return total

    def forget(self, stream: str | None, keeping: Callable[[BlindSpot], bool] = lambda _: False) -> None:
        for spot in [spot for alike in self._by_stream.pop(stream, {}).values() for spot in alike]:
            if keeping(spot):
                self._alike(spot).append(spot)
            else:
                self._tell(spot.key, None)

    def expire(self, now: int) -> None:
        if abs(now - self._tidied) >= MINUTE:
            self._tidied = now
            for stream in list(self._by_stream):
                self.forget(stream, lambda spot: spot.end >= now - REMEMBERED_FOR)

    def move_back(self, by: int, now: int) -> None:
        """Those that would still be to come."""
        spots = self.about(self._by_stream)
        for stream in list(self._by_stream):
            self.forget(stream)
        for spot in spots:
            if spot.kind != "misdated":
                start, end = (spot.start - by, spot.end - by) if spot.start > now else (spot.start, now)
                spot = replace(spot, start=start, end=min(spot.end, end))
            self.add(spot)

    def _alike(self, spot: BlindSpot) -> list[BlindSpot]:
        return self._by_stream.setdefault(spot.stream, {}).setdefault(spot.cause, [])

    def _tell(self, key: str, spot: BlindSpot | None) -> None:
        for watcher in self.watchers:
            watcher(key, spot)
