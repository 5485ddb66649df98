"""The decoder of lines, in either spelling."""

import json
import re
from collections.abc import Iterable

import numpy as np

from sketchd.formats.lines.objects import OPEN_BRACE, parse_object
from sketchd.formats.lines.parts import JSON_FORM
from sketchd.formats.lines.plain import parse_run, parse_text
from sketchd.formats.text import faults
from sketchd.formats.text.decoder import TextDecoder
from sketchd.formats.text.names import UNKNOWN, Cache, Names, find_series
from sketchd.formats.text.scan import (
    LF,
    NO_NAME,
    Scan,
    ends_line,
    next_newline,
    reject,
    skip_blanks,
    skip_mark,
    start_record,
    too_long,
    without_return,
)
from sketchd.model.batch import SeriesName
from sketchd.model.messages import spell
from sketchd.native.intrinsics import load_byte
from sketchd.native.jit import borrowing_kernel

_COMMENT = ord("#")
_LABEL = re.compile(rb',([^,=]*)=(?:("(?:[^"\\]|\\.)*")|(?!")([^,]*))(?=,|\Z)')
# A number keeps its spelling, as a key does.
_JSON = json.JSONDecoder(strict=False, parse_int=str, parse_float=str, object_pairs_hook=list)


class LineDecoder(TextDecoder):
    TEXT_PER_BYTE = 2
    SHORTEST_RECORD = len(b"s k\n")
    SAMPLE = b"stream key"

    objects_only = False
    """Whether the lines are the elements of a JSON array."""

    def _parse(self, scan: Scan, names: Names) -> None:
        _parse_lines(scan, names.cache, self.objects_only)

    @staticmethod
    def _read_name(form: int, first: bytes, second: bytes) -> SeriesName:
        if form == JSON_FORM:
            stream = _unquote(first)
            pairs = _JSON.decode(_as_text(second or b"{}"))
            labels = _labels((_as_bytes(name), _label_value(value)) for name, value in pairs)
        else:
            stream = first.partition(b",")[0]
            labels = _labels(_split_labels(first, len(stream)))
        return SeriesName.checked(_as_text(stream), labels)


@borrowing_kernel
def _parse_lines(scan: Scan, cache: Cache, objects_only: bool) -> None:
    text, cursor = scan.text, scan.cursor[0]
    start, line, count = cursor["at"], cursor["line"], cursor["records"]
    name, previous = NO_NAME, UNKNOWN
    while start < cursor["end"]:
        record, spare = scan.records[np.uint64(count)], cursor["spare"]
        start_record(record, line)
        at = skip_blanks(text, skip_mark(text, start))
        if load_byte(text, at) == OPEN_BRACE:
            fault, at, name = parse_object(text, at, record, cursor)
        elif ends_line(text, at) or (load_byte(text, at) == _COMMENT and not objects_only):
            fault = faults.SKIPPED
        elif objects_only:
            fault = faults.NOT_AN_OBJECT
        else:
            fault, at, name = parse_text(text, at, record, cursor)
        newline = at if load_byte(text, at) == LF else next_newline(text, at)
        if too_long(text, start, newline, cursor):
            fault = faults.TOO_LONG

        series = UNKNOWN if fault else find_series(cache, text, name)
        if series >= 0:
            record["series"] = series
            count += 1
        elif fault != faults.SKIPPED:
            cursor["spare"] = spare
            if fault or series != UNKNOWN:
                fault = fault if fault else faults.BAD_NAME
                reject(scan, fault, line, start, without_return(text, start, newline), series)
        # A JSON object's name never starts its line.
        in_a_run = series >= 0 and series == previous and name.start == start
        start, line, previous = newline + 1, line + 1, series
        if in_a_run:
            start, after = parse_run(scan, name, start, count)
            line, count = line + after - count, after
    cursor["at"], cursor["line"], cursor["records"] = start, line, count


def _split_labels(name: bytes, at: int) -> Iterable[tuple[bytes, bytes]]:
    while at < len(name):
        label = _LABEL.match(name, at)
        if not label:
            raise ValueError(
                "each label must be NAME=VALUE, with double quotes around a value that has commas"
            )
        key, quoted, plain = label.groups()
        yield key, _unquote(quoted) if quoted else plain
        at = label.end()


def _labels(pairs: Iterable[tuple[bytes, bytes]]) -> dict[str, str]:
    labels = {}
    for name, value in pairs:
        if (label := spell(name)) in labels:
            raise ValueError(f"the label {spell(name[:50])!r} is given twice")
        labels[label] = spell(value)
    return labels


def _label_value(value: str | bool | None) -> bytes:
    if isinstance(value, bool):
        return b"true" if value else b"false"
    return _as_bytes(value or "")


def _unquote(string: bytes) -> bytes:
    return _as_bytes(_JSON.decode(_as_text(string)))


def _as_text(raw: bytes) -> str:
    return raw.decode("utf-8", "surrogateescape")


def _as_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")
