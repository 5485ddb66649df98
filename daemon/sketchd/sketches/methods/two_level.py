"""The 2-level hash sketch: `distinct` of any set expression, under deletions.

From Ganguly, Garofalakis and Rastogi, "Processing Set Expressions over Continuous Update Streams".

In each copy a key goes to the bucket of its level. A bucket has pairs of counters, and each bit of the
key's signature picks one counter of a pair. Two keys almost surely differ in some bit, so a bucket
has one key if no pair has both counters in use. The state is linear: a deleted key leaves no trace.

Every pair adds up to the bucket's total, so only that and each pair's second counter are stored.

Cost: 256 (pairs + 1) bytes a copy, and an update touches every copy.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from sketchd.native.jit import borrowing_kernel
from sketchd.sketches.arrays import Hashes, Integers
from sketchd.sketches.methods import witnesses
from sketchd.sketches.methods.base import (
    MULTISET_OPERATORS,
    Abilities,
    Interval,
    MethodQuery,
    Operand,
    Sketch,
    Updates,
)
from sketchd.sketches.methods.draws import LEVELS, level_of, rehash
from sketchd.sketches.methods.witnesses import CROWDED, EMPTY, Buckets


class TwoLevel(Sketch, frozen=True):
    totals: Integers
    """By copy and level."""
    ones: Integers
    """By copy, level and pair: the count of the keys whose signature has that bit set."""

    SIZES = ("two_level_copies", "two_level_pairs")
    ABILITIES = Abilities(MULTISET_OPERATORS, deletions=True)

    @classmethod
    def empty(cls, sizes: Sequence[int], salt: int) -> Self:
        copies, pairs = sizes
        return cls(np.zeros((copies, LEVELS), np.int64), np.zeros((copies, LEVELS, pairs), np.int64))

    @classmethod
    def estimators(cls) -> Mapping[str, Callable[[MethodQuery["TwoLevel"]], Interval]]:
        return {"distinct": _distinct}

    def add(self, updates: Updates) -> None:
        _add(self.totals, self.ones, updates.hashes, updates.deltas)


def _distinct(question: MethodQuery[TwoLevel]) -> Interval:
    totals = np.array([sum(one.totals for one in operand.sketches) for operand in question.operands])
    if (totals < 0).any():
        question.warn("`two_level` assumes that no count is negative, so this interval may not hold")
    return witnesses.estimate(
        question,
        totals.max(axis=0) > 0,
        lambda level: [buckets_at(operand, level) for operand in question.operands],
        "two_level_copies",
    )


def buckets_at(operand: Operand[TwoLevel], level: int) -> Buckets:
    totals = np.sum([one.totals[:, level] for one in operand.sketches], axis=0)
    ones = np.sum([one.ones[:, level] for one in operand.sketches], axis=0)
    mixed = ((ones != 0) & (ones != totals[:, np.newaxis])).any(axis=1)
    signatures = np.where(totals > 0, (ones > 0) @ (1 << np.arange(ones.shape[1])), EMPTY)
    return Buckets(np.where(mixed, CROWDED, signatures), np.maximum(totals, 0.0))


@borrowing_kernel
def _add(totals: Integers, ones: Integers, hashes: Hashes, deltas: Integers) -> None:
    # Copies go outside, so that one copy's counters stay in the processor's cache.
    for copy in range(len(totals)):
        for index in range(len(hashes)):
            word, delta = rehash(hashes[index], copy), deltas[index]
            level, signature = level_of(word), np.int64(word >> np.uint64(32))
            totals[copy, level] += delta
            for pair in range(ones.shape[2]):
                ones[copy, level, pair] += delta & -((signature >> pair) & 1)


SKETCH = TwoLevel
