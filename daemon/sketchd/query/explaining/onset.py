"""When a rise began: the start of the run of high slices of time that leads to the window's highest."""

import functools
from collections.abc import Callable

from sketchd.model.durations import DAY, MINUTE, SECOND

_MOST_SLICES = 12
_FOOT = 0.25
"""How far from the usual to the peak a slice must be to count as high."""


def slice_for(length: int) -> int:
    unit = MINUTE if length >= 2 * MINUTE else SECOND
    return unit * max(1, length // _MOST_SLICES // unit)


def onset_of(figure_until: Callable[[int], float], usual: float, start: int, end: int) -> int | None:
    """`figure_until` gives that of the slice with this end, and `usual` is that of a usual slice.

    None if no slice is high, or if those of a whole day are.
    """
    width = slice_for(end - start)
    figure_until = functools.cache(figure_until)
    unit = MINUTE if width >= MINUTE else SECOND
    ends = [*reversed(range(end - end % unit, start, -width)), end]
    peak: int = max(ends, key=figure_until)
    if not figure_until(peak) > usual:
        return None
    foot = usual + _FOOT * (figure_until(peak) - usual)
    high: int = peak + -peak % unit
    stride = width
    # In strides that double, and then by halves, so a long rise takes few steps.
    while figure_until(low := high - stride) > foot:
        high, stride = low, 2 * stride
        if peak - high > DAY:
            return None
    while high - low > unit:
        middle = low + (high - low) // unit // 2 * unit
        low, high = (low, middle) if figure_until(middle) > foot else (middle, high)
    return high - unit
