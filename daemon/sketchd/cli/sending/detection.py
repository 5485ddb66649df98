"""Telling a file's format from its first bytes and lines."""

from collections.abc import Sequence
from pathlib import PurePath

from sketchd.formats.tables.access_log import looks_like_log
from sketchd.formats.tables.json_lines import objects_in
from sketchd.model.messages import SketchdError

_JUDGED_LINES = 50
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or an Excel workbook; unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    b"PAR1\x15": "a Parquet file; export it as CSV",
    b"SQLite format 3\0": "an SQLite database; export a table with `sqlite3 -csv -header`",
    b"\x28\xb5\x2f\xfd": "compressed with zstd; pipe it through `zstdcat`",
    b"\xfd7zXZ": "compressed with xz; pipe it through `xzcat`",
    b"BZh91AY": "compressed with bzip2; pipe it through `bzcat`",
}


def refuse_foreign(head: bytes, name: str) -> None:
    for magic, advice in _FOREIGN.items():
        if head.startswith(magic):
            raise SketchdError("bad_argument", f"{name} is {advice}")


def detect_format(lines: Sequence[str], name: str, maps_columns: bool) -> str:
    """The content decides, and the file's name only between a table and protocol lines."""
    lines = [line.strip() for line in lines if has_content(line)][:_JUDGED_LINES]
    if not lines:
        return "csv" if maps_columns else "lines"
    if sum("\0" in line for line in lines) > len(lines) / 4 and maps_columns:
        raise SketchdError("bad_argument", f"{name} is not text; if it is, name its --encoding or --format")
    if looks_like_log(lines):
        return "log"
    objects = list(objects_in(lines))
    if not maps_columns and any("stream" in document and "key" in document for document in objects):
        return "lines"
    if 2 * len(objects) >= len(lines) or lines[0] in ("{", "[") or lines[0].startswith(('{"', "[{")):
        return "json"
    suffix = PurePath(name.lower().removesuffix(".gz")).suffix
    return "csv" if maps_columns or suffix in (".csv", ".tsv") else "lines"


def has_content(line: str) -> bool:
    return line.strip()[:1] not in ("", "#")
