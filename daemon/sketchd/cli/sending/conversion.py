"""From a row's cells to one protocol line."""

from collections.abc import Sequence

from sketchd.cli.sending.opening import Table
from sketchd.cli.sending.request import Mapping
from sketchd.formats.tables.dates import TimeReader
from sketchd.formats.tables.numbers import parse_delta, parse_probability
from sketchd.formats.tables.rows import NULL, CellError
from sketchd.model.update_lines import LineWriter


class Converter:
    """A row has a cell for each of the table's wanted columns. The digest of a whole row is one more."""

    def __init__(self, mapping: Mapping, table: Table, times: TimeReader) -> None:
        wanted, reader = table.wanted, table.reader
        self._is_of_a_database = table.request.format == "debezium"
        self.mapping, self.reader, self.times = mapping, reader, times
        self.stream = str(mapping.stream)
        self.writer = LineWriter(self.stream, list(mapping.labels), list(mapping.fields))
        self.key, self.group, self.labels, self.fields, self.time = (
            [wanted.index(column) for column in columns]
            for columns in (
                mapping.key,
                mapping.group,
                mapping.labels.values(),
                mapping.fields.values(),
                mapping.time,
            )
        )
        self.delta, self.p = (
            None if column is None else wanted.index(column) for column in (mapping.delta, mapping.p)
        )
        self._as_key = reader.respell or _same

    def convert(self, cells: list[str], is_retracted: bool = False) -> tuple[str, float | None]:
        """The line and its time. Raises CellError."""
        if self.mapping.is_whole_row:
            key = self._joined(cells, self.key) + cells[-1]
        elif len(self.key) == 1 and cells[self.key[0]] is NULL:
            raise CellError("empty_key", "the key is NULL")
        elif not (key := self._joined(cells, self.key)):
            raise CellError("empty_key", "the key is empty")
        delta = None if self.delta is None else self.delta_of(cells[self.delta])
        if is_retracted:
            delta = -1 if delta is None else -delta
        p = None if self.p is None else parse_probability(cells[self.p])
        time = self.times.seconds(joined_time(cells, self.time)) if self.time else None
        group = self._joined(cells, self.group) if self.group else None
        labels = [self._as_key(cells[index]) for index in self.labels] if self.labels else ()
        fields = [self._as_key(cells[index]) for index in self.fields] if self.fields else ()
        return self.writer.line(key, delta, p, time, group, labels, fields), time

    def delta_of(self, cell: str) -> int:
        return 0 if cell is NULL else parse_delta(cell, self.reader.decimal_mark)

    def _joined(self, cells: list[str], indexes: list[int]) -> str:
        """As a followed table spells it, for one row and without pyarrow. In files, empty is no value."""
        if len(indexes) == 1:
            cell = self._as_key(cells[indexes[0]])
            return (_escaped(cell) or '""') if self._is_of_a_database and not cell else cell
        parts = [_escaped(self._as_key(cells[index])) for index in indexes]
        return "|".join(parts) if self._is_of_a_database or any(parts) else ""


def joined_time(cells: list[str], indexes: Sequence[int]) -> str:
    """A date without its time of day, or the reverse, is no time."""
    if len(indexes) == 1:
        return cells[indexes[0]]
    parts = [cells[index] for index in indexes]
    return " ".join(parts) if all(parts) else ""


def _escaped(cell: str) -> str:
    return r"\N" if cell is NULL else cell.replace("\\", "\\\\").replace("|", "\\|")


def _same(cell: str) -> str:
    return cell
