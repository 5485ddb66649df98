"""The AMS sketch of expected counts, with one bucket a row for each key (a count sketch).

A key adds its count, under a random sign, to one cell in each of three rows. The state is linear, so
deletions cancel and sketches merge by addition. For sketches of vectors a and b, the product of two
rows estimates <a, b> without bias, with variance (|a|^2 |b|^2 + <a, b>^2) / width at most.
"""

from collections.abc import Iterable

import numpy as np

from sketchd.native.hashing import mix
from sketchd.native.jit import inline_kernel, kernel
from sketchd.sketches.arrays import Floats, Hashes, power_of_two_from

ROWS = 3
_BITS_PER_ROW = 21  # A sign, and a cell of up to 2^20.


def width_for(k: int) -> int:
    return max(power_of_two_from(k) // 2, 128)


def merge(sketches: Iterable[Floats], width: int) -> Floats:
    """Widths are powers of two, so a wider sketch folds into a narrower one."""
    total = np.zeros((ROWS, width))
    for sketch in sketches:
        total += sketch if sketch.shape[1] == width else sketch.reshape(ROWS, -1, width).sum(axis=1)
    return total


def inner_product(left: Floats, right: Floats) -> float:
    return float((left * right).sum()) / ROWS


@inline_kernel
def _cell_and_sign(mixed: np.uint64, row: int, width: int) -> tuple[np.uint64, float]:
    bits = mixed >> np.uint64(_BITS_PER_ROW * row)
    return (bits >> np.uint64(1)) & np.uint64(width - 1), 1.0 - 2.0 * np.int64(bits & np.uint64(1))


@kernel
def sketch_of(hashes: Hashes, counts: Floats, width: int) -> Floats:
    sketch = np.zeros((ROWS, width))
    mixed = np.empty_like(hashes)
    for index in range(len(hashes)):  # Apart from the loop below, so that it becomes vector code.
        mixed[index] = mix(hashes[index])
    for index in range(len(hashes)):
        bits, count = mixed[index], counts[index]
        for row in range(ROWS):
            cell, sign = _cell_and_sign(bits, row, width)
            sketch[row, cell] += sign * count
    return sketch


@kernel
def counts_in(sketch: Floats, hashes: Hashes) -> Floats:
    """Each key's count, as the median of its rows."""
    counts = np.empty(len(hashes))
    for index in range(len(hashes)):
        mixed = mix(hashes[index])
        total, least, most = 0.0, np.inf, -np.inf
        for row in range(ROWS):
            cell, sign = _cell_and_sign(mixed, row, sketch.shape[1])
            vote = sign * sketch[row, cell]
            total, least, most = total + vote, min(least, vote), max(most, vote)
        counts[index] = total - least - most
    return counts


def count_error(sketch: Floats, confidence: float) -> float:
    """How far `counts_in` may be off. The cells that a key does not use show the noise in those it does."""
    noise = np.sort(np.abs(np.median(sketch, axis=0)))
    rank = int(np.ceil(confidence * (len(noise) + 1)))
    return float(noise[rank]) if rank < len(noise) else np.inf


def kurtosis(sketch: Floats) -> float:
    """About 3 where each cell sums many small counts, and more where a few keys stand out."""
    squares = np.square(sketch.ravel())
    total = float(squares.sum())
    return len(squares) * float(np.square(squares).sum()) / total**2 if total else np.inf
