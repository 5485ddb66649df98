"""Probabilistic AMS: joins and moments over uncertain data.

From Cormode and Garofalakis, "Sketching Probabilistic Data Streams".

K1 to K4 are the vectors of each key's cumulants. Expectations and variances of joins are sums of their
totals and products. In each row a key has one cell and two independent signs, x and y. Two vectors under
x multiply to their inner product, and vectors under x, y and xy to their three-way product. Each row
estimates the figure without bias, and the answer is the rows' median.

The sum of K1 cubed comes from samplers. Each holds one tuple, drawn by weight, and the weight that its
key has had since. They cannot take a retraction, and those of different series do not combine.

Cost: 200 bytes for each unit of width and 32 for each sampler, and an update touches every sampler.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from sketchd.native.jit import borrowing_kernel
from sketchd.sketches.arrays import Floats, Hashes, Integers
from sketchd.sketches.methods.base import Abilities, Interval, MethodQuery, Sketch, Updates
from sketchd.sketches.methods.bounds import GROUPS, around, group_means, mean_of
from sketchd.sketches.methods.draws import rehash, tuple_hash, uniform

_K1_X, _K2_X, _K3_X, _K1_Y, _K2_XY = range(5)
_K1, _K2, _K3, _K4, _INSERTED, _RETRACTED = range(6)
_OWN_WEIGHT, _LATER_WEIGHT, _DUE = range(3)


class ProbabilisticAms(Sketch, frozen=True):
    tables: Floats
    """By vector, row and cell."""
    totals: Floats
    """Of each cumulant, and the weight that was inserted and retracted."""
    sampled_keys: Hashes
    samplers: Floats
    """By field and sampler. A sampler takes the tuple that brings the inserted weight past its `_DUE`."""
    salt: int

    SIZES = ("pams_width", "pams_samplers")
    ABILITIES = Abilities(uncertain=True, deletions=True)

    @classmethod
    def empty(cls, sizes: Sequence[int], salt: int) -> Self:
        width, samplers = sizes
        return cls(
            np.zeros((5, GROUPS, width)),
            np.zeros(6),
            np.zeros(samplers, np.uint64),
            np.zeros((3, samplers)),
            salt,
        )

    @classmethod
    def estimators(cls) -> Mapping[str, Callable[[MethodQuery["ProbabilisticAms"]], Interval]]:
        return {
            "selfjoin": _join,
            "variance(selfjoin)": _join_variance,
            "join": _join,
            "variance(join)": _join_variance,
            "moment(3)": _third_moment,
        }

    def add(self, updates: Updates) -> None:
        _add(self.tables, self.totals, updates.hashes, updates.deltas, updates.p)
        inserted = updates.insertions()
        _sample(
            self.sampled_keys,
            self.samplers,
            self.totals,
            np.uint64(self.salt),
            inserted.hashes,
            inserted.deltas * inserted.p,
            inserted.positions,
        )


def _join(question: MethodQuery[ProbabilisticAms]) -> Interval:
    left, right, shared = _sides(question)
    # A tuple on both sides joins itself whenever it is real, which adds its variance.
    rows = _product(left[_K1_X], right[_K1_X]) + sum(one.totals[_K2] for one in shared)
    signed = any(one.totals[_RETRACTED] for one in question.sketches)
    return _median_of(rows, question.confidence, -math.inf if signed else 0.0)


def _join_variance(question: MethodQuery[ProbabilisticAms]) -> Interval:
    left, right, shared = _sides(question)
    rows = (
        _product(left[_K2_X], right[_K2_X])
        + _product(left[_K2_XY], right[_K1_X], right[_K1_Y])
        + _product(right[_K2_XY], left[_K1_X], left[_K1_Y])
    )
    if len(shared) == len(question.sketches):
        rows = 2 * rows + 4 * _product(left[_K3_X], left[_K1_X]) + sum(one.totals[_K4] for one in shared)
    elif shared:
        raise question.refusal("`variance(join(...))` needs sides that are the same, or that share no series")
    return _median_of(rows, question.confidence, 0.0)


def _third_moment(question: MethodQuery[ProbabilisticAms]) -> Interval:
    one, *others = question.sketches
    if others:
        raise question.refusal(
            "`pams` answers `moment(3, ...)` for one series at a time; add a matcher or `by`"
        )
    if one.totals[_RETRACTED]:
        question.warn("`moment(3, ...)` from `pams` takes insertions only, so it misses the deletions")
    question.warn("`moment(3, ...)` from `pams` samples tuples; its interval misses heavy keys that none hit")
    own, later = one.samplers[_OWN_WEIGHT], one.samplers[_LATER_WEIGHT]
    cubes = one.totals[_INSERTED] * (own**2 + 3 * own * later + 3 * later**2)
    rest = one.totals[_K3] + 3 * _product(one.tables[_K2_X], one.tables[_K1_X])
    sampled, sketched = mean_of(cubes, question.confidence), mean_of(rest, question.confidence)
    return around(
        np.median(group_means(cubes) + rest), sampled.low + sketched.low, sampled.high + sketched.high, 0.0
    )


def _sides(question: MethodQuery[ProbabilisticAms]) -> tuple[Floats, Floats, list[ProbabilisticAms]]:
    """The tables of each side of a join, and the sketches that are on both. A self-join has one operand."""
    left, right = question.operands[0].sketches, question.operands[-1].sketches
    on_right = {id(one) for one in right}
    return (
        np.sum([one.tables for one in left], axis=0),
        np.sum([one.tables for one in right], axis=0),
        [one for one in left if id(one) in on_right],
    )


def _product(*tables: Floats) -> Floats:
    rows: Floats = np.prod(tables, axis=0).sum(axis=1)
    return rows


def _median_of(rows: Floats, confidence: float, least: float) -> Interval:
    low, _, high = mean_of(rows, confidence)
    return around(np.median(rows), low, high, least)


@borrowing_kernel
def _add(tables: Floats, totals: Floats, hashes: Hashes, deltas: Integers, chances: Floats) -> None:
    width = np.uint64(tables.shape[2])
    for index in range(len(hashes)):
        p = chances[index]
        k1 = deltas[index] * p
        k2 = k1 * (1 - p)
        k3 = k2 * (1 - 2 * p)
        totals[_K1] += k1
        totals[_K2] += k2
        totals[_K3] += k3
        totals[_K4] += k2 * (1 - 6 * p * (1 - p))
        totals[_RETRACTED] += max(-k1, 0.0)
        for row in range(tables.shape[1]):
            word = rehash(hashes[index], row)
            cell = ((word >> np.uint64(32)) * width) >> np.uint64(32)
            x, y = 1.0 - 2.0 * np.int64(word & np.uint64(1)), 1.0 - np.int64(word & np.uint64(2))
            tables[_K1_X, row, cell] += x * k1
            tables[_K2_X, row, cell] += x * k2
            tables[_K3_X, row, cell] += x * k3
            tables[_K1_Y, row, cell] += y * k1
            tables[_K2_XY, row, cell] += x * y * k2


@borrowing_kernel
def _sample(
    keys: Hashes,
    samplers: Floats,
    totals: Floats,
    salt: np.uint64,
    hashes: Hashes,
    weights: Floats,
    positions: Integers,
) -> None:
    first_due = 0.0
    for index in range(len(hashes)):
        key, weight = hashes[index], weights[index]
        for sampler in range(len(keys)):
            samplers[_LATER_WEIGHT, sampler] += weight * (keys[sampler] == key)
        totals[_INSERTED] += weight
        if totals[_INSERTED] <= first_due:
            continue
        source, first_due = tuple_hash(key, positions[index], salt), np.inf
        for sampler in range(len(keys)):
            if totals[_INSERTED] > samplers[_DUE, sampler]:
                keys[sampler] = key
                samplers[_OWN_WEIGHT, sampler], samplers[_LATER_WEIGHT, sampler] = weight, 0.0
                # A tuple taken at weight W is still held at W' with chance W / W'.
                samplers[_DUE, sampler] = totals[_INSERTED] / uniform(rehash(source, sampler))
            first_due = min(first_due, samplers[_DUE, sampler])


SKETCH = ProbabilisticAms
