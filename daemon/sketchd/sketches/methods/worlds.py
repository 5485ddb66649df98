"""Sampled possible worlds: the universal estimator for uncertain data.

From Cormode and Garofalakis, "Sketching Probabilistic Data Streams".

Each tuple's coin is flipped once for each world, and each world sketches the tuples that it got, with
hash functions of its own. The worlds' mean estimates an expectation well. Their variance is the true one
plus that of the sketches' own error, which is usually far larger.

A world has FM bitmaps, and one row of an AMS sketch whose signs are the three cube roots of 1. Like
signs of +1 and -1 they give joins, and the cells' cubes add up to the third moment. It also has its number of
tuples and its least and greatest value, which are exact.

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
from sketchd.native.jit import borrowing_kernel, inline_kernel, kernel
from sketchd.sketches.arrays import Floats, Hashes, Integers, Mask
from sketchd.sketches.methods import fm
from sketchd.sketches.methods.base import (
    SET_OPERATORS,
    UNIONS,
    Abilities,
    Interval,
    MethodQuery,
    Operand,
    Sketch,
    Updates,
)
from sketchd.sketches.methods.bounds import around, mean_of, share_of
from sketchd.sketches.methods.draws import rehash, tuple_hash, uniform

_ROOTS = np.array([[1.0, 0.0], [-0.5, math.sqrt(0.75)], [-0.5, -math.sqrt(0.75)]])
_NORMAL_FROM = 100  # The mean above which a binomial draw is taken from the normal law.
_MOST_OPERANDS = 6  # Each doubles the unions that inclusion-exclusion reads, and adds to its error.
_CERTAIN, _ALL = -2, -1


class Worlds(Sketch, frozen=True):
    bitmaps: Hashes
    """By world and copy."""
    cells: Floats
    """By world and cell: the real and the imaginary part."""
    totals: Floats
    """By world: its tuples. -inf if the sketch was stored without this and `extremes`."""
    extremes: Floats
    """The negated least and the greatest value: by world, then of the certain tuples, then of all."""
    salt: int

    SIZES = ("worlds_count", "worlds_copies", "worlds_width")
    ABILITIES = Abilities(SET_OPERATORS, uncertain=True)

    @classmethod
    def empty(cls, sizes: Sequence[int], salt: int) -> Self:
        worlds, copies, width = sizes
        bitmaps, cells = np.zeros((worlds, copies), np.uint64), np.zeros((worlds, width, 2))
        return cls(bitmaps, cells, np.zeros(worlds), np.full((worlds + 2, 2), -np.inf), salt)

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
            "count": partial(_expectation, _counts),
            "variance(count)": _count_variance,
            "min": _expected_minimum,
            "max": partial(_expected_extreme, 1),
        }

    def add(self, updates: Updates) -> None:
        hashes, deltas, p, _, positions, values = updates.insertions()
        state = self.bitmaps, self.cells, self.totals, self.extremes
        _add(*state, np.uint64(self.salt), hashes, deltas, p, positions, values)


InEachWorld = Callable[[MethodQuery[Worlds]], Floats]


def _expectation(figures: InEachWorld, question: MethodQuery[Worlds]) -> Interval:
    values = figures(question)
    low, mean, high = mean_of(values, question.confidence)
    unseen = _unseen(question)
    return around(mean, low - unseen, high + unseen, least=0.0)


def _unseen(question: MethodQuery[Worlds]) -> float:
    """Tuples with this much chance in all may have come up in none of the worlds."""
    return -math.log((1 - question.confidence) / 2) / len(question.sketches[0].totals)


def _expected_distinct(question: MethodQuery[Worlds]) -> Interval:
    low, value, high = _expectation(_distinct_counts, question)
    # A power of a noisy mean is too high on average.
    bias = math.exp((fm.DEVIATION * math.log(2)) ** 2 / (2 * question.sketches[0].bitmaps.shape[1]))
    factors = np.array([factor for factor, _ in _unions(question)])
    added, subtracted = (fm.SMALL_BIAS * np.maximum(side, 0).sum() for side in (factors, -factors))
    return around(value, low / bias - added, high + subtracted, least=0.0)


def _variance(figures: InEachWorld, question: MethodQuery[Worlds]) -> Interval:
    question.warn(
        "a variance from `worlds` includes its sketches' own error, so the value may be orders of "
        "magnitude too high and its interval says little"
    )
    return _spread(figures(question), question.confidence)._replace(low=0.0)


def _count_variance(question: MethodQuery[Worlds]) -> Interval:
    """A sum of coins is close to normal, unless so few are in doubt that `_unseen` matters."""
    low, value, high = _spread(_counts(question), question.confidence)
    return around(value, low - _unseen(question), high + _unseen(question), least=0.0)


def _spread(values: Floats, confidence: float) -> Interval:
    variance, degrees = float(values.var(ddof=1)), len(values) - 1
    low, high = variance * degrees / chdtri(degrees, [(1 - confidence) / 2, (1 + confidence) / 2])
    return around(variance, low, high)


def _expected_minimum(question: MethodQuery[Worlds]) -> Interval:
    low, value, high = _expected_extreme(0, question)
    return Interval(-high, -value, -low)


def _expected_extreme(side: int, question: MethodQuery[Worlds]) -> Interval:
    """Over the worlds that have a tuple. The interval allows for an outlier that none of them got."""
    extremes = np.max([one.extremes for one in _with_totals(question)], axis=0)
    least, most = float(max(extremes[_CERTAIN, side], -extremes[_ALL, 1 - side])), float(extremes[_ALL, side])
    if not least < most:
        return Interval(*[most if math.isfinite(most) else math.nan] * 3)
    found = extremes[:_CERTAIN, side]
    scores = (found[np.isfinite(found)] - least) / (most - least)
    shares = share_of(float(scores.sum()), len(scores), question.confidence)
    return Interval(*(least * (1 - share) + most * share for share in shares))


def _counts(question: MethodQuery[Worlds]) -> Floats:
    counts: Floats = np.sum([one.totals for one in _with_totals(question)], axis=0)
    return counts


def _with_totals(question: MethodQuery[Worlds]) -> list[Worlds]:
    sketches = _added_up(question, question.operands)
    if not all(np.isfinite(one.totals).all() for one in sketches):
        raise question.refusal(
            "a series here was stored before `worlds` kept counts and extremes; drop it to start afresh"
        )
    return sketches


def _added_up(question: MethodQuery[Worlds], operands: Sequence[Operand[Worlds]]) -> list[Worlds]:
    """A series comes once for each operand that has it, as `|` adds counts."""
    if question.operators - UNIONS:
        raise question.refusal("`worlds` takes `&` and `-` in `distinct` only")
    return [one for operand in operands for one in operand.sketches]


def _distinct_counts(question: MethodQuery[Worlds]) -> Floats:
    sides = np.array(
        [np.bitwise_or.reduce([one.bitmaps for one in side.sketches]) for side in question.operands]
    )
    counts = np.zeros(sides.shape[1])
    for factor, members in _unions(question):
        bitmaps = np.bitwise_or.reduce(sides[members])
        counts += factor * fm.SCALE * 2 ** fm.lowest_clear_bits(bitmaps).mean(axis=1) * bitmaps.any(axis=1)
    return counts


def _unions(question: MethodQuery[Worlds]) -> list[tuple[int, Mask]]:
    """Inclusion-exclusion: factors and unions of operands, whose sizes add up to the expression's."""
    count = len(question.operands)
    if question.operators <= UNIONS:
        return [(1, np.ones(count, np.bool_))]
    if count > _MOST_OPERANDS:
        raise question.refusal(f"`worlds` takes `&` and `-` over at most {_MOST_OPERANDS} selectors")
    subsets = (np.arange(1, 1 << count)[:, np.newaxis] >> np.arange(count) & 1).astype(np.bool_)
    # A key that is in just one subset's operands counts in each union that overlaps the subset.
    factors = np.linalg.solve(subsets @ subsets.T, question.holds(list(subsets.T.astype(np.float64))))
    return [
        (round(factor), members) for factor, members in zip(factors, subsets, strict=True) if round(factor)
    ]


