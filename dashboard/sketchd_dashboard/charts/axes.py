"""Where a time or an amount falls on a chart, in percent of its width or height, and the ticks to label."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime, timedelta, tzinfo

from sketchd_dashboard.figures import compact
from sketchd_dashboard.markup import Html, tag

HUGE = 1e300
"""Where an axis stops, so that rounding it outwards cannot overflow."""

_DAY = 86_400
_TIME_STEPS = [60 * n for n in (1, 2, 5, 10, 15, 30, 60, 120, 180, 360, 720)]
_TIME_STEPS += [_DAY * n for n in (1, 2, 7, 14, 28, 84)]
_MAX_TICKS = 5
_EDGE = 5
"""A label nearer than this to either end would hang over it."""


@dataclass(frozen=True)
class TimeAxis:
    start: float
    end: float
    zone: tzinfo

    def place(self, time: float) -> float:
        return 100 * min(max((time - self.start) / (self.end - self.start), 0), 1)

    def extent(self, start: float, end: float) -> str:
        """The style of a box that lasts from `start` to `end`."""
        return f"left:{self.place(start):.2f}%;right:{100 - self.place(end):.2f}%"

    def for_zooming(self) -> dict[str, str]:
        """The attributes of an element that can be dragged across."""
        return {"data_start": f"{self.start:.0f}", "data_end": f"{self.end:.0f}"}

    def labels(self) -> Html:
        length = self.end - self.start
        step = next((step for step in _TIME_STEPS if length <= _MAX_TICKS * step), _TIME_STEPS[-1])
        # By the wall of the reader's zone, so that a day begins at its midnight in summer too.
        first = datetime.fromtimestamp(self.start, self.zone).replace(
            hour=0, minute=0, second=0, microsecond=0
        )
        before = int(self.start - first.timestamp()) // step * step
        afters = range(before - 3600 * (step < 3600), math.ceil(before + length) + step + 3600, step)
        moments = (first + timedelta(seconds=after) for after in afters)
        ticks = [
            tag(
                "span",
                f"{moment:%H:%M}" if moment.hour or moment.minute else f"{moment:%b} {moment.day}",
                style=f"left:{place:.2f}%",
            )
            for moment in moments
            if _EDGE <= (place := self.place(moment.timestamp())) <= 100 - _EDGE
        ]
        return tag("div.times", *ticks)


@dataclass(frozen=True)
class AmountAxis:
    """From round number to round number, and always through zero."""

    step: float
    lowest: int
    highest: int
    """Both in steps."""

    @classmethod
    def covering(cls, amounts: Collection[float]) -> "AmountAxis":
        low, high = max(min([0, *amounts]), -HUGE), min(max([0, *amounts]), HUGE)
        least = max(high / 4 - low / 4, 1e-300) if high > low else 1
        unit = 10.0 ** math.floor(math.log10(least))
        step = next(unit * factor for factor in (1, 2, 5, 10) if unit * factor >= least)
        lowest = math.floor(round(low / step, 9))
        return cls(step, lowest, max(math.ceil(round(high / step, 9)), lowest + 1))

    def place(self, amount: float) -> float:
        """From the top. An amount beyond the axis stops at its end."""
        share = (self.highest - amount / self.step) / (self.highest - self.lowest)
        return 100 * min(max(share, 0), 1)

    def gridlines(self) -> list[Html]:
        ticks = (self.step * count for count in range(self.lowest, self.highest + 1))
        return [
            tag("div.gridline", tag("span", compact(tick)), style=f"top:{self.place(tick):.2f}%")
            for tick in ticks
        ]
