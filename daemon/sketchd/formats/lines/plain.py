"""The text spelling: `STREAM[,LABEL=VALUE]... KEY [DELTA] [p=P] [t=SECONDS] [g=GROUP] [FIELD=VALUE]...`.

A step returns a fault and where it stopped, which is never past the line's LF.
"""

import numpy as np

from sketchd.formats.fields import put_name, put_value
from sketchd.formats.lines.parts import TEXT_FORM, set_group, set_probability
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
from sketchd.model.fields import MAX_FIELD_NAME_BYTES, MAX_FIELDS
from sketchd.native.copying import WORD_PAIR
from sketchd.native.intrinsics import (
    BLOCK,
    bits_below,
    copy_two_words,
    first_below,
    first_equal,
    leading_zeros,
    load_byte,
    load_word,
)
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
def _ends_word(text: Bytes, at: int) -> bool:
    return load_byte(text, at) == SPACE or ends_line(text, at) or load_byte(text, at) == TAB


@inline_kernel
def _word_end(text: Bytes, at: int, stop_below: int) -> int:
    """The end of the word, or its first quote if `stop_below` is above a quote."""
    while True:
        offset = first_below(text, at, stop_below)
        at += offset
        if offset < BLOCK:
            if _ends_word(text, at) or load_byte(text, at) == QUOTE:
                return at
            at += 1


@inline_kernel
def _skip_name(text: Bytes, at: int, cursor: np.void) -> tuple[int, int]:
    end = _word_end(text, at, QUOTE + 1)
    if load_byte(text, end) == QUOTE:
        return _skip_name_with_quotes(text, at, cursor["spare"])
    return faults.NONE, end


@kernel
def _skip_name_with_quotes(text: Bytes, at: int, spare: int) -> tuple[int, int]:
    """A quote opens a string only as the first byte of a label's value."""
    in_label_name = False
    while not _ends_word(text, at):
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
        end = _word_end(text, at, SPACE + 1)
        return faults.NONE, end, at, end
    start = cursor["spare"]
    fault, at, end = read_string(text, at, start)
    cursor["spare"] = end
    return fault if fault or _ends_word(text, at) else faults.AFTER_STRING, at, start, end


@inline_kernel
def _parse_options(text: Bytes, at: int, record: np.void, cursor: np.void) -> tuple[int, int]:
    fault, seen = faults.NONE, 0
    first = at = skip_blanks(text, at)
    if not ends_line(text, at) and load_byte(text, at + 1) != _EQUALS:
        fault, at = _parse_delta(text, at, record)
    while not fault:
        at = skip_blanks(text, at)
        if ends_line(text, at):
            break
        if not _is_option(text, at):
            fault, at = _parse_from_field(text, at, record, cursor, seen)
            return faults.BAD_DELTA if fault == faults.STRAY_WORD and at == first else fault, at
        fault, at, seen = _parse_option(text, at, record, cursor, seen)
    return fault, at


@inline_kernel
def _is_option(text: Bytes, at: int) -> bool:
    return load_byte(text, at + 1) == _EQUALS and load_byte(text, at) in (_P, _T, _G)


@inline_kernel
def _parse_option(text: Bytes, at: int, record: np.void, cursor: np.void, seen: int) -> tuple[int, int, int]:
    """`p=`, `t=` or `g=`. `seen` has a bit for each that the line has had."""
    letter = load_byte(text, at)
    if seen & 1 << (letter - _G):
        return faults.REPEATED_PART, at, seen
    if letter == _G:
        fault, at, start, end = _read_value(text, at + 2, cursor)
        set_group(record, text, start, end, cursor["seed"])
    else:
        start, at = at + 2, _word_end(text, at + 2, SPACE + 1)
        fault = (
            set_probability(record, text, start, at) if letter == _P else set_time(record, text, start, at)
        )
    return fault, at, seen | 1 << (letter - _G)


