"""Telling a file's format from its first bytes and lines."""

import re
from collections.abc import Sequence

from sketchd.cli.sending.request import Request
from sketchd.formats.tables.access_log import looks_like_log
from sketchd.formats.tables.json_rows import objects_in
from sketchd.formats.tables.linewise import uncoloured
from sketchd.formats.tables.logfmt import looks_like_logfmt
from sketchd.formats.tables.rows import is_position
from sketchd.model.messages import SketchdError

PARQUET_MAGIC = b"PAR1\x15"

_JUDGED_LINES = 50
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"SQLite format 3\0": "an SQLite database; export a table with `sqlite3 -csv -header`",
}
_begins_as_json = re.compile(r'(?:\[\s*)*\{\s*(?:"|$)|\[[][\s]*$').match
_is_named_as_a_table = re.compile(r"\.[ct]sv(?:\.(?:gz|zst|xz|bz2))?$", re.IGNORECASE).search


def refuse_foreign(head: bytes, name: str) -> None:
    for magic, advice in _FOREIGN.items():
        if head.startswith(magic):
            raise SketchdError("bad_argument", f"{name} is {advice}")


def detect_format(lines: Sequence[str], name: str, request: Request) -> str:
    """The content decides, and the file's name only between a table and protocol lines."""
    maps_columns, named = request.maps_columns, request.named()
    lines = [line for line in lines if has_content(line) and not line.startswith(("```", "// "))]
    lines = [uncoloured(line).strip() for line in lines[:_JUDGED_LINES]]
    if not lines:
        return "csv" if maps_columns else "lines"
    if sum("\0" in line for line in lines) > len(lines) / 4 and maps_columns:
        raise SketchdError("bad_argument", f"{name} is not text; if it is, name its --encoding or --format")
    if looks_like_log(lines):
        return "log"
    objects = [found[0] for line in lines if (found := objects_in(line))]
    if not maps_columns and any("stream" in document and "key" in document for document in objects):
        return "lines"
    if 2 * len(objects) >= len(lines) or _begins_as_json(lines[0]):
        return "json"
    is_by_name = maps_columns and not any(map(is_position, named)) and request.dialect.delimiter is None
    if is_by_name and looks_like_logfmt(lines, named):
        return "logfmt"
    return "csv" if maps_columns or _is_named_as_a_table(name) else "lines"


def has_content(line: str) -> bool:
    return line.strip()[:1] not in ("", "#")
