"""Probabilistic FM: `distinct` over uncertain data, with its variance and third central moment.

From Cormode and Garofalakis, "Sketching Probabilistic Data Streams".

A cell is the chance, over the possible worlds, that its bit of an FM bitmap is set. At a level so deep
that keys rarely share a cell, a cell is 0 or one key's chance P of being present. The copies' cells are
then a sample of the keys, and give the sums of P, P(1-P) and P(1-P)(1-2P).

Cost: 256 bytes a copy, and an update touches every copy.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Self

import numpy as np

from sketchd.native.jit import borrowing_kernel
from sketchd.sketches.arrays import Floats, Hashes
from sketchd.sketches.methods.base import UNIONS, Abilities, Interval, MethodQuery, Sketch, Updates
from sketchd.sketches.methods.bounds import around, group_means, share_of
from sketchd.sketches.methods.draws import LEVELS, level_of, rehash

# A cumulant of the distinct count is a sum of E1, E2 and E3 with these factors, where En is the expected
# distinct count if every tuple had n chances.
_FACTORS = {1: (1,), 2: (-1, 1), 3: (1, -3, 2)}
_LARGEST_TERM = {1: 1.0, 2: 0.25, 3: math.sqrt(3) / 18}
_SCALES = 2.0 ** np.arange(1, LEVELS + 1)
"""One over the chance that a key goes to each level."""


class ProbabilisticFm(Sketch, frozen=True):
    cells: Floats
    """By copy and level."""

    SIZES = ("pfm_copies",)
    ABILITIES = Abilities(UNIONS, uncertain=True)

    @classmethod
    def empty(cls, sizes: Sequence[int], salt: int) -> Self:
        return cls(np.zeros((*sizes, LEVELS)))

    @classmethod
    def estimators(cls) -> Mapping[str, Callable[[MethodQuery["ProbabilisticFm"]], Interval]]:
        figures = ("distinct", "variance(distinct)", "central(3, distinct)")
        return {figure: partial(_cumulant, order) for order, figure in enumerate(figures, 1)}

    def add(self, updates: Updates) -> None:
        inserted = updates.insertions()
        with np.errstate(divide="ignore"):
            any_of_several = -np.expm1(inserted.deltas * np.log1p(-inserted.p))
        _add(self.cells, inserted.hashes, np.where(inserted.deltas == 1, inserted.p, any_of_several))


def _cumulant(order: int, question: MethodQuery[ProbabilisticFm]) -> Interval:
    cells = np.zeros_like(question.sketches[0].cells)
    for one in question.sketches:
        cells += one.cells * (1 - cells)
    if not cells.any():
        return Interval(0.0, 0.0, 0.0)
    level = _sparse_level(cells)
    factors = np.array(_FACTORS[order])
    present = 1 - (1 - cells[:, level]) ** np.arange(1, order + 1)[:, np.newaxis]
    terms = factors @ present
    low, mean, high = _mean_term(terms, _LARGEST_TERM[order], signed=order == 3, question=question)
    # The published value ignores the keys that share a cell. The interval must not: a cell is clear with
    # chance exp(-En / scale), and solving that for each En gives a centre without the bias.
    shares = np.minimum(present.mean(axis=1), 1 - 1 / len(cells))
    centre, stretch = -factors @ np.log1p(-shares), 1 / (1 - shares[-1])
    if cells[:, level].all() and level == LEVELS - 2:
        high = math.inf  # There are more keys than its levels can tell apart.
    bottom = centre - stretch * (mean - low)
    if order < 3:
        bottom = max(bottom, low)  # Sharing only ever lowers these two.
    return around(
        _SCALES[level] * np.median(group_means(terms)),
        _SCALES[level] * bottom,
        _SCALES[level] * (centre + stretch * (high - mean)),
        least=-math.inf if order == 3 else 0.0,
    )


def _sparse_level(cells: Floats) -> int:
    """The first whose scale is twice the rough estimate, which itself runs two or three times too high."""
    clear_from = np.cumprod(1 - cells[:, ::-1], axis=1)[:, ::-1]
    is_deepest = cells * np.column_stack([clear_from[:, 1:], np.ones(len(cells))])
    rough = np.median(is_deepest @ _SCALES)
    return min(int(_SCALES.searchsorted(2 * rough)), LEVELS - 2)


def _mean_term(
    terms: Floats, largest: float, signed: bool, question: MethodQuery[ProbabilisticFm]
) -> Interval:
    """Most terms are 0, so the few others are counted as hits, each a fraction of the largest possible."""
    gain, loss = (
        share_of(float(np.maximum(side, 0).sum()) / largest, len(terms), question.confidence)
        for side in (terms, -terms)
    )
    if not signed:
        loss = Interval(0.0, 0.0, 0.0)
    mean = gain.value - loss.value
    below = math.hypot(gain.value - gain.low, loss.high - loss.value)
    above = math.hypot(gain.high - gain.value, loss.value - loss.low)
    return Interval(largest * (mean - below), largest * mean, largest * (mean + above))


@borrowing_kernel
def _add(cells: Floats, hashes: Hashes, chances: Floats) -> None:
    for index in range(len(hashes)):
        key, chance = hashes[index], chances[index]
        for copy in range(len(cells)):
            level = level_of(rehash(key, copy))
            cells[copy, level] = cells[copy, level] * (1 - chance) + chance


SKETCH = ProbabilisticFm
