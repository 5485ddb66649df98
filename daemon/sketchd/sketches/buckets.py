"""The values of a numeric stream, in buckets that are 2% wide: a table whose keys are the buckets' ranks.

Each bucket has its weight, its range, and the sums that give its mean and its variance. They are taken
around its centre, because a sum of raw squares would lose a small spread among large values. The centre may
still be 1% away, so a far smaller spread is lost all the same: `rounding` says how much.

    sums     weight, weight x offset, weight x offset^2; for insertions, then for deletions
    maxima   negated first time, last time, negated least value, greatest value
"""

import math

import numpy as np

from sketchd.model.batch import Bytes
from sketchd.native.decimals import parse_decimal
from sketchd.native.jit import kernel
from sketchd.sketches.arrays import Floats, Hashes, Integers
from sketchd.sketches.table import KeyTable
from sketchd.sketches.tally import Tally
from sketchd.sketches.tape import Picks, key_at, picked
from sketchd.sketches.weights import expected, inserted_and_deleted

_LOG_RATIO = math.log(1.02)
_ZERO_RANK = 1 << 17  # Positive values rank above it, negative ones below.
_ONE_RANK = 1 << 16  # How far 1 and -1 rank from zero.
_MAGNITUDE_BITS = (1 << 63) - 1
_ROUNDING = 2.0**-40  # What thousands of additions can lose, each half a unit in the last place.


def buckets_of(keys: Tally, tape: Bytes) -> KeyTable:
    values = _values(tape, keys.picks)
    ranks = ranks_of(values)
    order = ranks.argsort()
    values, ranks = values[order], ranks[order]
    if not len(ranks):
        return KeyTable(ranks, np.empty((0, 6)), np.empty((0, 4), np.int64))
    firsts = np.flatnonzero(np.r_[True, ranks[1:] != ranks[:-1]])
    offsets = values - np.repeat(centres(ranks[firsts]), np.diff(firsts, append=len(ranks)))
    sums = []
    with np.errstate(over="ignore", invalid="ignore"):
        for side in inserted_and_deleted(keys.sums):
            weight = expected(side)[order]
            sums += [weight, weight * offsets, weight * offsets * offsets]
    times, ordered = keys.maxima[order], _order_preserving(values.view(np.int64))
    maxima = [times[:, 0], times[:, 1], -ordered, ordered]
    return KeyTable(
        ranks[firsts],
        np.column_stack([np.add.reduceat(column, firsts) for column in sums]),
        np.column_stack([np.maximum.reduceat(column, firsts) for column in maxima]),
    )


def centres(ranks: Hashes) -> Floats:
    signed = ranks.astype(np.int64) - _ZERO_RANK
    # The last bucket reaches past the largest float.
    exponent = np.minimum((np.abs(signed) - _ONE_RANK + 0.5) * _LOG_RATIO, 709.78)
    return np.asarray(np.sign(signed) * np.exp(exponent))


def value_range(buckets: KeyTable) -> tuple[Floats, Floats]:
    """The least and the greatest value that each bucket has seen."""
    least, greatest = -buckets.maxima[:, 2], buckets.maxima[:, 3]
    return _order_preserving(least).view(np.float64), _order_preserving(greatest).view(np.float64)


def rounding(buckets: KeyTable) -> tuple[Floats, Floats]:
    """How far each bucket's net sum of offsets may be off, and that of their squares. Deletions add to it."""
    (least, greatest), centre, sums = value_range(buckets), centres(buckets.hashes), buckets.sums
    furthest = np.maximum(centre - least, greatest - centre)
    of_offsets = _ROUNDING * sums[:, 0:6:3].sum(axis=1) * furthest
    underflow = np.finfo(np.float64).tiny
    return of_offsets + underflow, of_offsets * furthest + underflow


def _order_preserving(bits: Integers) -> Integers:
    """Turns a float's bits into an integer that sorts as the float does, and back."""
    return bits ^ ((bits >> 63) & _MAGNITUDE_BITS)


@kernel
def ranks_of(values: Floats) -> Hashes:
    ranks = np.empty(len(values), np.uint64)
    for index, value in enumerate(values):
        distance = 0 if value == 0 else _ONE_RANK + math.floor(math.log(abs(value)) / _LOG_RATIO)
        ranks[index] = _ZERO_RANK + (distance if value > 0 else -distance)
    return ranks


@kernel
def _values(tape: Bytes, picks: Picks) -> Floats:
    values = np.empty(len(picks))
    for index in range(len(picks)):
        start, length = key_at(tape, picked(tape, picks, index))
        value = parse_decimal(tape, start, start + length) + 0.0
        values[index] = 0.0 if math.isnan(value) else value  # Only a forged file of history has such a key.
    return values
