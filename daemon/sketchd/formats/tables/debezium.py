"""Debezium's change events, as JSON with or without their schemas."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from sketchd.formats.tables.json_members import MISSING, cell_of, find, names_in, whole_of
from sketchd.formats.tables.json_records import DECODER, Record, Scanner, records
from sketchd.formats.tables.rows import (
    NULL,
    CellError,
    Change,
    Dialect,
    Item,
    Rows,
    TableRow,
    Truncation,
    is_table,
    reject,
)
from sketchd.formats.tables.text import Block
from sketchd.model.messages import Reject, SketchdError

Members = dict[str, Any]

_PLACEHOLDERS = ("__debezium_unavailable_value", "X19kZWJleml1bV91bmF2YWlsYWJsZV92YWx1ZQ==")  # And as bytes.
# What stands for a column that the database did not log. One that is NOT NULL gets its type's zero.
_BLANKS = (
    None,
    MISSING,
    "",
    "0",
    "0.0",
    "AA==",
    False,
    "1970-01-01T00:00:00Z",
    "1970-01-01T00:00:00.000000Z",
)
_MAX_KEY_COLUMNS = 3
_MAX_REMEMBERED_ROWS = 200_000


class _StopError(SketchdError):
    """An event after which the counts would be wrong. Those before it are sound."""

    def __init__(self, line: int, message: str) -> None:
        super().__init__("bad_argument", f"line {line}: {message}")


class DebeziumReader:
    """`tables` has the wanted columns for each glob over tables. None stands for the input's only table."""

    decimal_mark: str | None = "."
    respell: Callable[[str], str] | None = None

    def __init__(
        self,
        head: Sequence[str],
        wanted: Sequence[str],
        dialect: Dialect,
        tables: Mapping[str | None, Sequence[str]],
        trusts_before: bool,
    ) -> None:
        self._wanted, self._dialect, self._tables = wanted, dialect, tables
        self._trusts_before = trusts_before
        self._first_table: str | None = None
        self._latest: dict[str, Members] = {}
        """The row that each table added last."""
        self._bare_rows: set[int] = set()
        """Hashes of the added rows that look as if they held only a key."""
        self._passed_over: Counter[str] = Counter()
        self.notes: Sequence[str] = ()
        self.unseen: Sequence[str] = wanted
        events = [
            _event(item.members) for item in Scanner("").feed("\n".join(head)) if isinstance(item, Record)
        ]
        images = [(image, event) for event in events if event for image in _images(event) if image]
        self.columns: Sequence[str] = names_in(image for image, _ in images[:100])
        for image, event in images:
            self._see(image, event)

    def read(self, blocks: Iterable[Block]) -> Iterator[Rows]:
        for items in records(blocks):
            changes: list[Item] = []
            try:
                for item in items:
                    if change := self._change(item) if isinstance(item, Record) else self._fault(item):
                        changes.append(change)
            except _StopError:
                yield changes
                raise
            finally:
                counts = ", ".join(f"{kind} ({count:,})" for kind, count in self._passed_over.items())
                self.notes = [f"events that give no update were passed over: {counts}"] if counts else []
            yield changes

    def _fault(self, fault: Reject) -> Reject | None:
        return self._pass_over("tombstones") if fault.text.strip() in ("null", "NULL") else fault

    def _pass_over(self, kind: str) -> Reject | None:
        self._passed_over[kind] += 1
        return None

    def _change(self, record: Record) -> Item | None:
        event = _event(record.members)
        if kind := _kind_without_rows(event):
            return self._pass_over(kind)
        assert event is not None
        op, (before, after) = event.get("op"), _images(event)
        if op not in ("c", "r", "u", "d", "t") or (op in ("c", "r", "u") and after is None):
            reason = "the object is not a change event with `op`, `before` and `after`"
            return reject(record.line, record.text, CellError("bad_row", reason))
        table = self._table_of(event, record.line)
        if not (globs := [glob for glob in self._tables if is_table(glob, table)]):
            return self._pass_over(f"changes to {table}")
        if op == "t":
            return Truncation(record.line, table)
        columns = [column for glob in globs for column in self._tables[glob]]
        before, after = (before if op in "ud" else None), (None if op == "d" else after)
        if op in "ud":
            self._check_before(
                before, after or self._latest.get(table, {}), event, columns, record.line, table
            )
        if after is not None:
            after = {
                name: (before or {}).get(name, value) if _is_unavailable(value) else value
                for name, value in after.items()
            }
            self._remember(table, after, event, columns)
        try:
            rows = [
                None if image is None else self._row(image, event, columns, record, table)
                for image in (before, after)
            ]
        except CellError as error:
            return reject(record.line, record.text, error)
        return Change(rows[0], rows[1], table)

    def _table_of(self, event: Members, line: int) -> str:
        parts = (find(event, f"source.{part}") for part in ("db", "schema", "table"))
        table = ".".join(part for part in parts if part and isinstance(part, str)) or "TABLE"
        self._first_table = self._first_table or table
        if None in self._tables and table != self._first_table:
            message = f"line {line}: the events are of {self._first_table} and of {table}"
            raise SketchdError("bad_argument", f"{message}; give each --stream its --table")
        return table

    def _check_before(
        self,
        before: Members | None,
        model: Members,
        event: Members,
        columns: list[str],
        line: int,
        table: str,
    ) -> None:
        """`model` is a row of the table that is known to be whole."""
        needed = list(model) if self._dialect.whole_rows else columns
        if before is None or any(
            find(before, name) is MISSING and _is_member(name, model) for name in needed
        ):
            raise _StopError(line, f"the event lacks the old row, or a part of it; {_remedy(table)}")
        if self._may_be_only_a_key(before, event, columns) and not self._may_have_been_added(table, before):
            cause = "`before` seems to hold only the row's key"
            raise _StopError(line, f"{cause}; {_remedy(table)}. If the row really was so, add --trust-before")

    def _may_be_only_a_key(self, row: Members, event: Members, columns: list[str]) -> bool:
        """Events do not say which columns are the key. It is taken for any one, or the first few."""
        if self._trusts_before or find(event, "source.connector") not in (MISSING, "postgresql"):
            return False
        values = row.values() if self._dialect.whole_rows else [_lookup(name, row, event) for name in columns]
        if not any(value in _BLANKS for value in values):
            return False
        given = [index for index, value in enumerate(row.values()) if value not in _BLANKS]
        return len(given) <= 1 or (given[-1] == len(given) - 1 and len(given) <= _MAX_KEY_COLUMNS)

    def _may_have_been_added(self, table: str, row: Members) -> bool:
        return len(self._bare_rows) == _MAX_REMEMBERED_ROWS or _fingerprint(table, row) in self._bare_rows

    def _remember(self, table: str, row: Members, event: Members, columns: list[str]) -> None:
        self._latest[table] = row
        if len(self._bare_rows) < _MAX_REMEMBERED_ROWS and self._may_be_only_a_key(row, event, columns):
            self._bare_rows.add(_fingerprint(table, row))

    def _row(
        self, image: Members, event: Members, columns: list[str], record: Record, table: str
    ) -> TableRow:
        self._see(image, event)
        values = [_lookup(name, image, event) if name in columns else None for name in self._wanted]
        if any(map(_is_unavailable, image.values() if self._dialect.whole_rows else values)):
            raise _StopError(
                record.line, f"the event lacks a large value that did not change; {_remedy(table)}"
            )
        cells = [
            NULL if value is None or value is MISSING else cell_of(name, value)
            for name, value in zip(self._wanted, values, strict=True)
        ]
        return TableRow(
            record.line, cells, record.text, whole_of(image) if self._dialect.whole_rows else None
        )

    def _see(self, image: Members, event: Members) -> None:
        self.unseen = [name for name in self.unseen if _lookup(name, image, event) is MISSING]


