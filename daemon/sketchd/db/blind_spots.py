"""Spans of time in which the daemon knows that it did not see every update."""

from collections.abc import Callable, Collection, Iterable
from typing import Literal

import msgspec
from msgspec.structs import replace

from sketchd.model.durations import DAY, MINUTE, SECOND

REMEMBERED_FOR = DAY
AFTERMATH = SECOND
"""A loss is noticed only now and then, so it is taken to go on for this long."""

OPEN = 1 << 62
"""The end of one that goes on."""

_JOINED_WITHIN = MINUTE
_LONG_AGO = ""
"""No stream has this name. Under it, absences outlast `REMEMBERED_FOR`, and only `downtime` has them."""

Spans = list[tuple[int, int]]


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
    kind: Literal["lost", "absent", "skipped", "moved", "misdated", "unsettled", "behind"] = "lost"
    """
    lost       Updates were refused or dropped.
    absent     The daemon did not live through it.
    skipped    The event clock jumped it. No update is missing.
    moved      The live series went back in time at its end, and history did not.
    misdated   So history has too many updates there, or too few.
    unsettled  A source was copying its table or could not follow it, so it may have any updates there.
    behind     Its source had more, which come later with their own times.
    """

    @property
    def key(self) -> str:
        return f"{self.start} {self.stream or ''} {self.cause}"


class BlindSpots:
    def __init__(self) -> None:
        self._by_stream: dict[str | None, dict[str, list[BlindSpot]]] = {}
        """Then by cause, oldest first."""
        self._open: dict[str, BlindSpot] = {}
        self.watchers: list[Callable[[str, BlindSpot | None], None]] = []
        """Told the key of each that changes, with None if it is gone."""
        self.until = 0
        """No spot has ended later."""
        self._tidied = 0
        self._downtime: Spans | None = None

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

    def bearing_on(self, streams: Collection[str]) -> list[BlindSpot]:
        """With those that go on."""
        return self.about(streams) + [self._open[name] for name in streams if name in self._open]

    def keep_open(self, stream: str, spot: BlindSpot | None, now: int) -> None:
        """Ends the one that the stream had open. Only then is that stored."""
        if ended := self._open.pop(stream, None):
            self.add(replace(ended, end=now))
        if spot:
            self._open[stream] = replace(spot, stream=stream)

    def time_absent(self) -> int:
        return sum(end - start for start, end in _absences(self.about(())))

    def downtime(self) -> Spans:
        """All absences that history reaches back to, in order and apart. The list never changes."""
        if self._downtime is None:
            self._downtime = _absences(self.about([_LONG_AGO]))
        return self._downtime

    def forget(self, stream: str | None, keeping: Callable[[BlindSpot], bool] = lambda _: False) -> None:
        for spot in [spot for alike in self._by_stream.pop(stream, {}).values() for spot in alike]:
            if keeping(spot):
                self._alike(spot).append(spot)
            else:
                self._tell(spot.key, None)

    def expire(self, now: int, history: int = 0) -> None:
        """`history` is how long that is kept."""
        if abs(now - self._tidied) >= MINUTE:
            self._tidied, recent, kept = now, now - REMEMBERED_FOR, now - history
            aged = [one for one in self.about(()) if one.kind == "absent" and kept <= one.end < recent]
            for stream in list(self._by_stream):
                self.forget(stream, lambda spot: spot.end >= (kept if spot.stream == _LONG_AGO else recent))
            for spot in aged:
                self.add(replace(spot, stream=_LONG_AGO))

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
        if spot is None or spot.kind == "absent":
            self._downtime = None
        for watcher in self.watchers:
            watcher(key, spot)


def _absences(spots: Iterable[BlindSpot]) -> Spans:
    joined: Spans = []
    for start, end in sorted((one.start, one.end) for one in spots if one.kind == "absent"):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        elif start < end:
            joined.append((start, end))
    return joined
