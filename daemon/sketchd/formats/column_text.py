"""A column of keys as text. A number is its decimal spelling, so that it matches the same key on a line."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchd.model.batch import Bytes
from sketchd.model.columns import Texts
from sketchd.native.intrinsics import BLOCK, first_equal, leading_zeros, store_word
from sketchd.native.jit import inline_kernel, kernel

Offsets = NDArray[np.int64]

_EIGHT_DIGITS = np.uint64(10**8)
_ZEROS = np.uint64(int.from_bytes(b"0" * 8))
_MINUS = ord("-")


class Spelled(NamedTuple):
    text: Bytes
    starts: Offsets
    ends: Offsets


def spell_column(values: Texts) -> Spelled:
    if isinstance(values, np.ndarray):
        if values.dtype.kind in "iu":
            signed = values.dtype.kind == "i"
            words = np.require(values, np.int64 if signed else np.uint64, ["C", "A", "W"]).view(np.uint64)
            return Spelled(*_spell_integers(words, signed))
        if values.dtype.kind in "SU" and values.dtype.isnative and values.itemsize:
            units = np.ascontiguousarray(values).view(np.uint8 if values.dtype.kind == "S" else np.uint32)
            if values.dtype.kind == "S" or units.max() < 128:
                text = np.empty(len(units) + BLOCK, np.uint8)
                text[: len(units)], text[len(units) :] = units, 0
                return Spelled(text, *_fixed_width_spans(text, len(values), len(units) // len(values)))
        values = values.tolist()
    try:
        encoded = list(map(str.encode, values))  # type: ignore[arg-type]
    except (TypeError, UnicodeEncodeError):
        encoded = list(map(_encode, values))
    ends = np.cumsum(np.fromiter(map(len, encoded), np.int64, len(encoded)))
    text = np.frombuffer(bytearray().join([*encoded, bytes(BLOCK)]), np.uint8)
    return Spelled(text, np.r_[0, ends[:-1]], ends)


def _encode(value: str | bytes) -> bytes:
    if isinstance(value, bytes):
        return value
    try:
        return value.encode("utf-8", "surrogateescape")  # As the client sends it.
    except UnicodeEncodeError:
        return value.encode("utf-8", "surrogatepass")


@kernel
def _spell_integers(words: NDArray[np.uint64], signed: bool) -> tuple[Bytes, Offsets, Offsets]:
    """All get as many digits as the largest needs, eight at a time. Spans leave out the leading zeros."""
    count, rest, largest, negatives = len(words), np.empty_like(words), np.uint64(0), 0
    for row in range(count):
        negative = signed and np.int64(words[row]) < 0
        rest[row] = np.uint64(0) - words[row] if negative else words[row]
        largest, negatives = max(largest, rest[row]), negatives + int(negative)
    parts = 1 + int(largest >= np.uint64(10**7)) + int(largest >= np.uint64(10**15))  # With room for a sign.
    text, digits = np.empty(8 * parts * count + BLOCK, np.uint8), np.empty_like(words)
    ends = np.arange(1, count + 1) * (8 * parts)
    starts = ends - 1
    for part in range(1, parts + 1):
        for row in range(count if part < parts else 0):
            upper = rest[row] // _EIGHT_DIGITS
            digits[row], rest[row] = rest[row] - upper * _EIGHT_DIGITS, upper
        numbers = digits if part < parts else rest
        for row in range(count):
            numbers[row] = _digit_bytes(numbers[row])
        for row in range(count):
            starts[row] = ends[row] - 8 * part + _zeros_in(numbers[row]) if numbers[row] else starts[row]
        for row in range(count):
            store_word(text, ends[row] - 8 * part, numbers[row] | _ZEROS)
    for row in range(count if negatives else 0):
        # The byte before the span is a spare zero, so it can be written whatever the sign.
        text[np.uint64(starts[row] - 1)] = _MINUS
        starts[row] -= int(np.int64(words[row]) < 0)
    return text, starts, ends


@inline_kernel
def put_digits(text: Bytes, at: int, number: int) -> int:
    """For a number of up to eight digits. Writes a whole word, and returns where the digits end."""
    digits = _digit_bytes(np.uint64(number))
    zeros = min(_zeros_in(digits), 7)
    store_word(text, at, (digits | _ZEROS) >> np.uint64(8 * zeros))
    return at + 8 - zeros


@inline_kernel
def _digit_bytes(number: np.uint64) -> np.uint64:
    """The eight digits, the first in the lowest byte. Each step splits every part in two, all at once."""
    left = np.uint64(np.uint32(number)) * np.uint64(109951163) >> np.uint64(40)  # Divides by 10,000.
    fours = left | (number - left * np.uint64(10_000)) << np.uint64(32)
    left = (fours * np.uint64(10486) >> np.uint64(20)) & np.uint64(0x0000007F0000007F)  # By 100.
    twos = left | (fours - left * np.uint64(100)) << np.uint64(16)
    left = (twos * np.uint64(103) >> np.uint64(10)) & np.uint64(0x000F000F000F000F)  # By 10.
    return left | (twos - left * np.uint64(10)) << np.uint64(8)


@inline_kernel
def _zeros_in(digits: np.uint64) -> int:
    """How many of the lowest bytes are 0."""
    return (64 - leading_zeros(~digits & (digits - np.uint64(1)))) >> 3


@kernel
def _fixed_width_spans(text: Bytes, count: int, width: int) -> tuple[Offsets, Offsets]:
    """numpy pads short strings with zeros."""
    starts, ends, padding, zeros = np.arange(count) * width, np.empty(count, np.int64), 0, 0
    for row in range(count):
        length = offset = first_equal(text, starts[row], 0)
        while offset == BLOCK and length < width:
            offset = first_equal(text, starts[row] + length, 0)
            length += offset
        ends[row] = starts[row] + min(length, width)
        padding += width - min(length, width)
    for at in range(count * width):
        zeros += int(text[at] == 0)
    for row in range(count if zeros != padding else 0):  # Some key has a zero byte of its own.
        ends[row] = starts[row] + width
        while ends[row] > starts[row] and text[ends[row] - 1] == 0:
            ends[row] -= 1
    return starts, ends