def _joins(question: MethodQuery[Worlds]) -> Floats:
    sides = _sides(question)
    joins: Floats = (sides[0] * sides[-1].conj()).real.sum(axis=1)
    return joins


def _third_moments(question: MethodQuery[Worlds]) -> Floats:
    moments: Floats = (_sides(question)[0] ** 3).real.sum(axis=1)
    return moments


def _sides(question: MethodQuery[Worlds]) -> list[NDArray[np.complex128]]:
    sets = question.operands[: question.second_set], question.operands[question.second_set :]
    return [
        np.sum([one.cells for one in _added_up(question, side)], axis=0) @ [1, 1j] for side in sets if side
    ]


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


@inline_kernel
def _widen(extremes: Floats, row: int, value: float) -> None:
    if not math.isnan(value):
        extremes[row, 0], extremes[row, 1] = max(extremes[row, 0], -value), max(extremes[row, 1], value)


@borrowing_kernel
def _add(
    bitmaps: Hashes,
    cells: Floats,
    totals: Floats,
    extremes: Floats,
    salt: np.uint64,
    hashes: Hashes,
    deltas: Integers,
    chances: Floats,
    positions: Integers,
    values: Floats,
) -> None:
    width = np.uint64(cells.shape[1])
    for index in range(len(hashes)):
        key, tuples, p = hashes[index], deltas[index], chances[index]
        source = tuple_hash(key, positions[index], salt)
        _widen(extremes, _ALL, values[index])
        if p == 1:
            _widen(extremes, _CERTAIN, values[index])
        for world in range(len(bitmaps)):
            coin = rehash(source, world)
            count = 1.0 * (uniform(coin) < p) if tuples == 1 else real_tuples(tuples, p, coin)
            if count:
                totals[world] += count
                _widen(extremes, world, values[index])
                word = rehash(key, world)
                fm.mark(bitmaps[world], word)
                cell = ((word >> np.uint64(32)) * width) >> np.uint64(32)
                root = ((word & np.uint64(0xFFFFFFFF)) * np.uint64(3)) >> np.uint64(32)
                cells[world, cell, 0] += count * _ROOTS[root, 0]
                cells[world, cell, 1] += count * _ROOTS[root, 1]


SKETCH = Worlds
