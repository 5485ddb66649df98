"""The stretch of time that a view shows, and the times at which its charts have points."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from sketchd.model.status import Status
from sketchd_dashboard import queries

MINUTE, HOUR, DAY = 60, 3600, 86_400
SHORTEST, LONGEST = 5 * MINUTE, 366 * DAY
NOW: dict[str, None] = dict.fromkeys(("from", "to", "at", "over", "paused"))
"""Takes from a URL all that ties it to the past."""

_STEPS = [MINUTE * n for n in (1, 2, 5, 10, 15, 30)] + [HOUR * n for n in (1, 2, 3, 6, 12, 24, 96)]
_MOST_POINTS = 120
_PIECE_POINTS = 12
# Steps of history are a minute wide, and an hour once they are old. Only young panes are finer.
_FINE_STEP, _FINE_SECONDS, _COARSE_AGE = 10, 5 * MINUTE, 8 * DAY


class Piece(NamedTuple):
    """Round times that are read together. Views that overlap share them."""

    first: int
    last: int
    step: int


@dataclass(frozen=True)
class Timespan:
    start: float
    end: float
    now: float
    """On the daemon's clock, which in a replay is far from the wall's."""
    at: float | None = None
    """The moment that was chosen."""
    over: str | None = None
    """The window of the point that was chosen."""
    paused: bool = False
    utc_offset: int = 0
    """Of the daemon's zone, in which its hours begin."""

    @classmethod
    def of(cls, params: Mapping[str, str], status: Status, default: str = "15m") -> "Timespan":
        """From a URL. What makes no sense there is left out."""
        now, paused = status.time, "paused" in params
        start, to, at = (_time(params.get(name, "")) for name in ("from", "to", "at"))
        at = at if at is not None and at <= now + MINUTE else None  # `now` is a moment old.
        seconds = queries.seconds(queries.duration(params.get("span", "")) or default)
        if start is not None and to is not None and start < to:
            end, seconds = to, to - start
        else:
            end = at if paused and at is not None else now
        if at is not None and not end - seconds <= at <= end + MINUTE:
            end = at + seconds / 2
        shortest = 6 * HOUR if end - seconds < now - _COARSE_AGE else SHORTEST
        end = min(end + max(shortest - seconds, 0) / 2, max(now, at or 0) if paused else now)
        offset = datetime.fromtimestamp(now, ZoneInfo(status.timezone)).utcoffset()
        return cls(
            start=end - min(max(seconds, shortest), LONGEST),
            end=end,
            now=now,
            at=at,
            over=None if at is None else queries.duration(params.get("over", "")),
            paused=paused,
            utc_offset=round(offset.total_seconds()) if offset else 0,
        )

    @property
    def seconds(self) -> int:
        return round(self.end - self.start)

    @property
    def is_live(self) -> bool:
        return self.end >= self.now and not self.paused

    @property
    def is_recent(self) -> bool:
        return self.seconds <= HOUR and self.start >= self.now - 2 * HOUR

    @property
    def step(self) -> int:
        least = max(self.seconds / _MOST_POINTS, HOUR * (self.start < self.now - _COARSE_AGE))
        return next(step for step in _STEPS if step >= least)

    @property
    def moment(self) -> float | None:
        """What figures and tables are about. None for the present."""
        return self.at if self.at is not None or self.is_live else self._floor(self.end, self.step)

    def widened(self, window: str) -> str:
        """A chart's window, so that nothing falls between its points."""
        return window if self.is_recent else queries.at_least(window, self.step)

    def window_of_moment(self, window: str) -> str:
        if self.at is None or window == queries.ALL_TIME:
            return self.widened(window)
        return self.over or queries.at_least(window, HOUR * (self.at < self.now - _COARSE_AGE))

    def pieces(self, until: float = math.inf, *, finely: bool = True) -> list[Piece]:
        """Oldest first. They may reach beyond the span, but not beyond `until` or the present."""
        until = min(until, self.now)
        fine = self._floor(self.now - _FINE_SECONDS, MINUTE)
        if not (finely and self.is_recent and fine < self.end):
            return self._pieces(self.start, until, self.step)
        coarse = self._pieces(self.start, min(until, fine - 1), self.step) if self.start < fine else []
        return coarse + self._pieces(max(self.start, fine), until, _FINE_STEP)

    def moved(self, start: float, end: float) -> dict[str, str | None]:
        """The changes to a URL that show that stretch. One that reaches the present follows it."""
        keeps_moment = self.at is not None and start <= self.at <= end
        changes = {**NOW, **({"at": str(self.at), "over": self.over} if keeps_moment else {})}
        if end >= self.now:
            return changes | {"span": queries.spelled(min(end - start, LONGEST))}
        return changes | {"span": None, "from": f"{start:.0f}", "to": f"{end:.0f}"}

    def _pieces(self, start: float, until: float, step: int) -> list[Piece]:
        length, last = step * _PIECE_POINTS, self._floor(until, step)
        firsts = range(self._floor(start, length), min(last, math.floor(self.end)) + 1, length)
        pieces = (Piece(max(one, one % step), min(one + length - step, last), step) for one in firsts)
        return [piece for piece in pieces if piece.first <= piece.last]

    def _floor(self, time: float, step: int) -> int:
        return math.floor((time + self.utc_offset) / step) * step - self.utc_offset


def _time(text: str) -> float | None:
    try:
        return float(text) if 0 <= float(text) < 1e11 else None
    except ValueError:
        return None
