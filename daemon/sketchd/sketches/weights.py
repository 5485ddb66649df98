"""What a table adds up for each key.

Seen from outside, a key has these *fields*:

    CERTAIN      the sum of the deltas that had no probability
    LOG_ABSENCE  the sum of -log(1-p); all uncertain tuples are absent with chance exp(-LOG_ABSENCE)
    K1 ... K6    sums of the tuples' cumulants (Cormode and Garofalakis, "Sketching Probabilistic
                 Data Streams"). Keys go up to K4, totals to K6.

Insertions and deletions are stored apart, because a window's edge can fall between them. A table has
only the columns that its data needs:

    column   0         1        2-6                 7-11               12-13           14-15
             inserted  deleted  inserted, to K4     deleted, to K4     inserted K5-6   deleted K5-6
"""

import math

import numpy as np

from sketchd.native.jit import inline_kernel, kernel
from sketchd.sketches.arrays import Floats

CERTAIN, LOG_ABSENCE, K1, K2, K3, K4, K5, K6 = range(8)

INSERTS_ONLY, WITH_DELETIONS, UNCERTAIN, WITH_RETRACTIONS, ALL_CUMULANTS = 1, 2, 7, 12, 16

# Multiples of this add up without rounding, so a retraction cancels exactly, in any order.
LOG_UNIT = 2.0**-36

_INSERTED = np.array([0, 2, 3, 4, 5, 6, 12, 13])
_DELETED = np.array([1, 7, 8, 9, 10, 11, 14, 15])
_ROUNDING = 1e-12


def inserted_and_deleted(sums: Floats) -> tuple[Floats, Floats]:
    """Two arrays with a column for each field."""
    width = sums.shape[1]
    inserted = sums.take(_INSERTED[width > _INSERTED], axis=1)
    deleted = np.zeros(inserted.shape)
    stored = _DELETED[width > _DELETED]
    deleted[:, : len(stored)] = sums.take(stored, axis=1)
    return inserted, deleted


def negated(sums: Floats) -> Floats:
    """What undoes them: each insertion as a deletion, and the other way round."""
    width = next(one for one in (WITH_DELETIONS, WITH_RETRACTIONS, ALL_CUMULANTS) if one >= sums.shape[1])
    padded, order = np.pad(sums, ((0, 0), (0, width - sums.shape[1]))), np.arange(ALL_CUMULANTS)
    order[_INSERTED], order[_DELETED] = _DELETED, _INSERTED
    return padded.take(order[:width], axis=1)


def net(sums: Floats, last_field: int = K6) -> Floats:
    """Inserted less deleted, with a column for each field."""
    if sums.shape[1] == INSERTS_ONLY:
        return sums
    if sums.shape[1] == WITH_DELETIONS:
        return sums[:, :1] - sums[:, 1:]
    return _net(sums, last_field)


@kernel
def _net(sums: Floats, last_field: int) -> Floats:
    rows, width = sums.shape
    fields = np.empty((rows, min(last_field, K6 if width == ALL_CUMULANTS else K4) + 1))
    for row in range(rows):
        rounding = _ROUNDING * sums[row, _INSERTED[K1]]
        for field in range(fields.shape[1]):
            value = sums[row, _INSERTED[field]]
            if _DELETED[field] < width:
                value -= sums[row, _DELETED[field]]
                if field >= K1 and abs(value) <= rounding:
                    value = 0.0
            fields[row, field] = value
    return fields


def expected(fields: Floats) -> Floats:
    """Each key's expected count. It may be a view of `fields`."""
    certain = fields[:, CERTAIN]
    return certain + fields[:, K1] if fields.shape[1] > K1 else np.ascontiguousarray(certain)


def gross(sums: Floats) -> Floats:
    """Each key's expected insertions plus its expected deletions. It may be a view of `sums`."""
    total: Floats = sums[:, 0]
    for column in (_DELETED[CERTAIN], _INSERTED[K1], _DELETED[K1]):
        if column < sums.shape[1]:
            total = total + sums[:, column]
    return total


@inline_kernel
def add_update(sums: Floats, row: np.uint64, delta: int, p: float) -> None:
    deleting = int(delta < 0)
    tuples = float(abs(delta))
    if p == 1:
        sums[row, np.uint64(deleting)] += tuples
        return
    at = np.uint64(2 + 5 * deleting)
    variance = p * (1 - p)
    skew = variance * (1 - 2 * p)
    sums[row, at + np.uint64(1)] += tuples * p
    sums[row, at + np.uint64(2)] += tuples * variance
    sums[row, at + np.uint64(3)] += tuples * skew
    sums[row, at + np.uint64(4)] += tuples * variance * (1 - 6 * variance)
    if sums.shape[1] == ALL_CUMULANTS:
        sums[row, 12 + 2 * deleting] += tuples * skew * (1 - 12 * variance)
        sums[row, 13 + 2 * deleting] += tuples * variance * (1 - 30 * variance + 120 * variance**2)
    elif p < 2.0**-16:  # The unit is too coarse for a chance this small.
        sums[row, at] -= tuples * math.log1p(-p)
    else:
        sums[row, at] -= tuples * (np.rint(math.log(1 - p) / LOG_UNIT) * LOG_UNIT)