def _event(members: Members) -> Members | None:
    """Without the envelopes of Kafka Connect and of `kcat -J`. None is a tombstone."""
    payload = members.get("payload", MISSING)
    if isinstance(payload, str):
        with suppress(ValueError, RecursionError):
            payload = DECODER.decode(payload)
    if payload is None:
        return None
    return _event(payload) if isinstance(payload, dict) else members


def _kind_without_rows(event: Members | None) -> str | None:
    if event is None:
        return "tombstones"
    if "op" in event:
        return "messages" if event["op"] == "m" else None
    if "ddl" in event or "tableChanges" in event:
        return "schema changes"
    if event.get("status") in ("BEGIN", "END"):
        return "transaction markers"
    return "heartbeats" if event and event.keys() <= {"ts_ms", "ts_us", "ts_ns", "serverName"} else None


def _images(event: Members) -> list[Members | None]:
    return [image if isinstance(image, dict) else None for image in map(event.get, ("before", "after"))]


def _lookup(name: str, row: Members, event: Members) -> Any:
    value = find(row, name)
    return find(event, name) if value is MISSING and name.startswith(("source.", "ts_")) else value


def _is_member(name: str, row: Members) -> bool:
    return find(row, name) is not MISSING


def _is_unavailable(value: Any) -> bool:
    return (value[0] if isinstance(value, list) and len(value) == 1 else value) in _PLACEHOLDERS


def _fingerprint(table: str, row: Members) -> int:
    return hash((table, repr([item for item in row.items() if item[1] is not None])))


def _remedy(table: str) -> str:
    table = ".".join(table.split(".")[-2:])
    setting = f"run `ALTER TABLE {table} REPLICA IDENTITY FULL`, or on MySQL set `binlog_row_image = FULL`"
    return f"{setting}, then drop the streams and send a new snapshot"
