"""Decimal numbers in kernels, where `float()` does not exist.

The syntax is strict: an optional sign, digits with an optional point, and an optional exponent.
`nan`, `inf`, `1_0`, hexadecimal and surrounding spaces are not numbers.
"""

import math
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from sketchd.native.intrinsics import load_byte, load_word
from sketchd.native.jit import borrowing_kernel, inline_kernel, kernel

TOO_LARGE = 10**18
"""Where `parse_scaled` stops counting."""
NOT_A_NUMBER = -(1 << 63)

_PLUS, _MINUS, _POINT, _ZERO, _LOWER_E, _UPPER_E = b"+-.0eE"
_TEN = np.uint64(10)
_HALF = np.uint64(32)
_LOW_HALF = np.uint64(0xFFFFFFFF)
_EVERY_BYTE = np.uint64(0x0101010101010101)
_FULL = np.uint64(10**18)  # One more digit might not fit 64 bits.
_WHOLE_POWERS = np.array([10**power for power in range(20)], np.uint64)
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
_LEAST_POWER, _GREATEST_POWER = -343, 308  # Past these, any 19 digits give zero or infinity.


def _binary_power(power: int) -> tuple[int, int]:
    """The leading 64 bits of 10^power, and the power of two that scales them."""
    shift = math.floor(power * math.log2(10)) - 63
    return int(Fraction(10) ** power / Fraction(2) ** shift), shift


_POWERS = [_binary_power(power) for power in range(_LEAST_POWER, _GREATEST_POWER + 1)]
_POWER_BITS = np.array([bits for bits, _ in _POWERS], np.uint64)
_POWER_SHIFTS = np.array([shift for _, shift in _POWERS], np.int32)


@inline_kernel
def parse_decimal(text: NDArray[np.uint8], start: int, end: int) -> float:
    """The value of `text[start:end]`, or NaN if that is not a finite decimal.

    Equal to `float()` for up to 15 digits scaled by at most 10^22 either way, and otherwise at
    most one unit in the last place from it.
    """
    sign, digits, power = _scan(text, start, end)
    if sign == 0:
        return math.nan
    if digits <= np.uint64(1 << 53) and abs(power) < len(_EXACT_POWERS):
        # Both operands are exact, so the one rounding is the right one (Clinger, 1990).
        if power < 0:
            return sign * float(digits) / float(_EXACT_POWERS[-power])
        return sign * float(digits) * float(_EXACT_POWERS[power])
    return sign * _nearest_float(digits, power)


@borrowing_kernel
def parse_scaled(text: NDArray[np.uint8], start: int, end: int, places: int) -> int:
    """The decimal times 10^places, rounded half away from zero and held within ±TOO_LARGE.

    No float is involved, so seconds become microseconds exactly. NOT_A_NUMBER for other text.
    """
    sign, digits, power = _scan(text, start, end)
    power += places
    if sign == 0:
        return NOT_A_NUMBER
    if digits == 0 or power <= -len(_WHOLE_POWERS):
        return 0
    if power < 0:
        digits = (digits // _WHOLE_POWERS[-power - 1] + np.uint64(5)) // _TEN
    elif power > 18 or digits >= _WHOLE_POWERS[18 - power]:
        return sign * TOO_LARGE
    else:
        digits *= _WHOLE_POWERS[power]
    return sign * np.int64(digits).item()


@inline_kernel
def _scan(text: NDArray[np.uint8], at: int, end: int) -> tuple[int, np.uint64, int]:
    """The sign (0 for bad syntax), the first 19 significant digits, and their power of ten."""
    sign, at = _scan_sign(text, at, end)
    digits, power, first, point = np.uint64(0), 0, at, -1
    if at + 8 <= end and _all_digits(load_word(text, at)):  # As every time starts.
        digits, at = _value_of(load_word(text, at)), at + 8
    while at < end:
        byte = load_byte(text, at)
        if _ZERO <= byte <= _ZERO + 9:
            if digits < _FULL:
                digits = digits * _TEN + np.uint64(byte - _ZERO)
            else:
                power += 1
        elif byte == _POINT and point < 0:
            point = at
        else:
            break
        at += 1
    if point >= 0:
        power -= at - point - 1
        first += 1
    if at == first:
        return 0, digits, 0
    if at < end:
        exponent = _scan_exponent(text, at, end)
        if exponent == NOT_A_NUMBER:
            return 0, digits, 0
        power += exponent
    return sign, digits, power


@inline_kernel
def _all_digits(word: np.uint64) -> bool:
    """A digit is 0x3_, and still is after adding 6."""
    high, threes = _EVERY_BYTE * np.uint64(0xF0), _EVERY_BYTE * np.uint64(0x30)
    return bool(word & high == threes and (word + _EVERY_BYTE * np.uint64(6)) & high == threes)


@inline_kernel
def _value_of(word: np.uint64) -> np.uint64:
    """Eight digits, the first in the lowest byte. Each step joins every two neighbours, all at once."""
    ones = word & _EVERY_BYTE * np.uint64(0x0F)
    twos = (ones * _TEN + (ones >> np.uint64(8))) & np.uint64(0x00FF00FF00FF00FF)
    fours = (twos * np.uint64(100) + (twos >> np.uint64(16))) & np.uint64(0x0000FFFF0000FFFF)
    return (fours * np.uint64(10_000) + (fours >> _HALF)) & _LOW_HALF


@inline_kernel
def _scan_sign(text: NDArray[np.uint8], at: int, end: int) -> tuple[int, int]:
    byte = load_byte(text, at) if at < end else 0
    if byte == _MINUS:
        return -1, at + 1
    return 1, at + 1 if byte == _PLUS else at


@kernel
def _scan_exponent(text: NDArray[np.uint8], at: int, end: int) -> int:
    if load_byte(text, at) != _LOWER_E and load_byte(text, at) != _UPPER_E:
        return NOT_A_NUMBER
    sign, first = _scan_sign(text, at + 1, end)
    exponent = 0
    for at in range(first, end):
        digit = load_byte(text, at) - _ZERO
        if not 0 <= digit <= 9:
            return NOT_A_NUMBER
        exponent = min(exponent * 10 + digit, 1 << 40)
    return sign * exponent if first < end else NOT_A_NUMBER


@kernel
def _nearest_float(digits: np.uint64, power: int) -> float:
    """Multiplies in 64 bits, which leaves the error some 200 times smaller than a float's last place."""
    if digits == 0 or power < _LEAST_POWER:
        return 0.0
    if power > _GREATEST_POWER:
        return math.nan
    shift = 64 + np.int64(_POWER_SHIFTS[power - _LEAST_POWER]).item()
    while digits < np.uint64(1 << 63):
        digits <<= np.uint64(1)
        shift -= 1
    bits = _POWER_BITS[power - _LEAST_POWER]
    upper, lower = digits >> _HALF, digits & _LOW_HALF
    product = (
        upper * (bits >> _HALF) + (upper * (bits & _LOW_HALF) >> _HALF) + (lower * (bits >> _HALF) >> _HALF)
    )
    fraction, exponent = math.frexp(float(product))
    return math.ldexp(fraction, exponent + shift) if exponent + shift <= 1024 else math.nan
