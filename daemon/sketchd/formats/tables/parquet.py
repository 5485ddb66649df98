"""Parquet files, a batch of rows at a time. A value gets the spelling that it would have in CSV."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from sketchd.formats.tables.json_members import MISSING, find
from sketchd.formats.tables.regular import text, texts
from sketchd.formats.tables.rows import Dialect, Regular, Rows, TableRow, filled, find_column
from sketchd.model.messages import SketchdError

_BATCH_ROWS = 16_384
_BUFFER_BYTES = 1 << 20


class ParquetReader:
    """The members of structs are columns with dotted names. Items of lists and maps are named as in JSON."""

    decimal_mark: str | None = "."
    notes: Sequence[str] = ()
    unseen: Sequence[str] = ()
    respell: Callable[[str], str] | None = None

    def __init__(self, file: IO[bytes], wanted: Sequence[str], dialect: Dialect) -> None:
        self._whole_rows = dialect.whole_rows
        with _explaining():
            self._file = parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        self._fields = list(_leaves(self._file.schema_arrow))
        self.columns: Sequence[str] = [name for name, _, _ in self._fields]
        self._places = [self._place(column) for column in wanted]

    def read(self) -> Iterator[Rows]:
        roots = None if self._whole_rows else list({self._fields[index][1][0] for index, _ in self._places})
        first = 1
        with _explaining():
            for batch in self._file.iter_batches(_BATCH_ROWS, columns=roots, use_threads=False):
                yield self._rows(batch, first)
                first += len(batch)

    def _place(self, column: str) -> tuple[int, str]:
        """The index of its field, and its path inside that."""
        for index, (name, _, kind) in enumerate(self._fields):
            if pa.types.is_nested(kind) and column.startswith(f"{name}."):
                return index, column.removeprefix(f"{name}.")
        index = find_column(column, self.columns)
        if pa.types.is_nested(self._fields[index][2]):
            raise SketchdError(
                "bad_argument", f"{column} holds lists or maps; name an item, as in {column}.0"
            )
        return index, ""

    def _rows(self, batch: pa.RecordBatch, first: int) -> Rows:
        columns = [self._column(batch, *place) for place in self._places]
        cells = cache(lambda: [column.to_pylist() for column in columns])
        everything = [
            self._column(batch, index, "").to_pylist()
            for index in range(len(self._fields) * self._whole_rows)
        ]

        def row(index: int) -> TableRow:
            wanted = [column[index] for column in cells()]
            whole = filled(self.columns, (column[index] for column in everything)) if everything else None
            return TableRow(first + index, wanted, ",".join(wanted), whole)

        return list(map(row, range(len(batch)))) if self._whole_rows else Regular(first, columns, row)

    def _column(self, batch: pa.RecordBatch, index: int, path: str) -> pa.Array:
        root, *members = self._fields[index][1]
        column = pc.struct_field(batch[root], members) if members else batch[root]
        if path:
            is_map = pa.types.is_map(column.type)
            values = column.to_pylist()
            return texts(
                [_spelled(find({str(k): v for k, v in one or ()} if is_map else one, path)) for one in values]
            )
        if not (pa.types.is_floating(column.type) or isinstance(column.type, pa.BaseExtensionType)):
            with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return pc.coalesce(column.cast(pa.string()), text(""))
        return texts(list(map(_spelled, column.to_pylist())))


def _leaves(fields: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, tuple[str, ...], pa.DataType]]:
    for field in fields:
        inner = (*path, field.name)
        if pa.types.is_struct(field.type):
            yield from _leaves(field.type, inner)
        else:
            yield ".".join(inner), inner, field.type


def _spelled(value: Any) -> str:
    if value is None or value is MISSING or value != value:
        return ""
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float):
        return repr(value).removesuffix(".0")  # Integers with gaps are often stored as floats.
    return str(value).lower() if isinstance(value, bool) else str(value)


@contextmanager
def _explaining() -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise SketchdError("damaged_file", f"the Parquet file cannot be read: {str(error).strip()}") from None
