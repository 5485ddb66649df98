"""Many small lists as one column, and what is worked out for each list in one pass over all of them."""

from typing import NamedTuple

import numpy as np

from sketchd.native.hashing import mix
from sketchd.native.intrinsics import prefetch
from sketchd.native.jit import kernel
from sketchd.sketches.arrays import Floats, Hashes, Integers, Mask

_LOOK_AHEAD = 16
_MOST_PARTIALS = 42  # They do not overlap, and a float spans about 2,100 bits.


class Segments(NamedTuple):
    owners: Integers
    """For each item, the number of its list. They are in order."""
    size: int
    """How many lists there are. Some may be empty."""

    def order(self, values: Floats) -> Integers:
        """What sorts each list."""
        order = values.argsort()
        if self.size == 1:
            return order
        narrow = self.owners.astype(np.min_scalar_type(self.size))  # numpy sorts these by radix.
        return order[narrow[order].argsort(kind="stable")]

    def running(self, values: Floats) -> Floats:
        """For each item, the sum of its list up to and with it."""
        return _running(self.owners, np.ascontiguousarray(values), False)

    def after(self, values: Floats) -> Floats:
        """The sum of the later items. Summed from the end, so that it is exactly 0 at the last."""
        return _running(self.owners, np.ascontiguousarray(values), True)

    def steps(self, running: Floats) -> Floats:
        """What `running` is the running sum of."""
        return np.where(np.diff(self.owners, prepend=-1), running, np.diff(running, prepend=0))

    def sums(self, values: Floats) -> Floats:
        """As `math.fsum`, to within the last bit, but NaN where that overflows."""
        return _sums(self.owners, np.ascontiguousarray(values), self.size)

    def least(self, values: Floats, initial: Floats | float = np.inf) -> Floats:
        least = np.full(self.size, initial, np.float64)
        np.minimum.at(least, self.owners, values)
        return least

    def any(self, chosen: Mask) -> Mask:
        return np.bincount(self.owners[chosen], minlength=self.size) > 0

    def first(self, chosen: Mask, values: Floats) -> Floats:
        """The value of each list's first chosen item, or NaN."""
        items = chosen.nonzero()[0]
        items = items[np.diff(self.owners[items], prepend=-1) > 0]
        found = np.full(self.size, np.nan)
        found[self.owners[items]] = values[items]
        return found


def ranges(starts: Integers, lengths: Integers) -> Integers:
    """The numbers of these ranges, one range after another."""
    return np.asarray((starts - lengths.cumsum() + lengths).repeat(lengths) + np.arange(lengths.sum()))


def places_among(wanted: Hashes, distinct: Hashes) -> Integers:
    """Where each is in `distinct`, or -1. Neither need be sorted."""
    if np.array_equal(wanted, distinct):
        return np.arange(len(wanted))
    numbers = numbered(np.concatenate([distinct, wanted]))[0][len(distinct) :]
    return np.where(numbers < len(distinct), numbers, -1)


@kernel
def pair_hashes(owners: Integers, hashes: Hashes) -> Hashes:
    pairs = np.empty(len(hashes), np.uint64)
    for index in range(len(hashes)):
        pairs[index] = hashes[index] ^ mix(np.uint64(owners[index]))
    return pairs


@kernel
def numbered(hashes: Hashes) -> tuple[Integers, Integers]:
    """Numbers the distinct ones as they come. Returns the number of each, and where each number first is."""
    size = 16
    while size < 2 * len(hashes):
        size *= 2
    slots, last = np.zeros(size, np.uint32), np.uint64(size - 1)
    numbers, firsts, count = np.empty(len(hashes), np.int64), np.empty(len(hashes), np.int64), 0
    for index in range(len(hashes)):
        prefetch(slots, hashes[min(index + _LOOK_AHEAD, len(hashes) - 1)] & last)
        slot = hashes[index] & last
        while slots[slot] and hashes[slots[slot] - 1] != hashes[index]:
            slot = (slot + np.uint64(1)) & last
        if slots[slot]:
            numbers[index] = numbers[slots[slot] - 1]
        else:
            slots[slot], numbers[index], firsts[count] = index + 1, count, index
            count += 1
    return numbers, firsts[:count]


@kernel
def _running(owners: Integers, values: Floats, after: bool) -> Floats:
    sums, total, owner = np.empty(len(values)), 0.0, -1
    for step in range(len(values)):
        item = len(values) - 1 - step if after else step
        if owners[item] != owner:
            total, owner = 0.0, owners[item]
        sums[item] = total if after else total + values[item]
        total += values[item]
    return sums


@kernel
def _sums(owners: Integers, values: Floats, size: int) -> Floats:
    """Keeps each sum exactly, in partials (Shewchuk, "Adaptive Precision Floating-Point Arithmetic")."""
    sums, partials, count = np.zeros(size), np.empty(_MOST_PARTIALS + 1), 0
    for item in range(len(values)):
        carry, kept = values[item], 0
        for place in range(count):
            total = carry + partials[place]
            part = total - carry
            error = (carry - (total - part)) + (partials[place] - part)
            if error != 0 and np.isfinite(total) and kept < _MOST_PARTIALS:
                partials[kept], kept = error, kept + 1
            carry = total
        partials[kept], count = carry, kept + 1
        if item + 1 == len(values) or owners[item + 1] != owners[item]:
            total = 0.0
            for place in range(count):
                total += partials[place]
            sums[owners[item]], count = total if np.isfinite(total) else np.nan, 0
    return sums
