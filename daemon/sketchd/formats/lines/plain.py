"""The text spelling: `STREAM[,LABEL=VALUE]... KEY [DELTA] [p=P] [t=SECONDS] [g=GROUP]`.

A step returns a fault and where it stopped, which is never past the line's LF.
"""

import numpy as np

from sketchd.formats.lines.fields import TEXT_FORM, set_group, set_probability
from sketchd.formats.lines.strings import QUOTE, read_string
from sketchd.formats.text import faults
from sketchd.formats.text.names import Spelling
from sketchd.formats.text.scan import (
    LF,
    SPACE,
    TAB,
    Scan,
    ends_line,
    set_key,
    set_time,
    skip_blanks,
    start_record,
)
from sketchd.model.batch import MAX_DELTA, Bytes
from sketchd.native.intrinsics import BLOCK, first_below, load_byte, load_word
from sketchd.native.jit import inline_kernel, kernel

_COMMA, _EQUALS, _PLUS, _MINUS, _ZERO, _P, _T, _G = b",=+-0ptg"


@inline_kernel
def parse_text(text: Bytes, at: int, record: np.void, cursor: np.void) -> tuple[int, int, Spelling]:
    fault, name_end = _skip_name(text, at, cursor)
    name = Spelling(TEXT_FORM, at, name_end, 0, 0)
    if fault:
        return fault, name_end, name
    fault, stop = _parse_update(text, skip_blanks(text, name_end), record, cursor)
    return fault, stop, name


@kernel
def parse_run(scan: Scan, name: Spelling, start: int, count: int) -> tuple[int, int]:
    """Parse on while lines are good and start with the name of the latest record, as most do.

    This needs no lookup and few registers. Returns the first line left, and the count of records.
    """
    text, records, cursor = scan.text, scan.records, scan.cursor[0]
    end, length = cursor["end"], name.end + 1 - name.start  # With the blank after it.
    series, line = records[count - 1]["series"], records[count - 1]["line"]
    while start < end and _same_bytes(text, start, name.start, length):
        record, spare = records[np.uint64(count)], cursor["spare"]
        line += 1
        start_record(record, line)
        record["series"] = series
        fault, stop = _parse_update(text, start + length, record, cursor)
        if fault or stop - start > cursor["max_line_bytes"]:
            cursor["spare"] = spare
            break
        start, count = stop + 1 + (load_byte(text, stop) != LF), count + 1
    return start, count


@inline_kernel
def _same_bytes(text: Bytes, first: int, second: int, length: int) -> bool:
    while length > 8:
        if load_word(text, first) != load_word(text, second):
            return False
        first, second, length = first + 8, second + 8, length - 8
    return bool((load_word(text, first) ^ load_word(text, second)) << np.uint64(64 - 8 * length) == 0)


@inline_kernel
def _parse_update(text: Bytes, at: int, record: np.void, cursor: np.void) -> tuple[int, int]:
    """From the key on. Without a fault, it stops at the line's CR or LF."""
    fault, stop, key_start, key_end = _read_value(text, at, cursor)
    if fault:
        return fault, stop
    if key_end == key_start:
        return faults.NO_KEY if stop == at else faults.EMPTY_KEY, stop
    set_key(record, text, key_start, key_end, cursor["seed"])
    if load_byte(text, stop) == LF:
        return faults.NONE, stop
    return _parse_options(text, stop, record, cursor)


@inline_kernel
def _ends_field(text: Bytes, at: int) -> bool:
    return load_byte(text, at) == SPACE or ends_line(text, at) or load_byte(text, at) == TAB


@inline_kernel
def _field_end(text: Bytes, at: int, stop_below: int) -> int:
    """The end of the field, or its first quote if `stop_below` is above a quote."""
    while True:
        offset = first_below(text, at, stop_below)
        at += offset
        if offset < BLOCK:
            if _ends_field(text, at) or load_byte(text, at) == QUOTE:
                return at
            at += 1


@inline_kernel
def _skip_name(text: Bytes, at: int, cursor: np.void) -> tuple[int, int]:
    end = _field_end(text, at, QUOTE + 1)
    if load_byte(text, end) == QUOTE:
        return _skip_name_with_quotes(text, at, cursor["spare"])
    return faults.NONE, end


@kernel
def _skip_name_with_quotes(text: Bytes, at: int, spare: int) -> tuple[int, int]:
    """A quote opens a string only as the first byte of a label's value."""
    in_label_name = False
    while not _ends_field(text, at):
        byte = load_byte(text, at)
        at += 1
        if byte == _COMMA:
            in_label_name = True
        elif byte == _EQUALS and in_label_name:
            in_label_name = False
            if load_byte(text, at) == QUOTE:
                fault, at, _ = read_string(text, at, spare)
                if fault:
                    return fault, at
    return faults.NONE, at


@inline_kernel
def _read_value(text: Bytes, at: int, cursor: np.void) -> tuple[int, int, int, int]:
    """A key or group, bare or quoted. Also returns the span of its bytes."""
    if load_byte(text, at) != QUOTE:
        end = _field_end(text, at, SPACE + 1)
        return faults.NONE, end, at, end
    start = cursor["spare"]
    fault, at, end = read_string(text, at, start)
    cursor["spare"] = end
    return fault if fault or _ends_field(text, at) else faults.AFTER_STRING, at, start, end


@inline_kernel
def _parse_options(text: Bytes, at: int, record: np.void, cursor: np.void) -> tuple[int, int]:
    fault, seen = faults.NONE, 0
    at = skip_blanks(text, at)
    if not ends_line(text, at) and load_byte(text, at + 1) != _EQUALS:
        fault, at = _parse_delta(text, at, record)
    while not fault:
        at = skip_blanks(text, at)
        if ends_line(text, at):
            break
        letter = load_byte(text, at)
        if load_byte(text, at + 1) != _EQUALS or (letter != _P and letter != _T and letter != _G):
            return faults.UNKNOWN_FIELD, at
        if seen & 1 << (letter - _G):
            return faults.REPEATED_FIELD, at
        seen |= 1 << (letter - _G)
        if letter == _G:
            fault, at, start, end = _read_value(text, at + 2, cursor)
            set_group(record, text, start, end, cursor["seed"])
        else:
            start, at = at + 2, _field_end(text, at + 2, SPACE + 1)
            fault = (
                set_probability(record, text, start, at)
                if letter == _P
                else set_time(record, text, start, at)
            )
    return fault, at


@inline_kernel
def _parse_delta(text: Bytes, at: int, record: np.void) -> tuple[int, int]:
    sign = load_byte(text, at)
    first = at = at + ((sign == _PLUS) | (sign == _MINUS))
    size = 0
    while _ZERO <= load_byte(text, at) <= _ZERO + 9:
        size = min(size * 10 + load_byte(text, at) - _ZERO, MAX_DELTA + 1)
        at += 1
    if at == first or not _ends_field(text, at):
        return faults.BAD_DELTA, at
    record["delta"] = -size if sign == _MINUS else size
    return faults.HUGE_DELTA if size > MAX_DELTA else faults.NONE, at
