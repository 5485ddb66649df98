"""The estimator of both 2-level hash sketches: the union's size, times the share of it that is the result.

From Ganguly, Garofalakis and Rastogi, "Processing Set Expressions over Continuous Update Streams".
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sketchd.sketches.arrays import Floats, Integers, Mask
from sketchd.sketches.methods.base import UNIONS, Interval, MethodQuery
from sketchd.sketches.methods.bounds import product_of, share_of
from sketchd.sketches.methods.draws import LEVELS

EMPTY, CROWDED = -1, -2
"""In place of the signature of a bucket's one key."""

_MOST_OCCUPIED = 1.1 / 8
_FEW_WITNESSES = 10


class Buckets(NamedTuple):
    """One operand's bucket at one level, in each copy."""

    signatures: Integers
    counts: Floats


def united(signatures: list[Integers]) -> Integers:
    """A union's bucket has one key if each side's has that key or none."""
    sides = np.array(signatures)
    largest = sides.max(axis=0)
    alike = ((sides == largest) | (sides == EMPTY)).all(axis=0) & (sides != CROWDED).all(axis=0)
    return np.where(alike, largest, CROWDED)


def estimate(
    question: MethodQuery[Any], occupied: Mask, buckets_at: Callable[[int], list[Buckets]], setting: str
) -> Interval:
    """`occupied` says, by copy and level, which buckets any operand has a key in."""
    union = _union_size(occupied, question.confidence)
    if not union.value or question.operators <= UNIONS:
        return union
    # There a bucket expects half a key.
    buckets = buckets_at(min(max(round(math.log2(union.value)), 0), LEVELS - 1))
    alone = united([side.signatures for side in buckets]) >= 0
    witnesses = int(question.holds([side.counts[alone] for side in buckets]).sum())
    if witnesses < _FEW_WITNESSES:
        question.warn(f"`distinct` rests on few samples ({witnesses}); raise `{setting}`")
    return product_of(union, share_of(witnesses, int(alone.sum()), question.confidence))


def _union_size(occupied: Mask, confidence: float) -> Interval:
    copies, taken = len(occupied), occupied.sum(axis=0)
    sparse = np.flatnonzero(taken <= _MOST_OCCUPIED * copies)
    level = int(sparse[0]) if len(sparse) else LEVELS - 1
    chance = 2.0 ** -min(level + 1, LEVELS - 1)
    # If even the last level is full, the value is that of one empty bucket, with no upper bound.
    low, share, high = share_of(int(taken[level]), copies, confidence)
    return Interval._make(
        math.log1p(-each) / math.log1p(-chance) if each < 1 else math.inf
        for each in (low, min(share, 1 - 1 / copies), high)
    )
