"""From a row's cells to one protocol line."""

from collections.abc import Sequence

from sketchd.cli.sending.request import Columns
from sketchd.formats.tables.dates import TimeReader
from sketchd.formats.tables.numbers import parse_delta, parse_probability
from sketchd.formats.tables.rows import CellError, Reader
from sketchd.model.update_lines import LineWriter


class Converter:
    """`wanted` are the columns that the reader gives. `clock` is the one with the recorded time, if any."""

    def __init__(
        self,
        stream: str,
        columns: Columns,
        wanted: Sequence[str],
        clock: str | None,
        reader: Reader,
        times: TimeReader,
    ) -> None:
        self._writer = LineWriter(stream, list(columns.labels), list(columns.fields))
        self._reader = reader
        self._times = times
        self._key = [wanted.index(column) for column in columns.key]
        self._group = [wanted.index(column) for column in columns.group]
        self._labels = [wanted.index(column) for column in columns.labels.values()]
        self._fields = [wanted.index(column) for column in columns.fields.values()]
        self._delta, self._p, self._clock = (
            None if column is None else wanted.index(column) for column in (columns.delta, columns.p, clock)
        )
        self._sends_time = columns.time is not None

    def convert(self, cells: list[str]) -> tuple[str, float | None]:
        """The line and its recorded time. Raises CellError."""
        key = self._joined(cells, self._key)
        if not key:
            raise CellError("empty_key", "the key is empty")
        delta = None if self._delta is None else parse_delta(cells[self._delta], self._reader.decimal_mark)
        p = None if self._p is None else parse_probability(cells[self._p])
        recorded = None if self._clock is None else self._times.seconds(cells[self._clock])
        group = self._joined(cells, self._group) if self._group else None
        labels = [self._reader.as_key(cells[index]) for index in self._labels] if self._labels else ()
        fields = [self._reader.as_key(cells[index]) for index in self._fields] if self._fields else ()
        time = recorded if self._sends_time else None
        return self._writer.line(key, delta, p, time, group, labels, fields), recorded

    def _joined(self, cells: list[str], indexes: list[int]) -> str:
        if len(indexes) == 1:
            return self._reader.as_key(cells[indexes[0]])
        parts = [self._reader.as_key(cells[index]) for index in indexes]
        return (
            "|".join(part.replace("\\", "\\\\").replace("|", "\\|") for part in parts) if any(parts) else ""
        )
