"""Bloom filters, side by side in one array of bits, so that one kernel can serve them all.

With n bits, m keys and j probes, a key that never came passes with chance (1 - e^(-jm/n))^j. That is
least at j = (n/m) ln 2. A filter never forgets a key.
"""

import math

import numpy as np

from sketchd.native.hashing import mix
from sketchd.native.jit import inline_kernel, kernel
from sketchd.sketches.arrays import Hashes, Integers

FIRST_WORD, WORDS, PROBES, KEYS = range(4)
"""The columns of `shapes`, which has a row for each filter. KEYS counts the keys that seemed new."""

_STRIDE = np.uint64(0x9E3779B97F4A7C15)


def shape_for(capacity: int, false_positives: float) -> tuple[int, int]:
    """The words and probes that keep false positives at this rate up to this many keys."""
    probes = max(1, round(-math.log2(false_positives)))
    bits = -probes * capacity / math.log1p(-(false_positives ** (1 / probes)))
    return math.ceil(bits / 64), probes


@inline_kernel
def visit(bits: Hashes, shapes: Integers, number: int, key: np.uint64, insert: bool) -> bool:
    """Whether filter `number` seemed to hold the key already."""
    first, size = np.uint64(shapes[number, FIRST_WORD]), np.uint64(64 * shapes[number, WORDS])
    held = True
    for _ in range(shapes[number, PROBES]):
        key += _STRIDE
        place = mix(key) % size
        word, bit = first + (place >> np.uint64(6)), np.uint64(1) << (place & np.uint64(63))
        if not bits[word] & bit:
            if not insert:
                return False
            held = False
            bits[word] |= bit
    if insert and not held:
        shapes[number, KEYS] += 1
    return held


@kernel
def holds(bits: Hashes, shapes: Integers, number: int, key: np.uint64) -> bool:
    """A negative number stands for an empty filter."""
    return number >= 0 and visit(bits, shapes, number, key, False)
