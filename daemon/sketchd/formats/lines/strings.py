"""JSON strings. Bytes outside escapes are taken as they are, because a key need not be UTF-8."""

import numpy as np

from sketchd.formats.text import faults
from sketchd.formats.text.scan import LF
from sketchd.model.batch import Bytes
from sketchd.native.intrinsics import load_byte
from sketchd.native.jit import inline_kernel, kernel

QUOTE, BACKSLASH, _LOWER_U = b'"\\u'

_ESCAPES = np.zeros(256, np.uint8)
_ESCAPES[list(b'"\\/bfnrt')] = list(b'"\\/\b\f\n\r\t')
_HEX_DIGITS = np.full(256, -1, np.int64)
_HEX_DIGITS[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]


@kernel
def read_string(text: Bytes, at: int, into: int) -> tuple[int, int, int]:
    """Write out the string whose opening quote is at `at`, starting at `into`.

    Returns a fault, where reading stopped, and where writing did. It never writes more than it reads.
    """
    at += 1
    while load_byte(text, at) != QUOTE:
        byte = load_byte(text, at)
        if byte == LF:
            return faults.OPEN_STRING, at, into
        if byte != BACKSLASH:
            text[np.uint64(into)] = byte
            at, into = at + 1, into + 1
        elif _ESCAPES[load_byte(text, at + 1)]:
            text[into] = _ESCAPES[load_byte(text, at + 1)]
            at, into = at + 2, into + 1
        else:
            code_point = _read_code_point(text, at)
            if code_point < 0:
                return faults.BAD_ESCAPE, at, into
            at, into = at + (12 if code_point > 0xFFFF else 6), _write_utf8(text, into, code_point)
    return faults.NONE, at + 1, into


@inline_kernel
def _read_code_point(text: Bytes, at: int) -> int:
    first = _read_code_unit(text, at)
    if not 0xD800 <= first < 0xE000:
        return first
    second = _read_code_unit(text, at + 6)
    if first >= 0xDC00 or not 0xDC00 <= second < 0xE000:
        return -1
    return 0x10000 + ((first - 0xD800) << 10) + (second - 0xDC00)


@kernel
def _read_code_unit(text: Bytes, at: int) -> int:
    r"""The value of `\uXXXX`, or a negative number."""
    if load_byte(text, at) != BACKSLASH or load_byte(text, at + 1) != _LOWER_U:
        return -1
    unit = 0
    for offset in range(2, 6):
        unit = unit << 4 | int(_HEX_DIGITS[load_byte(text, at + offset)])  # One -1 leaves it negative.
    return unit


@inline_kernel
def _write_utf8(text: Bytes, into: int, code_point: int) -> int:
    if code_point < 0x80:
        text[into] = code_point
        return into + 1
    size = 2 if code_point < 0x800 else 3 if code_point < 0x10000 else 4
    for offset in range(size - 1, 0, -1):
        text[into + offset] = 0x80 | (code_point & 0x3F)
        code_point >>= 6
    text[into] = (0xF00 >> size) & 0xFF | code_point  # As many leading ones as there are bytes.
    return into + size
