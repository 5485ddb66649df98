"""What is usual for many rows at once, and how far from it they are.

Earlier figures are arrays of windows by rows, with NaN where a window does not count for a row.
"""

import numpy as np

from sketchd.model.messages import UNBOUNDED
from sketchd.sketches.arrays import Floats

FEWEST_WINDOWS = 3

_MAD_TO_DEVIATION = 1.48
_LEAST_SHARE = 0.25
"""Of the median. The deviation of so few windows is often far too small by chance."""


def median(values: Floats) -> Floats:
    """For each row, or NaN if it has no value. `np.nanmedian` takes ten times as long."""
    ordered, rows = np.sort(values, axis=0), np.arange(values.shape[1])
    counts = np.count_nonzero(~np.isnan(values), axis=0)
    return np.asarray(ordered[(counts - 1) // 2, rows] / 2 + ordered[counts // 2, rows] / 2)


def spread(values: Floats, stderr: Floats | float, is_count: bool) -> Floats:
    """For each row. `stderr` is that of its present value. Any count may vary by its root."""
    size = np.abs(middle := median(values))
    deviation = np.maximum(_MAD_TO_DEVIATION * median(np.abs(values - middle)), _LEAST_SHARE * size)
    return np.asarray(np.hypot(np.hypot(deviation, stderr), np.sqrt(size + 1) if is_count else 0))


def in_spreads(change: Floats, spreads: Floats) -> Floats:
    """No change is 0, and any other over a spread of 0 is the largest float. An open end stays open."""
    with np.errstate(all="ignore"):
        quotients = np.clip(change / spreads, -UNBOUNDED, UNBOUNDED)
    return np.where((change == 0) | np.isinf(change), change, quotients)
