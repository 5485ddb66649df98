"""The 2-level hash sketch over sliding windows, for insertions only.

From Jin and Zhou, "Distinct Estimate of Set Expressions over Sliding Windows".

A bucket keeps the signature of its latest key, when that key last came, and when any other last did.
A window that holds neither moment finds the bucket empty, and one that holds only the first finds one
key. So it answers for every window that ends now, however long.

Late updates make the order of times differ from the order of arrival, so each has its own buckets.

Cost: 1,536 bytes a copy, and an update touches every copy.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
from msgspec.structs import replace

from sketchd.native.jit import borrowing_kernel, inline_kernel
from sketchd.sketches.arrays import Hashes, Integers
from sketchd.sketches.methods import witnesses
from sketchd.sketches.methods.base import (
    SET_OPERATORS,
    Abilities,
    Interval,
    MethodQuery,
    Operand,
    Sketch,
    Updates,
)
from sketchd.sketches.methods.draws import LEVELS, level_of, rehash
from sketchd.sketches.methods.witnesses import CROWDED, EMPTY, Buckets

_SIGNATURE, _LATEST, _PREVIOUS = range(3)
_NEVER = -1


class TwoLevelWindow(Sketch, frozen=True):
    by_time: Integers
    by_position: Integers
    """Each by copy, level, and the three fields of a bucket."""
    updates: Integers
    """One number: how many have come."""
    bits: int

    SIZES = ("two_level_window_copies", "two_level_window_bits")
    ABILITIES = Abilities(SET_OPERATORS, windows=True)

    @classmethod
    def empty(cls, sizes: Sequence[int], salt: int) -> Self:
        copies, bits = sizes
        buckets = np.full((copies, LEVELS, 3), _NEVER, np.int64)
        return cls(buckets, buckets.copy(), np.zeros(1, np.int64), bits)

    @classmethod
    def estimators(cls) -> Mapping[str, Callable[[MethodQuery["TwoLevelWindow"]], Interval]]:
        return {"distinct": _distinct}

    def add(self, updates: Updates) -> None:
        self.updates[0] += len(updates.hashes)
        hashes, _, _, times, positions, _ = updates.insertions()
        _add(self.by_time, self.by_position, self.bits, hashes, times, positions)

    def earlier(self, by: int) -> Self:
        by_time = self.by_time.copy()
        by_time[..., _LATEST:] = np.maximum(by_time[..., _LATEST:] - by, _NEVER)
        return replace(self, by_time=by_time)


def _distinct(question: MethodQuery[TwoLevelWindow]) -> Interval:
    sides = [signatures_in(operand) for operand in question.operands]
    return witnesses.estimate(
        question,
        (np.array(sides) != EMPTY).any(axis=0),
        lambda level: [Buckets(side[:, level], 1.0 * (side[:, level] != EMPTY)) for side in sides],
        "two_level_window_copies",
    )


def signatures_in(operand: Operand[TwoLevelWindow]) -> Integers:
    """By copy and level, as the operand's window sees them."""
    signatures = []
    for one in operand.sketches:
        if operand.last is None:
            buckets, start = one.by_time, max(operand.start, 0)
        else:
            buckets, start = one.by_position, max(int(one.updates[0]) - operand.last, 0)
        latest = np.where(buckets[..., _LATEST] >= start, buckets[..., _SIGNATURE], EMPTY)
        signatures.append(np.where(buckets[..., _PREVIOUS] >= start, CROWDED, latest))
    return witnesses.united(signatures)


@borrowing_kernel
def _add(
    by_time: Integers, by_position: Integers, bits: int, hashes: Hashes, times: Integers, positions: Integers
) -> None:
    for copy in range(len(by_time)):
        # Order never changes a bucket. Newest first, nearly every update is too old to matter.
        for back in range(len(hashes)):
            index = np.uint64(len(hashes) - 1 - back)
            word = rehash(hashes[index], copy)
            level, signature = level_of(word), np.int64(word >> np.uint64(64 - bits))
            if times[index] > by_time[copy, level, _PREVIOUS]:
                _arrive(by_time[copy, level], signature, times[index])
            if positions[index] > by_position[copy, level, _PREVIOUS]:
                _arrive(by_position[copy, level], signature, positions[index])


@inline_kernel
def _arrive(bucket: Integers, signature: np.int64, moment: int) -> None:
    latest = bucket[_LATEST]
    if signature != bucket[_SIGNATURE]:
        bucket[_PREVIOUS] = min(latest, moment)
    if moment > latest:
        bucket[_SIGNATURE], bucket[_LATEST] = signature, moment
    if bucket[_PREVIOUS] == bucket[_LATEST]:
        bucket[_SIGNATURE] = _NEVER  # Two keys tie, and which came first must not show.


SKETCH = TwoLevelWindow
