"""Many independent hashes from one, and what the sketches read off them."""

import numpy as np

from sketchd.native.hashing import mix
from sketchd.native.jit import inline_kernel

LEVELS = 32

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_DEEPEST = np.uint64(1 << (LEVELS - 1))


@inline_kernel
def rehash(key: np.uint64, number: int) -> np.uint64:
    """The hash function of this number, which is the same on every stream."""
    return mix(key + np.uint64(number + 1) * _STRIDE)


@inline_kernel
def lowest_bit(word: np.uint64) -> np.uint64:
    return word & (~word + np.uint64(1))


@inline_kernel
def level_of(word: np.uint64) -> np.uint64:
    """The place of the lowest set bit, so l with chance 2^-(l+1). It reads only the word's lower half."""
    bit, length = lowest_bit(word | _DEEPEST), np.uint64(0)
    while bit:  # Compiles to one instruction.
        bit >>= np.uint64(1)
        length += np.uint64(1)
    return length - np.uint64(1)


@inline_kernel
def tuple_hash(key: np.uint64, position: int, salt: np.uint64) -> np.uint64:
    """The source of one update's random choices. The key's hash brings in the seed."""
    return mix(key ^ rehash(salt, position))


@inline_kernel
def uniform(word: np.uint64) -> float:
    """Above 0 and below 1."""
    return (float(np.int64(word >> np.uint64(12))) + 0.5) * 2.0**-52
