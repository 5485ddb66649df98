"""Arithmetic modulo the prime 2^61 - 1. Sums modulo 2^64 would not do: an even count has no inverse there."""

import numpy as np

from sketchd.native.jit import inline_kernel, kernel

PRIME = np.uint64((1 << 61) - 1)
_SIGNED_PRIME = (1 << 61) - 1
_BITS = np.uint64(61)
_HALF = np.uint64(32)


@inline_kernel
def fold(value: np.uint64) -> np.uint64:
    """The same residue, at most PRIME + 7. Sums may stay in this form."""
    return (value & PRIME) + (value >> _BITS)


@inline_kernel
def canonical(value: np.uint64) -> np.uint64:
    folded = fold(value)
    return folded - PRIME if folded >= PRIME else folded


@inline_kernel
def multiply(left: np.uint64, right: np.uint64) -> np.uint64:
    """Both factors are below 2^61. The halves' products fit 64 bits, and 2^64 is 8 here."""
    low_mask = np.uint64(0xFFFFFFFF)
    left_high, left_low, right_high, right_low = (
        left >> _HALF,
        left & low_mask,
        right >> _HALF,
        right & low_mask,
    )
    middle = left_high * right_low + left_low * right_high
    shifted_middle = (middle >> np.uint64(29)) + ((middle << _HALF) & PRIME)
    return canonical(((left_high * right_high) << np.uint64(3)) + shifted_middle + fold(left_low * right_low))


@inline_kernel
def from_float(whole_number: float) -> np.uint64:
    if abs(whole_number) >= 2.0**61:
        whole_number -= np.trunc(whole_number * 2.0**-61) * 2.0**61
    size = np.uint64(np.int64(abs(whole_number)))
    return size if whole_number >= 0 else PRIME - size


@inline_kernel
def to_signed(residue: np.uint64) -> np.int64:
    return np.int64(residue) - np.int64(_SIGNED_PRIME if residue > PRIME >> np.uint64(1) else 0)


@kernel
def inverse(residue: np.uint64) -> np.uint64:
    """By Euclid's algorithm, which takes only a few steps for the usual small count of either sign."""
    signed = to_signed(residue)
    larger, smaller = np.int64(_SIGNED_PRIME), abs(signed)
    previous, factor = np.int64(0), np.int64(1 if signed > 0 else -1)
    while smaller > 1:
        quotient = larger // smaller
        larger, smaller = smaller, larger - quotient * smaller
        previous, factor = factor, previous - quotient * factor
    return np.uint64(factor if factor > 0 else factor + _SIGNED_PRIME)