@inline_kernel
def _parse_from_field(text: Bytes, at: int, record: np.void, cursor: np.void, seen: int) -> tuple[int, int]:
    """The rest of the line. It has a loop of its own, so that lines without fields pay nothing."""
    first = end = cursor["spare"]
    fault, fields, quoted_group = faults.NONE, 0, 0
    while not fault and not ends_line(text, at):
        if _is_option(text, at):
            cursor["spare"], start = end, at
            fault, at, seen = _parse_option(text, at, record, cursor, seen)
            quoted_group = start if cursor["spare"] > end else quoted_group
        else:
            start = at
            at, end, fields = _parse_short_fields(text, at, end, fields)
            if at == start:
                fault, at, end = _parse_field(text, at, end)
                fields += 1
        at = skip_blanks(text, at)
    record["fields_start"], record["fields_length"], cursor["spare"] = first, end - first, end
    if quoted_group:  # Fields must be in one piece, so later ones were written over it.
        record["group_start"] = end
        cursor["spare"] = read_string(text, quoted_group + 2, end)[2]
    return faults.MANY_FIELDS if not fault and fields > MAX_FIELDS else fault, at


@inline_kernel
def _parse_short_fields(text: Bytes, at: int, field: int, fields: int) -> tuple[int, int, int]:
    """`_parse_field` for as long as they are bare and short, as most are. Returns its arguments, moved on.

    One search finds the ends of several. With a search for each, which waits for the last, it is 30% slower.
    """
    searched, stops = at, np.uint64(0)
    while True:
        if not stops:
            searched, stops = at, bits_below(text, at, QUOTE + 1)
        lower = stops - np.uint64(1)
        stop, stops = searched + 64 - leading_zeros(~stops & lower), stops & lower
        name, length = first_equal(text, at, _EQUALS), stop - at
        # A name of one letter may be an option.
        if not (1 < name < length <= BLOCK and name <= WORD_PAIR and load_byte(text, stop) in (SPACE, LF)):
            return at, field, fields
        text[np.uint64(field)], text[np.uint64(field + 1)] = name, length - name - 1
        copy_two_words(text, at, text, field + 2)
        copy_two_words(text, at + name + 1, text, field + 2 + name)
        copy_two_words(text, at + name + 1 + WORD_PAIR, text, field + 2 + name + WORD_PAIR)
        at, field, fields = stop + 1, field + length + 1, fields + 1
        if load_byte(text, stop) == LF:
            return stop, field, fields


@inline_kernel
def _parse_field(text: Bytes, at: int, field: int) -> tuple[int, int, int]:
    """Also returns the end of what it wrote at `field`: no more than it read, with the blank before."""
    equals, stop = at + first_equal(text, at, _EQUALS), _word_end(text, at, SPACE + 1)
    while equals < stop and load_byte(text, equals) != _EQUALS:
        equals += first_equal(text, equals, _EQUALS)
    if equals >= stop or equals == at:
        return faults.STRAY_WORD, at, field
    if equals - at > MAX_FIELD_NAME_BYTES:
        return faults.BAD_FIELD_NAME, at, field
    fault, start, end, into = faults.NONE, equals + 1, stop, put_name(text, at, equals, text, field)
    if load_byte(text, start) == QUOTE:
        fault, stop, end = read_string(text, start, into)
        fault, start = fault if fault or _ends_word(text, stop) else faults.AFTER_STRING, into
    return fault, stop, put_value(text, start, end, text, field, into)


@inline_kernel
def _parse_delta(text: Bytes, at: int, record: np.void) -> tuple[int, int]:
    """Stays where it is if the word is no integer, since it may be a field."""
    start, sign = at, load_byte(text, at)
    first = at = at + ((sign == _PLUS) | (sign == _MINUS))
    size = 0
    while _ZERO <= load_byte(text, at) <= _ZERO + 9:
        size = min(size * 10 + load_byte(text, at) - _ZERO, MAX_DELTA + 1)
        at += 1
    if at == first or not _ends_word(text, at):
        return faults.NONE, start
    record["delta"] = -size if sign == _MINUS else size
    return faults.HUGE_DELTA if size > MAX_DELTA else faults.NONE, at
