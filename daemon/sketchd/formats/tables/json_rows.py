"""JSON objects as rows."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from sketchd.formats.tables.json_members import MISSING, cell_of, find, names_in, whole_of
from sketchd.formats.tables.json_records import Record, Scanner, records
from sketchd.formats.tables.rows import CellError, Dialect, Rows, TableRow, is_position, reject
from sketchd.formats.tables.text import Block
from sketchd.model.messages import Reject, SketchdError

_LONGEST_ROW_BYTES = 1 << 17  # An object that is still open after this much is a wrapper.

Objects = list[dict[str, Any]]


def objects_in(text: str) -> Objects:
    return [item.members for item in Scanner("").feed(text) if isinstance(item, Record)]


class JsonReader:
    decimal_mark: str | None = "."
    notes: Sequence[str] = ()
    respell: Callable[[str], str] | None = None

    def __init__(self, head: Sequence[str], wanted: Sequence[str], dialect: Dialect) -> None:
        self._dialect = dialect
        self._list, objects = _rows_of("\n".join(head), wanted)
        if not objects and "".join("".join(head).split()) != "[]":
            raise SketchdError("unknown_column", "the text does not begin with a whole JSON object")
        self.columns: Sequence[str] = names_in(objects[:100])
        self._paths = {column: _path_of(column, self._list, objects) for column in wanted}
        self.unseen: Sequence[str] = [column for column in wanted if not _has(objects, self._paths[column])]

    def read(self, blocks: Iterable[Block]) -> Iterator[Rows]:
        for items in records(blocks, self._list):
            yield [self._row(item) if isinstance(item, Record) else item for item in items]

    def _row(self, record: Record) -> TableRow | Reject:
        values = {column: find(record.members, path) for column, path in self._paths.items()}
        if self.unseen:
            self.unseen = [column for column in self.unseen if values[column] is MISSING]
        try:
            cells = [cell_of(column, value) for column, value in values.items()]
            whole = whole_of(record.members) if self._dialect.whole_rows else None
        except CellError as error:
            return reject(record.line, record.text, error)
        return TableRow(record.line, cells, record.text, whole)


def _rows_of(text: str, wanted: Sequence[str]) -> tuple[str, Objects]:
    """The list that holds the rows, if they are wrapped, and the first of them."""

    def known(path: str, objects: Objects) -> int:
        names = (column.removeprefix(f"{path}.") for column in wanted)
        return sum(_has(objects, name) for name in names)

    outer = objects_in(text)
    known_outside = known("", outer)
    if outer and wanted and known_outside == len(wanted):
        return "", outer
    lists: defaultdict[str, Objects] = defaultdict(list)
    for item in Scanner(None).feed(text):
        if isinstance(item, Record):
            lists[item.path].append(item.members)
    if not lists:
        return "", outer
    path, inner = max(lists.items(), key=lambda item: (known(*item), len(item[1])))
    # Columns may first appear late, and then only the shape can tell.
    is_mostly_list = len(inner) >= sum(map(len, outer)) if outer else len(text) > _LONGEST_ROW_BYTES
    is_wrapped = known(path, inner) > known_outside or (is_mostly_list and not known_outside)
    return (path, inner) if is_wrapped else ("", outer)


def _path_of(column: str, wrapped_in: str, objects: Objects) -> str:
    if _has(objects, column):
        return column
    if objects and is_position(column) and 1 <= int(column) <= len(objects[0]):
        return list(objects[0])[int(column) - 1]
    return column.removeprefix(f"{wrapped_in}.") if wrapped_in else column


def _has(objects: Objects, path: str) -> bool:
    return any(find(members, path) is not MISSING for members in objects)
