"""Opening an input as what it turns out to be: a capture, protocol lines, or a table of some format."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeVar

from sketchd.cli.sending.capture import is_capture
from sketchd.cli.sending.detection import PARQUET_MAGIC, detect_format, has_content, refuse_foreign
from sketchd.cli.sending.input_file import InputFile
from sketchd.cli.sending.request import Request
from sketchd.formats.encoding import GUESSES, WINDOWS_1252
from sketchd.formats.tables.access_log import PATTERNS, AccessLogReader
from sketchd.formats.tables.debezium import DebeziumReader
from sketchd.formats.tables.declared import DeclaredReader, declares_fields
from sketchd.formats.tables.delimited import DelimitedReader
from sketchd.formats.tables.json_rows import JsonReader
from sketchd.formats.tables.logfmt import LogfmtReader
from sketchd.formats.tables.rows import Reader, Rows, TextReader, list_columns
from sketchd.formats.tables.text import MAX_LINE_BYTES, Block, blocks, peek
from sketchd.model.messages import SketchdError

_PATIENCE_LINES = 20
_PATIENCE_JSON_LINES = 10_000

R = TypeVar("R", bound=Reader)
Note = Callable[[str], None]


class Capture(NamedTuple):
    files: Iterator[Iterator[bytes]]


class Lines(NamedTuple):
    text: Iterator[Block]


@dataclass
class Table:
    request: Request
    wanted: list[str]
    """The column of each cell of a row."""
    reader: Reader
    rows: Iterator[Rows]
    first_rows: Callable[[], Iterable[Rows]]
    """Those that were read to open it, once more."""


def open_input(request: Request, source: InputFile, note: Note = lambda _: None) -> Capture | Lines | Table:
    files = source.files()
    head, chunks = peek(next(files))
    files = chain([chunks], files)
    is_open = request.format is None and request.pattern is None
    if request.format == "pcap" or (is_open and is_capture(head)):
        _refuse_columns(request, "a capture goes through the daemon's [[mappings]]")
        return Capture(files)
    if request.exporter is not None:
        raise SketchdError("bad_argument", f"--exporter is for captures, and {source.name} is not one")
    refuse_foreign(head, source.name)
    if request.format == "parquet" or head.startswith(PARQUET_MAGIC):
        return _complete(_open_parquet(request, source, chunks), source)
    text = chain.from_iterable(blocks(file, request.encoding) for file in files)
    opened = _open_text(request, source.name, text, note)
    return _complete(opened, source) if isinstance(opened, Table) else opened


def _open_parquet(request: Request, source: InputFile, chunks: Iterator[bytes]) -> Table:
    from sketchd.formats.tables.parquet import ParquetReader

    file = source.seekable(chunks)
    request, reader = _with_time_columns(
        request, lambda asked: ParquetReader(file, asked.named(), asked.dialect)
    )
    return Table(request, request.named(), reader, reader.read(), reader.read)


def _open_text(request: Request, name: str, text: Iterator[Block], note: Note) -> Lines | Table:
    # In a table, a line that begins with `#` may be a row.
    tells = str.strip if request.maps_columns else has_content
    first = next((block for block in text if block.is_piece or any(map(tells, block.text.split("\n")))), None)
    if first is None:
        return Lines(iter(()))
    head = [first]
    while True:
        whole = "".join(block.text for block in head).removesuffix("\n").split("\n")
        format_name = "log" if request.pattern else request.format or detect_format(whole, name, request)
        if format_name == "lines":
            _refuse_columns(request, "protocol lines name their own streams and keys")
            return Lines(_noting_guesses(chain(head, text), note, keeps_bytes=True))
        is_json = format_name in ("json", "debezium")
        lines = whole if is_json else [line for block in head for _, line in block.numbered()]
        try:
            asked, reader = _with_time_columns(request, partial(text_reader, format_name, lines))
            break
        except SketchdError as error:
            # On a slow pipe the first block may hold only a title, so a missing column gets a few more lines.
            is_patient = len(lines) < (_PATIENCE_JSON_LINES if is_json else _PATIENCE_LINES)
            is_small = sum(len(block.data) for block in head) < 4 * MAX_LINE_BYTES
            may_come = error.code == "unknown_column" and format_name != "log" and is_patient and is_small
            if not may_come or (more := next(text, None)) is None:
                raise
            head.append(more)
    rows = reader.read(_noting_guesses(chain(head, text), note))
    wanted = _wanted(asked, format_name)
    return Table(asked, wanted, reader, rows, lambda: text_reader(format_name, lines, asked).read(head))


def text_reader(format_name: str, head: Sequence[str], request: Request) -> TextReader:
    wanted, dialect = _wanted(request, format_name), request.dialect
    match format_name:
        case "log" if request.pattern is None or request.pattern in PATTERNS:
            return AccessLogReader(head, wanted, dialect, request.pattern)
        case "log":
            from sketchd.formats.tables.patterns import PatternReader

            return PatternReader(str(request.pattern), wanted, dialect)
        case "json":
            return JsonReader(head, wanted, dialect)
        case "logfmt":
            return LogfmtReader(head, wanted, dialect)
        case "debezium":
            tables: dict[str | None, list[str]] = {}
            for mapping in request.mappings:
                tables.setdefault(mapping.table, []).extend(mapping.named())
            return DebeziumReader(head, wanted, dialect, tables, request.trusts_before)
        case _ if dialect.header is not False and declares_fields(head):
            return DeclaredReader(head, wanted, dialect)
    return DelimitedReader(
        head, wanted, replace(dialect, delimiter="\t") if format_name == "tsv" else dialect
    )


def _wanted(request: Request, format_name: str) -> list[str]:
    """A log is paced by its own times, even if they are not sent."""
    needs_clock = request.is_paced and format_name == "log" and not any(one.time for one in request.mappings)
    return list(dict.fromkeys(request.named() + ["time"] * needs_clock))


def _with_time_columns(request: Request, reader_for: Callable[[Request], R]) -> tuple[Request, R]:
    split = request.with_times_split()
    if split != request:
        try:
            reader = reader_for(request)
            if not any(one.time[0] in reader.unseen for one in request.mappings if one.time):
                return request, reader
        except SketchdError:
            pass
    return split, reader_for(split)


def _complete(table: Table, source: InputFile) -> Table:
    """The flags that are missing are asked for here, where the columns can be listed."""
    for mapping in table.request.mappings:
        if missing := ["--stream NAME"] * (not mapping.stream) + ["--key COLUMN"] * (not mapping.has_key):
            whose = f" for {mapping.stream}" if len(table.request.mappings) > 1 else ""
            message = f"{source.name} needs {' and '.join(missing)}{whose}"
            raise SketchdError("bad_argument", f"{message}; {list_columns(table.reader.columns)}")
    return table


def _refuse_columns(request: Request, reason: str) -> None:
    if request.maps_columns:
        raise SketchdError("bad_argument", f"--stream and the column flags do not apply: {reason}")


def _noting_guesses(text: Iterable[Block], note: Note, keeps_bytes: bool = False) -> Iterator[Block]:
    for block in text:
        if keeps_bytes and block.encoding == WINDOWS_1252:
            note("lines that are not UTF-8 kept their bytes; `--encoding cp1252` converts Windows-1252")
        elif name := GUESSES.get(block.encoding):
            note(f"text that is not UTF-8 was read as {name}; `--encoding` names another")
        yield block
