"""numpy arrays to and from their stored form."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchd.sketches.narrow import Column, Narrow
from sketchd.storage.codec import schema
from sketchd.storage.codec.frames import CorruptError, require

_DTYPES = {
    name: np.dtype(f"<{name[0]}{int(name[1:]) // 8}")
    for name in ("u8", "i8", "u16", "i16", "u32", "u64", "i64", "f64")
}


def type_name_of(array: NDArray[Any]) -> Any:
    return next(name for name, dtype in _DTYPES.items() if dtype.type == array.dtype.type)


def store_array(array: NDArray[Any] | Narrow, type_name: Any) -> schema.Array:
    """Refers to the array's memory until it is encoded."""
    if isinstance(array, Narrow):
        return _store_narrow(array, type_name)
    return schema.Array(type_name, array.shape, np.ascontiguousarray(array, _DTYPES[type_name]).data)


def load_array(stored: schema.Array, type_name: str, dimensions: int, most: int = 0) -> NDArray[Any]:
    """A copy, since kernels are compiled for arrays that are aligned and writable.

    Its bytes do not bound the size of a narrow array, so that may hold only `most` numbers.
    """
    dtype, shape = _DTYPES[type_name], stored.shape
    if stored.type != type_name or len(shape) != dimensions:
        raise CorruptError(f"an array should have the type {type_name} and {dimensions} dimensions")
    if stored.columns:
        require(0 < math.prod(shape) <= most, "a narrow array is misshapen")
        return _load_narrow(stored, np.dtype(dtype.type))
    if math.prod(shape) * dtype.itemsize != stored.data.nbytes:
        raise CorruptError("an array's size does not match its shape")
    try:
        return np.ndarray(shape, dtype, stored.data).astype(dtype.type)
    except ValueError:
        raise CorruptError("an array's shape is too large") from None


def _store_narrow(array: Narrow, type_name: Any) -> schema.Array:
    columns, pieces = [], []
    for base, step, offsets in array.columns:
        name = None if offsets is None else type_name_of(offsets)
        columns.append(schema.Column(base, step, name))
        if offsets is not None:
            pieces.append(store_array(offsets, name).data)
    return schema.Array(type_name, array.shape, memoryview(b"".join(pieces)), tuple(columns))


def _load_narrow(stored: schema.Array, dtype: np.dtype[Any]) -> NDArray[Any]:
    rows, left_over = divmod(math.prod(stored.shape), len(stored.columns))
    columns, at = [], 0
    for column in stored.columns:
        offsets = None
        if column.type:
            start, at = at, at + rows * _DTYPES[column.type].itemsize
            fits = column.step and at <= stored.data.nbytes and np.can_cast(_DTYPES[column.type], dtype)
            require(fits, "a column does not fit its array")
            offsets = np.frombuffer(stored.data[start:at], _DTYPES[column.type])
        require(at or not column.step, "a column has no offsets")
        columns.append(Column(column.base, column.step, offsets))
    require(at == stored.data.nbytes and not left_over, "an array's size does not match its shape")
    try:
        with np.errstate(all="ignore"):  # The caller checks the range of what comes out.
            return np.asarray(Narrow(dtype, stored.shape, tuple(columns)))
    except OverflowError:
        raise CorruptError("a column does not fit its array") from None
