"""The JSON spelling: `{"stream": "r1", "key": "192.0.2.7", "delta": 1, "labels": {}, "fields": {}}`.

A step returns a fault and where it stopped, which is never past the line's LF.
"""

import numpy as np

from sketchd.formats.fields import put_name, put_value
from sketchd.formats.lines.parts import JSON_FORM, set_group, set_probability
from sketchd.formats.lines.strings import QUOTE, read_string
from sketchd.formats.text import faults
from sketchd.formats.text.names import Spelling, word_before
from sketchd.formats.text.scan import CR, LF, SPACE, TAB, set_key, set_time
from sketchd.model.batch import MAX_DELTA, Bytes
from sketchd.model.fields import MAX_FIELD_NAME_BYTES, MAX_FIELDS
from sketchd.native.decimals import parse_decimal
from sketchd.native.intrinsics import load_byte
from sketchd.native.jit import inline_kernel, kernel

OPEN_BRACE, CLOSE_BRACE, OPEN_BRACKET, CLOSE_BRACKET, COMMA = b"{}[],"
_COLON, _PLUS, _MINUS, _POINT, _ZERO, _LOWER_E, _UPPER_E = b":+-.0eE"


def _word(text: bytes) -> np.uint64:
    return np.uint64(int.from_bytes(text, "little"))


_MEMBERS = np.array(
    [_word(name) | np.uint64(len(name) << 56) for name in b"stream key delta p t group labels fields".split()]
)
_STREAM, _KEY, _DELTA, _P, _T, _GROUP, _LABELS, _FIELDS = range(len(_MEMBERS))
_TRUE_WORD, _FALSE_WORD, _NULL_WORD = _word(b"true"), _word(b"false"), _word(b"null")
_STRING, _NUMBER, _BOOLEAN, _NULL, _NESTED = range(5)


@kernel
def parse_object(text: Bytes, at: int, record: np.void, cursor: np.void) -> tuple[int, int, Spelling]:
    name = Spelling(JSON_FORM, 0, 0, 0, 0)
    seen, given = 0, 0
    fault, at, more = _open(text, at)
    while more:
        fault, start, member_end = _read_member_name(text, at, cursor["spare"])
        if fault:
            return fault, start, name
        member = _member(text, cursor["spare"], member_end)
        if member < 0 or seen & 1 << member:
            return faults.UNKNOWN_MEMBER if member < 0 else faults.REPEATED_PART, start, name
        seen |= 1 << member
        fault, at, kind, string_end = _read_scalar(text, start, cursor["spare"])
        if not fault and kind != _NULL:
            given |= 1 << member
            if member == _STREAM:
                fault = faults.NONE if kind == _STRING else faults.NO_STREAM
                name = Spelling(JSON_FORM, start, at, name.second_start, name.second_end)
            elif member == _LABELS:
                fault, at = _skip_labels(text, start, cursor["spare"])
                name = Spelling(JSON_FORM, name.start, name.end, start, at)
            elif member == _FIELDS:
                fault, at = _parse_fields(text, start, record, cursor)
            elif kind == _STRING:
                fault = _set_member(record, cursor, member, kind, text, cursor["spare"], string_end)
                cursor["spare"] = string_end
            else:
                fault = _set_member(record, cursor, member, kind, text, start, at)
        if fault:
            return fault, at, name
        fault, at, more = _next_member(text, at)
    at = _skip_space(text, at)
    if fault or load_byte(text, at) != LF:
        return faults.BAD_JSON, at, name
    if not given & 1 << _STREAM:
        return faults.NO_STREAM, at, name
    return faults.NONE if given & 1 << _KEY else faults.NO_KEY_MEMBER, at, name


@inline_kernel
def _set_member(
    record: np.void, cursor: np.void, member: int, kind: int, text: Bytes, start: int, end: int
) -> int:
    if member in (_KEY, _GROUP):
        if kind != _STRING and kind != _NUMBER:
            return faults.NOT_TEXT
        if member == _GROUP:
            return set_group(record, text, start, end, cursor["seed"])
        set_key(record, text, start, end, cursor["seed"])
        return faults.NONE if end > start else faults.EMPTY_KEY
    if kind != _NUMBER:
        return faults.NOT_A_NUMBER
    if member == _P:
        return set_probability(record, text, start, end)
    if member == _T:
        return set_time(record, text, start, end)
    delta = parse_decimal(text, start, end)  # Some encoders write every number as 1.0.
    if not abs(delta) <= MAX_DELTA:
        return faults.HUGE_DELTA
    record["delta"] = int(delta)
    return faults.NONE if delta == int(delta) else faults.FRACTIONAL_DELTA


@kernel
def _skip_labels(text: Bytes, at: int, spare: int) -> tuple[int, int]:
    """Checks the syntax only. Python reads the labels, the first time that it sees them."""
    if load_byte(text, at) != OPEN_BRACE:
        return faults.BAD_LABELS, at
    fault, at, more = _open(text, at)
    while more:
        fault, at, _ = _read_member_name(text, at, spare)
        if fault:
            break
        fault, at, kind, _ = _read_scalar(text, at, spare)
        if fault or kind == _NESTED:
            return fault if fault else faults.BAD_LABELS, at
        fault, at, more = _next_member(text, at)
    return fault, at


