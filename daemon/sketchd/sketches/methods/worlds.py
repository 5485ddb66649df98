"""Sampled possible worlds: the universal estimator for uncertain data.

From Cormode and Garofalakis, "Sketching Probabilistic Data Streams".

Each tuple's coin is flipped once for each world, and each world sketches the tuples that it got, with
hash functions of its own. The worlds' mean estimates an expectation well. Their variance is the true one
plus that of the sketches' own error, which is usually far larger.

A world has FM bitmaps, and one row of an AMS sketch whose signs are the three cube roots of 1. Like
signs of +1 and -1 they give joins, and the cells' cubes add up to the third moment.

Cost: 8 bytes a copy and 16 for each unit of width, in every world. An update touches every copy.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from sketchd.native.hashing import mix
from sketchd.native.jit import borrowing_kernel, kernel
from sketchd.sketches.arrays import Floats, Hashes, Integers
from sketchd.sketches.methods import fm
from sketchd.sketches.methods.base import UNIONS, Abilities, Interval, MethodQuery, Sketch, Updates
from sketchd.sketches.methods.bounds import around, mean_of
from sketchd.sketches.methods.draws import rehash, tuple_hash, uniform

_ROOTS = np.array([[1.0, 0.0], [-0.5, math.sqrt(0.75)], [-0.5, -math.sqrt(0.75)]])
_NORMAL_FROM = 100  # The mean above which a binomial draw is taken from the normal law.


class Worlds(Sketch, frozen=True):
    bitmaps: Hashes
    """By world and copy."""
    cells: Floats
    """By world and cell: the real and the imaginary part."""
    salt: int

    SIZES = ("worlds_count", "worlds_copies", "worlds_width")
    ABILITIES = Abilities(UNIONS, uncertain=True)

    @classmethod
    def empty(cls, sizes: Sequence[int], salt: int) -> Self:
        worlds, copies, width = sizes
        return cls(np.zeros((worlds, copies), np.uint64), np.zeros((worlds, width, 2)), salt)

    @classmethod
    def estimators(cls) -> Mapping[str, Callable[[MethodQuery["Worlds"]], Interval]]:
        return {
            "distinct": _expected_distinct,
            "variance(distinct)": partial(_variance, _distinct_counts),
            "selfjoin": partial(_expectation, _joins),
            "variance(selfjoin)": partial(_variance, _joins),
            "join": partial(_expectation, _joins),
            "variance(join)": partial(_variance, _joins),
            "moment(3)": partial(_expectation, _third_moments),
        }

    def add(self, updates: Updates) -> None:
        hashes, deltas, p, _, positions = updates.insertions()
        _add(self.bitmaps, self.cells, np.uint64(self.salt), hashes, deltas, p, positions)


InEachWorld = Callable[[MethodQuery[Worlds]], Floats]


def _expectation(figures: InEachWorld, question: MethodQuery[Worlds]) -> Interval:
    values = figures(question)
    low, mean, high = mean_of(values, question.confidence)
    # Tuples this unlikely may have come up in none of the worlds.
    unseen = -math.log((1 - question.confidence) / 2) / len(values)
    return around(mean, low - unseen, high + unseen, least=0.0)


def _expected_distinct(question: MethodQuery[Worlds]) -> Interval:
    low, value, high = _expectation(_distinct_counts, question)
    # A power of a noisy mean is too high on average.
    bias = math.exp((fm.DEVIATION * math.log(2)) ** 2 / (2 * question.sketches[0].bitmaps.shape[1]))
    return around(value, low / bias - fm.SMALL_BIAS, high, least=0.0)


def _variance(figures: InEachWorld, question: MethodQuery[Worlds]) -> Interval:
    question.warn(
        "a variance from `worlds` includes its sketches' own error, so the value may be orders of "
        "magnitude too high and its interval says little"
    )
    values = figures(question)
    variance, degrees = float(values.var(ddof=1)), len(values) - 1
    return around(variance, 0.0, variance * degrees / chdtri(degrees, (1 + question.confidence) / 2))


def _distinct_counts(question: MethodQuery[Worlds]) -> Floats:
    bitmaps = np.bitwise_or.reduce([one.bitmaps for one in question.sketches])
    counts: Floats = fm.SCALE * 2 ** fm.lowest_clear_bits(bitmaps).mean(axis=1) * bitmaps.any(axis=1)
    return counts


def _joins(question: MethodQuery[Worlds]) -> Floats:
    sides = _sides(question)
    joins: Floats = (sides[0] * sides[-1].conj()).real.sum(axis=1)
    return joins


def _third_moments(question: MethodQuery[Worlds]) -> Floats:
    moments: Floats = (_sides(question)[0] ** 3).real.sum(axis=1)
    return moments


def _sides(question: MethodQuery[Worlds]) -> list[NDArray[np.complex128]]:
    if question.operators:
        raise question.refusal("`worlds` takes `|` in `distinct` only")
    return [np.sum([one.cells for one in side.sketches], axis=0) @ [1, 1j] for side in question.operands]


@kernel
def real_tuples(tuples: int, p: float, word: np.uint64) -> float:
    """A binomial draw, made from one random word."""
    rare, left = min(p, 1 - p), uniform(word)
    if tuples * rare > _NORMAL_FROM:
        normal = math.sqrt(-2 * math.log(left)) * math.cos(2 * math.pi * uniform(mix(word)))
        return float(np.rint(tuples * p + normal * math.sqrt(tuples * p * (1 - p))))
    count, chance = 0, math.exp(tuples * math.log1p(-rare))
    while left > chance > 0:
        left -= chance
        chance *= (tuples - count) / (count + 1) * rare / (1 - rare)
        count += 1
    return float(count if rare == p else tuples - count)


@borrowing_kernel
def _add(
    bitmaps: Hashes,
    cells: Floats,
    salt: np.uint64,
    hashes: Hashes,
    deltas: Integers,
    chances: Floats,
    positions: Integers,
) -> None:
    width = np.uint64(cells.shape[1])
    for index in range(len(hashes)):
        key, tuples, p = hashes[index], deltas[index], chances[index]
        source = tuple_hash(key, positions[index], salt)
        for world in range(len(bitmaps)):
            coin = rehash(source, world)
            count = 1.0 * (uniform(coin) < p) if tuples == 1 else real_tuples(tuples, p, coin)
            if count:
                word = rehash(key, world)
                fm.mark(bitmaps[world], word)
                cell = ((word >> np.uint64(32)) * width) >> np.uint64(32)
                root = ((word & np.uint64(0xFFFFFFFF)) * np.uint64(3)) >> np.uint64(32)
                cells[world, cell, 0] += count * _ROOTS[root, 0]
                cells[world, cell, 1] += count * _ROOTS[root, 1]


SKETCH = Worlds
