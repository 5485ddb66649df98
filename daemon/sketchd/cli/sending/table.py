"""Sending the rows of a table or a log."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

from sketchd.cli.sending.conversion import Converter
from sketchd.cli.sending.delivery import Delivery
from sketchd.cli.sending.input_file import InputFile
from sketchd.cli.sending.request import Request
from sketchd.formats.tables.access_log import AccessLogReader
from sketchd.formats.tables.dates import TimeReader
from sketchd.formats.tables.delimited import DelimitedReader
from sketchd.formats.tables.json_lines import JsonLinesReader
from sketchd.formats.tables.rows import (
    AmbiguousError,
    CellError,
    Dialect,
    Reader,
    TableRow,
    list_columns,
    reject,
)
from sketchd.formats.tables.text import Block, blocks
from sketchd.model.messages import Reject, SketchdError

ReaderType = Callable[[Sequence[str], Sequence[str], Dialect], Reader]

READERS: dict[str, ReaderType] = {
    "csv": DelimitedReader,
    "tsv": lambda head, wanted, dialect: DelimitedReader(head, wanted, replace(dialect, delimiter="\t")),
    "json": JsonLinesReader,
    "log": AccessLogReader,
}

_PATIENCE_LINES = 20


def send_table(
    format_name: str, request: Request, source: InputFile, text: Iterator[Block], delivery: Delivery
) -> None:
    columns = request.columns
    clock = columns.time
    if delivery.pacer is not None and clock is None:
        if format_name != "log":
            raise SketchdError(
                "bad_argument", "--speed replays by recorded times; name their column with --time"
            )
        clock = "time"
    wanted = list(dict.fromkeys([*([clock] if clock else []), *columns.named()]))
    head, reader = _open_reader(READERS[format_name], text, wanted, request.dialect)
    if request.stream is None or not columns.key:
        missing = " and ".join(
            ["--stream NAME"] * (not request.stream) + ["--key COLUMN"] * (not columns.key)
        )
        raise SketchdError("bad_argument", f"{source.name} needs {missing}; {list_columns(reader.columns)}")

    def recorded_times() -> Iterator[str]:
        again = source.again()
        visible = head if again is None else _from_line(head[0].first, again, request.encoding)
        return (row.cells[0] for rows in reader.read(visible) for row in rows if isinstance(row, TableRow))

    times = TimeReader(request.times, recorded_times)
    converter = Converter(request.stream, columns, wanted, clock, reader, times)
    try:
        for rows in reader.read(chain(head, text)):
            latest = _send_rows(rows, converter, delivery)
            if columns.time and latest is not None:
                delivery.note_age(latest)
    finally:
        for note in reader.notes:
            delivery.note(note)
        if times.assumed_utc:
            delivery.note("times without a zone were read as UTC; `--timezone` names another")


def _open_reader(
    kind: ReaderType, text: Iterator[Block], wanted: Sequence[str], dialect: Dialect
) -> tuple[list[Block], Reader]:
    """On a slow pipe the first block may hold only a title, so a missing column gets a few more lines."""
    head = [next(text)]
    while True:
        lines = [line for block in head for _, line in block.numbered()]
        try:
            return head, kind(lines, wanted, dialect)
        except SketchdError as error:
            may_come = error.code == "unknown_column" and kind is not AccessLogReader
            if not may_come or len(lines) >= _PATIENCE_LINES or (more := next(text, None)) is None:
                raise
            head.append(more)


def _from_line(first: int, source: InputFile, encoding: str | None) -> Iterator[Block]:
    """Blocks that begin where the head does: a layout counts its lines from there."""
    for file in source.files():
        for block in blocks(file, encoding):
            skipped = max(0, first - block.first)
            yield block._replace(first=block.first + skipped, lines=block.lines[skipped:], rejects=[])


def _send_rows(rows: Iterable[TableRow | Reject], converter: Converter, delivery: Delivery) -> float | None:
    """Returns the last recorded time."""
    recorded = None
    for row in rows:
        if isinstance(row, Reject):
            delivery.reject(row)
            continue
        try:
            line, recorded = converter.convert(row.cells)
        except CellError as error:
            # While nothing has been counted, the user can add the flag and start again.
            if isinstance(error, AmbiguousError) and not delivery.accepted:
                raise SketchdError("bad_argument", f"line {row.line}: {error}") from None
            delivery.reject(reject(row.line, row.text, error))
            continue
        if recorded is not None:
            delivery.wait_for(recorded)
        delivery.add([line.encode(errors="surrogateescape")], [row.line])
    delivery.flush()
    return recorded
