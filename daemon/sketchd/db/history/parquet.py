"""The two kinds of history file, as `docs/history.md` gives their columns. Only this module loads pyarrow.

Rows are sorted by stream, labels and time, so a reader skips the row groups of other streams.
"""

import contextlib
import errno
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash
from numpy.typing import NDArray

from sketchd.db.history.columns import Columns, offsets_of
from sketchd.db.history.contents import Name

Array = NDArray[Any]
Ragged = tuple[Array, Any]
"""Where each list or text starts, with one more for the end, and all their items. Those may be ragged too."""

_TIMES = ("time", "first", "last")
_FOOTER_END = 8


class DamageError(Exception):
    """A file is not as it was written."""


def write(path: Path, names: Sequence[Name], name_of_row: Array, columns: Columns, groups: list[int]) -> int:
    """`groups` has the number of rows in each row group. Returns the checksum of the footer."""
    streams, of_name = np.unique(np.array([stream for stream, _ in names], object), return_inverse=True)
    arrays = {
        "stream": _array(texts_of([one.encode() for one in streams])).take(_array(of_name[name_of_row])),
        "labels": _array(texts_of([labels for _, labels in names])).take(_array(name_of_row)),
    }
    arrays = {name: array.view(pa.large_string()) for name, array in arrays.items()}
    for name, column in columns.items():
        arrays[name] = _array(column).view(pa.timestamp("us", "UTC")) if name in _TIMES else _array(column)
    table = pa.Table.from_arrays(list(arrays.values()), list(arrays))
    leaves = {
        name: f"{name}.list.element" if pa.types.is_large_list(one.type) else name
        for name, one in arrays.items()
    }
    # Sorted numbers take least room as differences, and texts that seldom repeat without a dictionary.
    plain = {name: "DELTA_BINARY_PACKED" for name in leaves if name in _TIMES or name.endswith("_hash")}
    plain |= {name: "DELTA_LENGTH_BYTE_ARRAY" for name in leaves if name.endswith(("_text", "key", "group"))}
    with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600), "r+b") as file:
        with pq.ParquetWriter(
            file,
            table.schema,
            compression="zstd",
            use_dictionary=[leaf for name, leaf in leaves.items() if name not in plain],
            column_encoding={leaves[name]: encoding for name, encoding in plain.items()},
            write_statistics=[name for name in ("stream", *_TIMES) if name in leaves],
            write_page_checksum=True,
            store_schema=False,
        ) as writer:
            for start, size in zip(np.cumsum(groups) - groups, groups, strict=True):
                writer.write_table(table.slice(start, size), size)
        file.flush()
        return xxhash.xxh3_64_intdigest(_footer_of(file))


class Reader:
    """It keeps no file open. Every method may raise DamageError."""

    def __init__(self, path: Path, checksum: int) -> None:
        self._path = path
        with _damage(), path.open("rb") as file:
            if xxhash.xxh3_64_intdigest(footer := _footer_of(file)) != checksum:
                raise DamageError("its footer has changed")
            self._metadata = pq.read_metadata(pa.BufferReader(footer))
        self.bytes = 8 * len(footer)

    def groups_of(self, stream: str | None = None) -> list[int]:
        """The row groups that may have it, or all."""
        known = (
            self._metadata.row_group(one).column(0).statistics for one in range(self._metadata.num_row_groups)
        )
        return [place for place, one in enumerate(known) if stream is None or one.min <= stream <= one.max]

    def names(self, group: int) -> tuple[list[Name], Array]:
        """The series of a row group, and for each row the place of its own."""
        streams, labels = self._read(group, ["stream", "labels"])
        codes = np.column_stack([_numbers(streams.indices), _numbers(labels.indices)])
        is_new = np.diff(codes, axis=0, prepend=-1).any(axis=1)
        known = streams.dictionary.to_pylist(), labels.dictionary.view(pa.binary()).to_pylist()
        return [
            (known[0][one], known[1][other]) for one, other in codes[is_new].tolist()
        ], is_new.cumsum() - 1

    def columns(self, group: int, names: Sequence[str], rows: slice = slice(None)) -> Columns:
        return {name: _column(one[rows]) for name, one in zip(names, self._read(group, names), strict=True)}

    def _read(self, group: int, names: Sequence[str]) -> list[Any]:
        options = {
            "read_dictionary": ["stream", "labels"],
            "page_checksum_verification": True,
            "pre_buffer": False,
        }
        with _damage(), pq.ParquetFile(self._path, metadata=self._metadata, **options) as file:
            table = file.read_row_group(group, names, use_threads=False)
            if table.num_rows != self._metadata.row_group(group).num_rows:
                raise DamageError("a row group has lost some rows")
            return [one.chunk(0) if one.num_chunks == 1 else one.combine_chunks() for one in table.columns]


def texts_of(texts: Sequence[bytes]) -> Ragged:
    return offsets_of([len(one) for one in texts]), np.frombuffer(b"".join(texts), np.uint8)


@contextlib.contextmanager
def _damage() -> Iterator[None]:
    """Running out of descriptors, say, is no fault of the file's."""
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) not in (
            None,
            errno.ENOENT,
            errno.EIO,
        ):
            raise
        raise DamageError(getattr(error, "strerror", None) or str(error).partition("\n")[0]) from None


def _footer_of(file: BinaryIO) -> bytes:
    size = file.seek(0, os.SEEK_END)
    file.seek(max(size - _FOOTER_END, 0))
    file.seek(max(size - _FOOTER_END - int.from_bytes(file.read(4), "little"), 0))
    return file.read()


def _array(column: Array | Ragged) -> Any:
    """From buffers, since `pa.array` would load pandas."""
    if not isinstance(column, tuple):
        numbers = np.ascontiguousarray(column)
        return pa.Array.from_buffers(
            pa.from_numpy_dtype(numbers.dtype), len(numbers), [None, pa.py_buffer(numbers)]
        )
    offsets, items = column
    if isinstance(items, tuple) or items.dtype != np.uint8:
        return pa.LargeListArray.from_arrays(_array(offsets), _array(items))
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, [None, *map(pa.py_buffer, column)])


def _column(array: Any) -> Array | Ragged:
    """Writable copies, as kernels need them."""
    if not (pa.types.is_list(array.type) or pa.types.is_binary(array.type)):
        return _numbers(array)
    offsets = np.frombuffer(array.buffers()[1], np.int32, len(array) + 1, 4 * array.offset).astype(np.int64)
    first, last = int(offsets[0]), int(offsets[-1])
    if pa.types.is_list(array.type):
        return offsets - first, _column(array.values[first:last])
    return offsets - first, np.frombuffer(array.buffers()[2] or b"", np.uint8)[first:last].copy()


def _numbers(array: Any) -> Array:
    dtype = np.dtype(np.int64 if pa.types.is_timestamp(array.type) else array.type.to_pandas_dtype())
    return np.frombuffer(array.buffers()[1] or b"", dtype, len(array), dtype.itemsize * array.offset).copy()
