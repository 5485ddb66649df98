"""Flajolet-Martin bitmaps: `distinct` of unions, for insertions only.

As in Leskovec, Rajaraman and Ullman, "Mining of Massive Datasets", chapter 4.

Each copy has a bit for each level that some key has reached. With n keys the lowest bit that is still
clear lies near log2(n), give or take 1.12, so the relative standard error is 0.78 / sqrt(copies).

Cost: 8 bytes a copy, and an update touches every copy.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from sketchd.native.jit import borrowing_kernel, inline_kernel
from sketchd.sketches.arrays import Floats, Hashes
from sketchd.sketches.methods.base import UNIONS, Abilities, Interval, MethodQuery, Sketch, Updates
from sketchd.sketches.methods.bounds import around, group_means, mean_of
from sketchd.sketches.methods.draws import lowest_bit, rehash

SCALE = 1.2928
DEVIATION = 1.12
"""Of the place of the lowest clear bit."""
SMALL_BIAS = 1.0
"""SCALE is right for many keys. A handful is overestimated by up to this much."""


class FlajoletMartin(Sketch, frozen=True):
    bitmaps: Hashes

    SIZES = ("fm_copies",)
    ABILITIES = Abilities(UNIONS)

    @classmethod
    def empty(cls, sizes: Sequence[int], salt: int) -> Self:
        return cls(np.zeros(sizes, np.uint64))

    @classmethod
    def estimators(cls) -> Mapping[str, Callable[[MethodQuery["FlajoletMartin"]], Interval]]:
        return {"distinct": _distinct}

    def add(self, updates: Updates) -> None:
        _add(self.bitmaps, updates.insertions().hashes)


def lowest_clear_bits(bitmaps: Hashes) -> Floats:
    places: Floats = np.bitwise_count(bitmaps & ~(bitmaps + np.uint64(1))).astype(np.float64)
    return places


@inline_kernel
def mark(bitmaps: Hashes, key: np.uint64) -> None:
    for copy in range(len(bitmaps)):
        bitmaps[copy] |= lowest_bit(rehash(key, copy))


def _distinct(question: MethodQuery[FlajoletMartin]) -> Interval:
    bitmaps = np.bitwise_or.reduce([one.bitmaps for one in question.sketches])
    if not bitmaps.any():
        return Interval(0.0, 0.0, 0.0)
    places = lowest_clear_bits(bitmaps)
    low, _, high = (SCALE * 2**place for place in mean_of(places, question.confidence))
    return around(SCALE * 2 ** np.median(group_means(places)), low - SMALL_BIAS, high, least=1.0)


@borrowing_kernel
def _add(bitmaps: Hashes, hashes: Hashes) -> None:
    for key in hashes:
        mark(bitmaps, key)


SKETCH = FlajoletMartin
