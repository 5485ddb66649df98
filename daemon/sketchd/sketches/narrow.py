"""Arrays in few bytes, for panes that are read far more often than they change.

A column of whole numbers is `base + step * offsets`, with offsets of 8, 16 or 32 bits. A constant column
has no offsets, and one that repeats the offsets of the column before shares them, as the last time of a
key that came once repeats its first. Any other column stays as it is.

Invariant: every bit comes back. Kernels never see this form, so each is compiled for one type only.
"""

import math
from typing import Any, NamedTuple, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

Array = TypeVar("Array", bound=NDArray[Any])

FEW_ROWS = 256
"""Below this, narrowing costs more time than its bytes are worth."""
_LARGEST_WHOLE_FLOAT = 2.0**52  # The difference of any two is exact too.
_STEP_WITNESSES = 8
_COUNT_TYPES = [
    (kind, np.iinfo(kind).min, np.iinfo(kind).max) for kind in (np.uint8, np.int8, np.uint16, np.int16)
]


class Column(NamedTuple):
    base: int
    step: int
    """0 in a constant column."""
    offsets: NDArray[Any] | None
    """None if it needs none, or has those of the column before."""


class Narrow(msgspec.Struct, frozen=True, eq=False, gc=False):
    """`np.asarray` gives the array back, and a slice gives some rows of a table."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    columns: tuple[Column, ...]

    def __array__(self, dtype: object = None, copy: object = None) -> NDArray[Any]:
        return self[:].reshape(self.shape)

    def __getitem__(self, rows: slice) -> NDArray[Any]:
        dtype, columns = self.dtype, self.columns
        if len(columns) == 1 and columns[0].offsets is not None:
            return _values(columns[0], columns[0].offsets[rows], dtype)[:, None]
        wide = np.empty((len(range(math.prod(self.shape) // len(columns))[rows]), len(columns)), dtype)
        for place, column in enumerate(columns):
            if column.offsets is not None:
                offsets = column.offsets[rows]
            wide[:, place] = _values(column, offsets, dtype) if column.step else column.base
        return wide


def narrowed(array: Array | Narrow, width: int = 1) -> Array | Narrow:
    """Taken as this many columns. It is the same array, if too little would be gained."""
    if isinstance(array, Narrow) or not width or array.size < FEW_ROWS * width:
        return array
    columns, size, before = [], 0, None
    for values in array.reshape(-1, width).T:
        base, step, offsets = _column_of(values.copy())
        if offsets is None or (before is not None and _are_same(offsets, before)):
            offsets = None
        else:
            size, before = size + offsets.nbytes, offsets
        columns.append(Column(base, step, offsets))
    return Narrow(array.dtype, array.shape, tuple(columns)) if 4 * size <= 3 * array.nbytes else array


def _values(column: Column, offsets: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    values = offsets.astype(dtype)
    if column.step != 1:
        values *= column.step
    if column.base or column.step < 0:  # Adding 0 turns -0.0 into 0.
        values += column.base
    return values


def _column_of(values: NDArray[Any]) -> Column:
    # `argmin` takes a fraction of the time of `min`.
    low, high = values.item(values.argmin()), values.item(values.argmax())
    whole = values
    if isinstance(low, float):
        if not -_LARGEST_WHOLE_FLOAT <= low <= high <= _LARGEST_WHOLE_FLOAT:
            return Column(0, 1, values)
        whole = values.astype(np.int64)
        if not _are_same(whole.astype(values.dtype), values):
            return Column(0, 1, values)
        low, high = int(low), int(high)
    if low == high:
        return Column(low, 0, None)
    for dtype, least, most in _COUNT_TYPES:  # These are the quickest to widen.
        if least <= low and high <= most:
            return Column(0, 1, whole.astype(dtype))
    # Away from zero, so that negated times have the same offsets as times.
    base, sign = (high, -1) if high <= 0 else (low, 1)
    # Times often come in whole seconds or milliseconds. A few rows suggest the step, and all must agree.
    step = math.gcd(high - low, *[value - base for value in whole[:_STEP_WITNESSES].tolist()])
    if high - low >= min(step << 32, 1 << 63):
        return Column(0, 1, values)
    offsets = whole - low if sign > 0 else high - whole
    if step > 1 and _are_same((steps := offsets // step) * step, offsets):
        offsets = steps
    else:
        step = 1
    narrowest = np.min_scalar_type((high - low) // step)
    if narrowest.itemsize >= values.itemsize:
        return Column(0, 1, values)
    return Column(base, sign * step, offsets.astype(narrowest))


def _are_same(left: NDArray[Any], right: NDArray[Any]) -> bool:
    """By their bytes, since -0.0 equals 0."""
    return left.dtype == right.dtype and left.tobytes() == right.tobytes()
