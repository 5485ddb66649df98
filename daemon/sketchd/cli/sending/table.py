"""Sending the rows of one table or log, through each mapping."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

from sketchd.cli.sending.conversion import Converter, joined_time
from sketchd.cli.sending.delivery import Delivery
from sketchd.cli.sending.input_file import InputFile
from sketchd.cli.sending.opening import Table, open_input
from sketchd.formats.tables.dates import TimeReader
from sketchd.formats.tables.rows import (
    AmbiguousError,
    CellError,
    Change,
    Item,
    Regular,
    Rows,
    TableRow,
    Truncation,
    is_table,
    one_by_one,
    reject,
    rows_in,
)
from sketchd.model.messages import Reject, SketchdError
from sketchd.model.update_lines import encode_lines


class TableSender:
    def __init__(self, table: Table, source: InputFile, delivery: Delivery) -> None:
        self._table, self._source, self._delivery = table, source, delivery
        mappings = table.request.mappings
        self._times = {
            columns: self._time_reader(columns) for columns in {tuple(one.time) for one in mappings}
        }
        self._converters = [
            Converter(mapping, table, self._times[tuple(mapping.time)]) for mapping in mappings
        ]
        self._pace: TimeReader | None = None
        """For a log that is paced by times which it does not send."""
        if delivery.pacer is not None and not any(one.time for one in mappings):
            if "time" not in table.wanted:
                message = "--speed replays by recorded times; name their column with --time"
                raise SketchdError("bad_argument", message)
            self._pace = self._time_reader(["time"])

    def send(self) -> None:
        try:
            for rows in self._table.rows:
                if not (isinstance(rows, Regular) and self._sent_in_bulk(rows)):
                    self._send_singly(one_by_one(rows))
                self._delivery.flush()
        finally:
            for note in self._table.reader.notes:
                self._delivery.note(note)
            for times in filter(None, [*self._times.values(), self._pace]):
                if times.assumed_utc:
                    self._delivery.note("times without a zone were read as UTC; `--timezone` names another")

    def _sent_in_bulk(self, rows: Regular) -> bool:
        converters, delivery = self._converters, self._delivery
        if delivery.pacer or any(one.writer.needs_json for one in converters):
            return False
        from sketchd.cli.sending.bulk import body_of

        # Each stream is created by an update of its own, if that has to declare its fields.
        if not delivery.has_created_all:
            return False
        try:
            body = body_of(rows, converters, self._line)
        except AmbiguousError:
            return False
        delivery.post(body, lambda line: rows.first + (line - 1) // len(converters))
        for converter in converters:
            if converter.time:
                with suppress(CellError):
                    self._note_age(converter.convert(rows.row(len(rows.columns[0]) - 1).cells)[1])
        return True

    def _send_singly(self, items: Sequence[Item]) -> None:
        if self._table.request.dialect.whole_rows:
            from sketchd.cli.sending.whole_rows import add_digests

            add_digests(items)
        delivery, time = self._delivery, None
        for item in items:
            if isinstance(item, Reject):
                delivery.reject(item)
                continue
            if isinstance(item, Truncation):
                self._truncate(item)
                continue
            if self._pace is not None and not self._has_waited_for(rows_in(item)[0], self._pace):
                continue
            for converter in self._converters:
                if isinstance(item, Change):
                    time = self._send_change(converter, item) or time
                elif update := self._line(converter, item):
                    if update[1] is not None:
                        delivery.wait_for(time := update[1])
                    delivery.add_for(
                        converter.stream, [update[0].encode(errors="surrogateescape")], item.line
                    )
        self._note_age(time)

    def _send_change(self, converter: Converter, change: Change) -> float | None:
        """The old row and the new one go in one request, so that no query sees only one. Returns its time."""
        if not is_table(converter.mapping.table, change.table):
            return None
        self._delivery.tables[converter.stream].add(change.table)
        halves = ((change.before, True), (change.after, False))
        updates = [update for row, is_old in halves if row and (update := self._line(converter, row, is_old))]
        time = updates[-1][1] if updates else None
        if time is not None:
            self._delivery.wait_for(time)
        lines = [encode_lines([line]) for line, _ in updates]
        self._delivery.add_for(converter.stream, lines, rows_in(change)[0].line)
        return time

    def _truncate(self, truncation: Truncation) -> None:
        """The event does not list the rows, so only a stream that holds nothing else can lose them."""
        line, table = truncation
        mappings = self._table.request.mappings
        streams = sorted({str(one.stream) for one in mappings if is_table(one.table, table)})
        for stream in streams:
            is_shared = any(one.stream == stream and not is_table(one.table, table) for one in mappings)
            if is_shared or self._delivery.tables[stream] - {table}:
                self._delivery.flush()
                cause = f"line {line}: {table} was truncated, and {stream} holds rows of other tables too"
                raise SketchdError("bad_argument", f"{cause}; drop the streams and send a new snapshot")
        for stream in streams:
            self._delivery.empty(stream)
            self._delivery.note(f"{stream} was emptied, with its history, as {table} was truncated")

    def _line(
        self, converter: Converter, row: TableRow, is_retracted: bool = False
    ) -> tuple[str, float | None] | None:
        try:
            return converter.convert(row.cells, is_retracted)
        except CellError as error:
            self._refuse(row, error, f"for {converter.stream}, " if len(self._converters) > 1 else "")
            return None

    def _has_waited_for(self, row: TableRow, pace: TimeReader) -> bool:
        try:
            self._delivery.wait_for(pace.seconds(row.cells[self._table.wanted.index("time")]))
        except CellError as error:
            self._refuse(row, error)
            return False
        return True

    def _refuse(self, row: TableRow, error: CellError, whose: str = "") -> None:
        # While nothing has been counted, the user can add the flag and start again.
        if isinstance(error, AmbiguousError) and not self._delivery.accepted:
            raise SketchdError("bad_argument", f"line {row.line}: {error}") from None
        self._delivery.reject(reject(row.line, row.text, CellError(error.code, f"{whose}{error}")))

    def _note_age(self, time: float | None) -> None:
        if time is not None:
            self._delivery.note_age(time)

    def _time_reader(self, columns: Sequence[str]) -> TimeReader:
        indexes = [self._table.wanted.index(column) for column in columns]
        return TimeReader(self._table.request.times, partial(self._visible_times, indexes))

    def _visible_times(self, indexes: list[int]) -> Iterator[str]:
        again = self._source.again()
        table = again and open_input(self._table.request, again)
        visible: Iterable[Rows] = table.rows if isinstance(table, Table) else self._table.first_rows()
        for rows in visible:
            for item in one_by_one(rows):
                yield from (joined_time(row.cells, indexes) for row in rows_in(item))
