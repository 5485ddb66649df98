"""Probabilistic FM: `distinct` over uncertain data, with its variance and third central moment.

From Cormode and Garofalakis, "Sketching Probabilistic Data Streams".

A cell is the chance, over the possible worlds, that its bit of an FM bitmap is set. If the keys are present
with chances P and each reaches a level with chance r, a cell there is clear with mean chance
product(1 - rP). Its logarithm gives the sum of P however many keys share a cell, so every level that is
not nearly full takes part. The paper reads one sparse level without the logarithm, and runs low.

Error: for the expectation, at most about 0.9 / sqrt(copies) from a few dozen keys on.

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
from sketchd.sketches.methods.bounds import around, mean_of
from sketchd.sketches.methods.draws import LEVELS, level_of, rehash

# A cumulant of the distinct count is a sum of E1, E2 and E3 with these factors, where En is the expected
# distinct count if every tuple had n chances.
_FACTORS = {1: (1,), 2: (-1, 1), 3: (1, -3, 2)}
_LARGEST_TERM = {1: 1.0, 2: 0.25, 3: math.sqrt(3) / 18}
_REACH = 0.5 ** np.minimum(np.arange(1, LEVELS + 1), LEVELS - 1)
"""The chance that a key goes to each level."""
_NEARLY_FULL = 0.05  # A level's share of clear cells. Two levels on, a cell has about one key.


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
    first, copies = _first_level(1 - cells, order), len(cells)
    reach = _REACH[first:]
    weights = _weights(order, reach)
    clear = (1 - cells[:, first:]) ** np.arange(1, 2 * order + 1).reshape(-1, 1, 1)  # By n, copy and level.
    shares = np.maximum(clear.mean(axis=1), 1 / copies)
    relative = clear / shares[:, np.newaxis]
    # The second term takes out the bias of the logarithm of a noisy mean.
    loads = -np.log(shares) - relative.var(axis=1, ddof=1) / (2 * copies)
    value = weights @ loads.sum(axis=1)
    # To first order, the estimate moves with the mean of one term for each copy.
    low, _, high = mean_of(weights @ relative.sum(axis=2), question.confidence)
    # Their spread says nothing of keys so few that no copy shows one.
    sightings = copies * shares[order - 1] @ reach
    unseen = _LARGEST_TERM[order] * -math.log((1 - question.confidence) / 2) / sightings
    error = (high - low) / 2 + unseen + abs(value) * reach[0] ** 2  # The last is for what `_weights` leaves.
    is_full = cells[:, first:].all() and first == LEVELS - 2  # More keys than its levels can tell apart.
    return around(
        value, value - error, math.inf if is_full else value + error, least=-math.inf if order == 3 else 0.0
    )


def _first_level(clear: Floats, order: int) -> int:
    """The second after the last that is nearly full. Using the one that decides this would bias it."""
    (nearly_full,) = ((clear**order).mean(axis=0) < _NEARLY_FULL).nonzero()
    return min(int(nearly_full.max(initial=0)) + 2, LEVELS - 2)


def _weights(order: int, reach: Floats) -> Floats:
    """From the loads with 1 to 2 x `order` chances for each tuple, to the cumulant.

    A key loads a level with -log(1 - rP), or rP + (rP)^2 / 2 to second order. The sum of P^2 is 2 E1 - E2,
    so the load with twice the chances tells how much of that to take out.
    """
    certain_load, curvature = -np.log1p(-reach).sum(), reach @ reach / 2
    weights, factors = np.zeros(2 * order), np.array(_FACTORS[order]) / (certain_load + curvature)
    weights[:order] = factors
    weights[1::2] += factors * curvature / certain_load
    return weights


@borrowing_kernel
def _add(cells: Floats, hashes: Hashes, chances: Floats) -> None:
    for index in range(len(hashes)):
        key, chance = hashes[index], chances[index]
        for copy in range(len(cells)):
            level = level_of(rehash(key, copy))
            cells[copy, level] = cells[copy, level] * (1 - chance) + chance


SKETCH = ProbabilisticFm
