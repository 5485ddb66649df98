"""Names for the array types that sketches are made of, and what they weigh."""

from collections.abc import Iterable
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchd.native.intrinsics import leading_zeros
from sketchd.native.jit import borrowing_kernel, kernel

Hashes = NDArray[np.uint64]
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Number = TypeVar("Number", np.int64, np.uint64)

NO_HASHES: Hashes = np.empty(0, np.uint64)

_FEW_HASHES = 512


def bytes_held(state: object) -> int:
    """The size of every array in `state`, through structs, tuples, lists and dicts."""
    return state.nbytes if isinstance(state, np.ndarray) else sum(map(bytes_held, _parts_of(state)))


def buffers_in(state: object) -> dict[int, NDArray[Any]]:
    """The arrays that `bytes_held` counts, or those that they are views of, by their `id`."""
    if isinstance(state, np.ndarray):
        owner = state.base if isinstance(state.base, np.ndarray) else state
        return {id(owner): owner}
    return {key: array for part in _parts_of(state) for key, array in buffers_in(part).items()}


def _parts_of(state: object) -> Iterable[object]:
    if isinstance(state, msgspec.Struct):
        return msgspec.structs.astuple(state)
    return state.values() if isinstance(state, dict) else state if isinstance(state, tuple | list) else ()


def power_of_two_from(least: float) -> int:
    return 1 << max(0, int(np.ceil(least)) - 1).bit_length()


@kernel
def rows_below(hashes: Hashes, threshold: int) -> Integers:
    rows, size = np.empty(len(hashes), np.int64), 0
    for row in range(len(hashes)):
        rows[np.uint64(size)] = row
        size += int(hashes[row] < np.uint64(threshold))
    return rows[:size]


def order_of(hashes: Hashes) -> Integers:
    """A stable `argsort`. Sorting each hash's leading bits with its index behind them is far quicker."""
    if len(hashes) < _FEW_HASHES:
        return hashes.argsort(kind="stable")
    packed, index_bits = np.empty_like(hashes), len(hashes).bit_length()
    _pack_with_indexes(hashes, index_bits, packed)
    packed.sort()
    tied = _keep_indexes(packed, index_bits)
    order = packed.view(np.int64)
    return order.take(hashes.take(order).argsort(kind="stable")) if tied else order


@borrowing_kernel
def _pack_with_indexes(hashes: Hashes, index_bits: int, packed: Hashes) -> None:
    any_bits = np.uint64(1)
    for row in range(len(hashes)):
        any_bits |= hashes[row]
    unused, width = np.uint64(leading_zeros(any_bits)), np.uint64(index_bits)
    for row in range(len(hashes)):
        packed[row] = hashes[row] << unused >> width << width | np.uint64(row)


@borrowing_kernel
def _keep_indexes(packed: Hashes, index_bits: int) -> int:
    """Returns how many neighbours had the same leading bits."""
    mask, tied = np.uint64((1 << index_bits) - 1), 0
    for row in range(len(packed) - 1):
        tied += int(packed[row] ^ packed[row + 1] <= mask)
    for row in range(len(packed)):
        packed[row] &= mask
    return tied


def sorted_distinct(values: NDArray[Number]) -> NDArray[Number]:
    """As `np.unique`, which takes several times as long."""
    values = np.sort(values)
    return values[np.concatenate([[True], values[1:] != values[:-1]])] if len(values) else values
