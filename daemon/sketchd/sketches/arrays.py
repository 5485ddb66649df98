"""Names for the array types that sketches are made of, and what they weigh."""

from typing import TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchd.jit import kernel

Hashes = NDArray[np.uint64]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Number = TypeVar("Number", np.int64, np.uint64)

NO_HASHES: Hashes = np.empty(0, np.uint64)


def bytes_held(state: object) -> int:
    """The size of every array in `state`, through structs, tuples, lists and dicts."""
    if isinstance(state, np.ndarray):
        return state.nbytes
    if isinstance(state, msgspec.Struct):
        state = msgspec.structs.astuple(state)
    elif isinstance(state, dict):
        state = tuple(state.values())
    return sum(map(bytes_held, state)) if isinstance(state, tuple | list) else 0


def power_of_two_from(least: float) -> int:
    return 1 << max(0, int(np.ceil(least)) - 1).bit_length()


@kernel
def rows_below(hashes: Hashes, threshold: int) -> Integers:
    rows, size = np.empty(len(hashes), np.int64), 0
    for row in range(len(hashes)):
        rows[np.uint64(size)] = row
        size += int(hashes[row] < np.uint64(threshold))
    return rows[:size]


def sorted_distinct(values: NDArray[Number]) -> NDArray[Number]:
    """As `np.unique`, which takes several times as long."""
    values = np.sort(values)
    return values[np.concatenate([[True], values[1:] != values[:-1]])] if len(values) else values
