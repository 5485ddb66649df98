"""Slow, obvious versions of what the published sketches compute. They share no code with the product."""

import itertools
from collections import Counter

import numpy as np

from sketchd.sketches.methods.base import Updates

_WORD = (1 << 64) - 1


def copy_hash(key, copy):
    value = (int(key) + (copy + 1) * 0x9E3779B97F4A7C15) & _WORD
    value = ((value ^ (value >> 33)) * 0xC2B2AE3D27D4EB4F) & _WORD
    value = ((value ^ (value >> 29)) * 0x165667B19E3779F9) & _WORD
    return value ^ (value >> 32)


def level(key, copy):
    return min(f"{copy_hash(key, copy):064b}"[::-1].index("1"), 31)


def updates(hashes, deltas=1, p=1.0, times=0, first_position=0):
    size = len(hashes)
    return Updates(
        np.array(hashes, np.uint64),
        np.full(size, deltas, np.int64),
        np.full(size, p, np.float64),
        np.full(size, times, np.int64),
        first_position + np.arange(size),
        np.array(hashes, np.uint64) % 1000 - 500.0,
    )


def possible_worlds(tuples):
    """For (key, p) pairs: every world's chance, and its count of each key."""
    for real in itertools.product((False, True), repeat=len(tuples)):
        chance = np.prod([p if is_real else 1 - p for (_, p), is_real in zip(tuples, real, strict=True)])
        yield chance, Counter(key for key, _ in itertools.compress(tuples, real))


def central_moments(tuples, figure):
    """The mean, variance and third central moment of `figure(counts)` across the worlds."""
    chances, values = np.array([(chance, figure(counts)) for chance, counts in possible_worlds(tuples)]).T
    mean = chances @ values
    return mean, chances @ (values - mean) ** 2, chances @ (values - mean) ** 3
