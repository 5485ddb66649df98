"""XXH64, cut to 61 bits so that the levels can work modulo the prime 2^61 - 1.

The `xxhash` package hashes single keys. Kernels cannot call it, so they have their own copy.
"""

import numpy as np
import xxhash
from numpy.typing import NDArray

from sketchd.native.intrinsics import load_word, pick
from sketchd.native.jit import inline_kernel, kernel

DEFAULT_SEED = 0
HASH_BITS = 61
HASH_RANGE = 1 << HASH_BITS

_PRIME_1 = np.uint64(0x9E3779B185EBCA87)
_PRIME_2 = np.uint64(0xC2B2AE3D27D4EB4F)
_PRIME_3 = np.uint64(0x165667B19E3779F9)
_PRIME_4 = np.uint64(0x85EBCA77C2B2AE63)
_PRIME_5 = np.uint64(0x27D4EB2F165667C5)


def hash_key(key: bytes, seed: int) -> int:
    return xxhash.xxh64_intdigest(key, seed) >> (64 - HASH_BITS)


@inline_kernel
def load_bytes(text: NDArray[np.uint8], start: int, count: int) -> np.uint64:
    """Up to 8 bytes as a little-endian number."""
    word = np.uint64(0)
    for offset in range(count):
        word |= np.uint64(text[np.uint64(start + offset)]) << np.uint64(8 * offset)
    return word


@inline_kernel
def mix(value: np.uint64) -> np.uint64:
    """XXH64's final avalanche: a bijection that derives further 64-bit hashes from one."""
    value = (value ^ (value >> np.uint64(33))) * _PRIME_2
    value = (value ^ (value >> np.uint64(29))) * _PRIME_3
    return value ^ (value >> np.uint64(32))


@inline_kernel
def _rotate(value: np.uint64, bits: int) -> np.uint64:
    return (value << np.uint64(bits)) | (value >> np.uint64(64 - bits))


@inline_kernel
def _round(state: np.uint64, word: np.uint64) -> np.uint64:
    return _rotate(state + word * _PRIME_2, 31) * _PRIME_1


@inline_kernel
def _hash_stripes(text: NDArray[np.uint8], start: int, end: int, seed: np.uint64) -> np.uint64:
    first, second, third, fourth = seed + _PRIME_1 + _PRIME_2, seed + _PRIME_2, seed, seed - _PRIME_1
    for at in range(start, end, 32):
        first = _round(first, load_word(text, at))
        second = _round(second, load_word(text, at + 8))
        third = _round(third, load_word(text, at + 16))
        fourth = _round(fourth, load_word(text, at + 24))
    state = _rotate(first, 1) + _rotate(second, 7) + _rotate(third, 12) + _rotate(fourth, 18)
    for lane in (first, second, third, fourth):
        state = (state ^ _round(np.uint64(0), lane)) * _PRIME_1 + _PRIME_4
    return state


@inline_kernel
def hash_span(text: NDArray[np.uint8], start: int, end: int, seed: np.uint64) -> np.uint64:
    """`hash_key` of `text[start:end]`."""
    if not _is_short(text, start, end):
        return _hash_any(text, start, end, seed)
    return _hash_short(load_word(text, start), load_word(text, start + 8), end - start, seed)


@kernel
def hash_spans(
    text: NDArray[np.uint8], starts: NDArray[np.int64], ends: NDArray[np.int64], seed: np.uint64
) -> NDArray[np.uint64]:
    """`hash_span` of each. Short keys are hashed in a loop of their own, which becomes vector code."""
    hashes, highs, others = np.empty(len(starts), np.uint64), np.empty(len(starts), np.uint64), 0
    for row in range(len(starts)):
        if _is_short(text, starts[row], ends[row]):
            hashes[row], highs[row] = load_word(text, starts[row]), load_word(text, starts[row] + 8)
        else:
            others += 1
    for row in range(len(starts)):
        hashes[row] = _hash_short(hashes[row], highs[row], ends[row] - starts[row], seed)
    for row in range(len(starts) if others else 0):
        if not _is_short(text, starts[row], ends[row]):
            hashes[row] = _hash_any(text, starts[row], ends[row], seed)
    return hashes


@inline_kernel
def _is_short(text: NDArray[np.uint8], start: int, end: int) -> bool:
    return end - start < 16 and start + 16 <= len(text)


@inline_kernel
def _hash_short(low: np.uint64, high: np.uint64, length: int, seed: np.uint64) -> np.uint64:
    # Keys vary in length, so a branch on it would often be mispredicted. Doing every step and
    # picking the results takes half the time.
    state = seed + _PRIME_5 + np.uint64(length)
    state = pick(length & 8, _take_word(state, low), state)
    return _finish(state, pick(length & 8, high, low), length)


@inline_kernel
def _hash_any(text: NDArray[np.uint8], start: int, end: int, seed: np.uint64) -> np.uint64:
    at = end - ((end - start) & 31)
    state = _hash_stripes(text, start, at, seed) if at > start else seed + _PRIME_5
    state += np.uint64(end - start)
    while at + 8 <= end:
        state = _take_word(state, load_word(text, at))
        at += 8
    tail = load_word(text, at) if at + 8 <= len(text) else load_bytes(text, at, end - at)
    return _finish(state, tail, end - start)


@inline_kernel
def _take_word(state: np.uint64, word: np.uint64) -> np.uint64:
    return _rotate(state ^ _round(np.uint64(0), word), 27) * _PRIME_1 + _PRIME_4


@inline_kernel
def _take_byte(state: np.uint64, word: np.uint64) -> np.uint64:
    return _rotate(state ^ ((word & np.uint64(0xFF)) * _PRIME_5), 11) * _PRIME_1


@inline_kernel
def _finish(state: np.uint64, tail: np.uint64, length: int) -> np.uint64:
    """Take in the last `length % 8` bytes, with which `tail` starts."""
    half = tail & np.uint64(0xFFFFFFFF)
    state = pick(length & 4, _rotate(state ^ (half * _PRIME_1), 23) * _PRIME_2 + _PRIME_3, state)
    tail >>= np.uint64(8 * (length & 4))
    state = pick(length & 2, _take_byte(_take_byte(state, tail), tail >> np.uint64(8)), state)
    tail >>= np.uint64(8 * (length & 2))
    state = pick(length & 1, _take_byte(state, tail), state)
    return mix(state) >> np.uint64(64 - HASH_BITS)
