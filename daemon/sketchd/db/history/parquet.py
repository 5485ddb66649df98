"""The two kinds of history file, as `docs/history.md` gives their columns. Only this module loads pyarrow.

Rows are sorted by stream, labels and time, so a reader skips the row groups of other streams.
"""

import contextlib
import errno
import functools
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import xxhash
from numpy.typing import NDArray

from sketchd.db.history.checks import DamageError, check_names
from sketchd.db.history.columns import Columns, offsets_of
from sketchd.db.history.contents import Name
from sketchd.db.history.index import is_among

Array = NDArray[Any]
Ragged = tuple[Array, Any]
"""Where each list or text starts, with one more for the end, and all their items. Those may be ragged too."""

_TIMES = ("time", "first", "last")
_WEIGHTS, _FIELD_TEXTS = ("ams", "records_sums", "weighted_sums"), ("records_text", "weighted_text")
_FOOTER_END = 8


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
    # Weights such as bytes seldom repeat either.
    plain |= {name: "BYTE_STREAM_SPLIT" for name in _WEIGHTS if name in leaves}
    with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600), "r+b") as file:
        with pq.ParquetWriter(
            file,
            table.schema,
            compression="zstd",
            compression_level={leaf: 12 if name in _FIELD_TEXTS else 1 for name, leaf in leaves.items()},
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
    except (LookupError, TypeError, ValueError, AttributeError):
        raise DamageError("it does not have the columns of history") from None


class Reader:
    """It keeps no file open. Every method may raise DamageError."""

    def __init__(self, path: Path, checksum: int) -> None:
        self._path = path
        with _damage(), path.open("rb") as file:
            if xxhash.xxh3_64_intdigest(footer := _footer_of(file)) != checksum:
                raise DamageError("its footer has changed")
            self._metadata = pq.read_metadata(pa.BufferReader(footer))
            self._places = {
                name: place for place, name in enumerate(self._metadata.schema.to_arrow_schema().names)
            }
            groups = map(self._metadata.row_group, range(self._metadata.num_row_groups))
            self._streams = [(known.min, known.max) for known in (one.column(0).statistics for one in groups)]
        if not all(isinstance(name, str) for held in self._streams for name in held):
            raise DamageError("it does not say which streams it has")

    def groups_of(self, stream: str | None = None) -> list[int]:
        """The row groups that may have it, or all."""
        return [place for place, held in enumerate(self._streams) if stream is None or is_among(stream, held)]

    @_damage()
    def names(self, group: int) -> tuple[list[Name], Array]:
        """The series of a row group, and how many rows each has."""
        streams, labels = self._read(group, ["stream", "labels"])
        of_stream, of_labels = _numbers(streams.indices), _numbers(labels.indices)
        firsts = np.flatnonzero(
            np.append(True, (of_stream[1:] != of_stream[:-1]) | (of_labels[1:] != of_labels[:-1]))
        )
        known = streams.dictionary.to_pylist(), labels.dictionary.view(pa.binary()).to_pylist()
        codes = zip(of_stream[firsts].tolist(), of_labels[firsts].tolist(), strict=True)
        check_names(names := [(known[0][one], known[1][other]) for one, other in codes])
        return names, np.diff(firsts, append=len(of_stream))

    @_damage()
    def columns(self, group: int, names: Sequence[str], rows: slice = slice(None)) -> Columns:
        return {name: _column(one[rows]) for name, one in zip(names, self._read(group, names), strict=True)}

    def _read(self, group: int, names: Sequence[str]) -> list[Any]:
        reader = pq.ParquetReader()  # `ParquetFile` takes longer to open than most reads do.
        with pa.OSFile(str(self._path)) as file:
            reader.open(
                file, metadata=self._metadata, read_dictionary=[0, 1], page_checksum_verification=True
            )
            table = reader.read_row_group(group, [self._places[name] for name in names], use_threads=False)
            if table.num_rows != self._metadata.row_group(group).num_rows:
                raise DamageError("a row group has lost some rows")
            return [one.chunk(0) if one.num_chunks == 1 else one.combine_chunks() for one in table.columns]


reader_of = functools.lru_cache(maxsize=32)(Reader)
"""The streams of one query mostly share their files."""


def texts_of(texts: Sequence[bytes]) -> Ragged:
    return offsets_of([len(one) for one in texts]), np.frombuffer(b"".join(texts), np.uint8)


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