@kernel
def _parse_fields(text: Bytes, at: int, record: np.void, cursor: np.void) -> tuple[int, int]:
    if load_byte(text, at) != OPEN_BRACE:
        return faults.BAD_FIELDS, at
    first = field = cursor["spare"]
    fields = 0
    fault, at, more = _open(text, at)
    while more:
        fault, start, into = _read_member_name(text, at, field + 2)
        if fault:
            return fault, start
        fault, at, kind, string_end = _read_scalar(text, start, into)
        if fault or kind == _NESTED:
            return fault if fault else faults.BAD_FIELDS, at
        if kind != _NULL:
            if not 0 < into - (field + 2) <= MAX_FIELD_NAME_BYTES:
                return faults.BAD_FIELD_NAME, at
            start, end = (into, string_end) if kind == _STRING else (start, at)
            put_name(text, field + 2, into, text, field)
            field, fields = put_value(text, start, end, text, field, into), fields + 1
        fault, at, more = _next_member(text, at)
    record["fields_start"], record["fields_length"], cursor["spare"] = first, field - first, field
    return faults.MANY_FIELDS if not fault and fields > MAX_FIELDS else fault, at


@inline_kernel
def _skip_space(text: Bytes, at: int) -> int:
    while load_byte(text, at) == SPACE or load_byte(text, at) == TAB or load_byte(text, at) == CR:
        at += 1
    return at


@inline_kernel
def _open(text: Bytes, at: int) -> tuple[int, int, bool]:
    """Step over an opening brace. Also returns whether a member follows."""
    at = _skip_space(text, at + 1)
    empty = load_byte(text, at) == CLOSE_BRACE
    return faults.NONE, at + empty, not empty


@inline_kernel
def _next_member(text: Bytes, at: int) -> tuple[int, int, bool]:
    at = _skip_space(text, at)
    if load_byte(text, at) == COMMA:
        return faults.NONE, _skip_space(text, at + 1), True
    if load_byte(text, at) == CLOSE_BRACE:
        return faults.NONE, at + 1, False
    return faults.BAD_JSON, at, False


@inline_kernel
def _read_member_name(text: Bytes, at: int, into: int) -> tuple[int, int, int]:
    """Stops at the member's value. Also returns where the name, written at `into`, ends."""
    if load_byte(text, at) != QUOTE:
        return faults.BAD_JSON, at, into
    fault, at, end = read_string(text, at, into)
    at = _skip_space(text, at)
    if fault or load_byte(text, at) != _COLON:
        return fault if fault else faults.BAD_JSON, at, end
    return faults.NONE, _skip_space(text, at + 1), end


@inline_kernel
def _member(text: Bytes, start: int, end: int) -> int:
    if 0 < end - start < 8:
        word = word_before(text, start, end) | np.uint64((end - start) << 56)
        for member in range(len(_MEMBERS)):
            if _MEMBERS[member] == word:
                return member
    return -1


@kernel
def _read_scalar(text: Bytes, at: int, into: int) -> tuple[int, int, int, int]:
    """Also returns the value's kind, and where a string written at `into` ends. Enters nothing nested."""
    byte = load_byte(text, at)
    if byte == QUOTE:
        fault, at, end = read_string(text, at, into)
        return fault, at, _STRING, end
    if byte in (OPEN_BRACE, OPEN_BRACKET):
        return faults.NONE, at, _NESTED, into
    if word_before(text, at, at + 4) == _NULL_WORD:
        return faults.NONE, at + 4, _NULL, into
    if word_before(text, at, at + 4) == _TRUE_WORD:
        return faults.NONE, at + 4, _BOOLEAN, into
    if word_before(text, at, at + 5) == _FALSE_WORD:
        return faults.NONE, at + 5, _BOOLEAN, into
    end = _number_end(text, at)
    return faults.BAD_JSON if end < 0 else faults.NONE, max(at, end), _NUMBER, into


@inline_kernel
def _number_end(text: Bytes, at: int) -> int:
    """Negative if no JSON number starts here."""
    at += load_byte(text, at) == _MINUS
    at = at + 1 if load_byte(text, at) == _ZERO else _digits_end(text, at)
    if at >= 0 and load_byte(text, at) == _POINT:
        at = _digits_end(text, at + 1)
    if at >= 0 and (load_byte(text, at) == _LOWER_E or load_byte(text, at) == _UPPER_E):
        sign = load_byte(text, at + 1)
        at = _digits_end(text, at + 1 + (sign in (_PLUS, _MINUS)))
    return at


@inline_kernel
def _digits_end(text: Bytes, start: int) -> int:
    at = start
    while _ZERO <= load_byte(text, at) <= _ZERO + 9:
        at += 1
    return at if at > start else -1
