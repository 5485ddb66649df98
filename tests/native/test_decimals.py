import math
import random
import re
import struct
from decimal import ROUND_HALF_UP, Decimal, localcontext

import numpy as np
import pytest

from sketchd.native.decimals import NOT_A_NUMBER, TOO_LARGE, parse_decimal, parse_scaled

DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def parsed(text, parser=parse_decimal, *more):
    """Digits on both sides show a read outside the span."""
    return parser(np.frombuffer(bytearray(f"9{text}9".encode()), np.uint8), 1, 1 + len(text), *more)


def random_decimal(rng, most_digits, most_power):
    digits = "".join(rng.choices("0123456789", k=rng.randint(1, most_digits)))
    point = rng.randint(0, len(digits))
    exponent = rng.choice(["", f"e{rng.randint(-most_power, most_power)}"])
    return f"{rng.choice(['', '+', '-'])}{digits[:point]}.{digits[point:]}{exponent}"


@pytest.mark.parametrize(
    "text",
    [
        "0",
        "-0",
        "1.",
        ".5",
        "+21.5",
        "1E3",
        "0e999",
        "1e-999",
        "5e-324",
        "1.7976931348623157e308",
        "0" * 40 + "7",
    ],
)
def test_edge_cases_equal_float(text):
    assert repr(float(parsed(text))) == repr(float(text))


@pytest.mark.parametrize(
    "text", ["nan", "inf", "1_0", "0x1", " 1", "1 ", "1e309", "1.8e308", "1e" + "9" * 30]
)
def test_what_is_not_a_finite_decimal_is_nan(text):
    assert math.isnan(parsed(text))


def test_the_syntax_is_that_of_the_pattern():
    rng = random.Random(1)
    for _ in range(20_000):
        text = "".join(rng.choices("001+-.eE", k=rng.randint(0, 6)))
        valid = bool(DECIMAL.fullmatch(text))
        assert (parsed(text, parse_scaled, 0) != NOT_A_NUMBER) == valid, text
        assert math.isnan(parsed(text)) != (valid and math.isfinite(float(text))), text


def test_short_decimals_are_exact():
    rng = random.Random(2)
    for _ in range(20_000):
        text = random_decimal(rng, 15, 7)
        assert parsed(text) == float(text), text


def test_any_decimal_is_within_one_unit_in_the_last_place():
    rng = random.Random(3)
    texts = [random_decimal(rng, 40, 340) for _ in range(20_000)]
    texts += [repr(struct.unpack("d", rng.randbytes(8))[0]) for _ in range(20_000)]
    for text in texts:
        if math.isfinite(true := float(text)):
            assert abs(parsed(text) - true) <= math.ulp(true), text
        else:
            assert math.isnan(parsed(text)), text


def test_scaling_is_exact():
    rng = random.Random(4)
    for text in ["1700000000.0000005", "1.7e9", *(random_decimal(rng, 25, 25) for _ in range(20_000))]:
        with localcontext(prec=100):
            true = int((Decimal(text) * 10**6).to_integral_value(ROUND_HALF_UP))
        assert parsed(text, parse_scaled, 6) == max(-TOO_LARGE, min(true, TOO_LARGE)), text


def test_no_other_byte_passes_for_one_of_eight_digits():
    for place in range(9):
        for byte in map(chr, range(128)):
            text = "123456789"[:place] + byte + "123456789"[place + 1 :]
            wanted = float(text) if DECIMAL.fullmatch(text) else math.nan
            assert parsed(text) == pytest.approx(
                wanted if wanted < math.inf else math.nan, rel=1e-15, nan_ok=True
            )
