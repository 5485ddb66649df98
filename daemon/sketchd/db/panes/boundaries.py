"""Where panes begin and end.

A local day is halved again and again, at round times, until each piece is at most an eighth as wide
as it is old. As time passes pieces only ever join, so panes merge as they age and never split.
An hour takes about 80 of them. None straddles a midnight, so calendar windows have exact edges.
"""

import functools
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np

from sketchd.db.panes.calendar import day_of, midnight
from sketchd.model.durations import HOUR, MINUTE, SECOND
from sketchd.sketches.arrays import Integers

AGE_PER_WIDTH = 8
_ROUND_TIMES = (HOUR, 15 * MINUTE, 5 * MINUTE, MINUTE, 15 * SECOND, 5 * SECOND, SECOND)


@functools.lru_cache(maxsize=64)
def pane_edges(second: int, reach: int, resolution: int | None, zone: ZoneInfo) -> Integers:
    """The edges of the panes that cover `reach` before the given second, and that second."""
    latest = second * SECOND
    oldest = max(latest - reach, 0)
    units = (resolution, *_ROUND_TIMES) if resolution else _ROUND_TIMES
    edges: list[int] = []

    def divide(start: int, end: int) -> None:
        if end <= oldest or start > latest:
            return
        width = end - start
        too_wide = width > max(SECOND, (latest - end) // AGE_PER_WIDTH)
        if too_wide or (resolution and (end - 1) // resolution > start // resolution):
            middle = _round_middle(start, end, units)
            divide(start, middle)
            divide(middle, end)
        else:
            edges.append(start)

    day = day_of(oldest, zone)
    while (start := midnight(day, zone)) <= latest:
        day += timedelta(days=1)
        if start < midnight(day, zone):  # A zone that crossed the date line has skipped a day.
            divide(start, midnight(day, zone))
    return np.array([*edges, latest + SECOND])


def _round_middle(start: int, end: int, units: tuple[int, ...]) -> int:
    """The multiple nearest the middle, of the first unit that has one inside."""
    for unit in units:
        first, last = start // unit + 1, (end - 1) // unit
        if first <= last:
            return (first + last) // 2 * unit
    raise AssertionError("a span of over a second has a whole second inside")
