import pytest
from hypothesis import given, seed
from hypothesis import strategies as st

from sketchd.model.display import format_bytes, format_estimate, format_number, printable
from sketchd.model.messages import UNBOUNDED


@pytest.mark.parametrize(
    ("figures", "shown"),
    [
        ((1520.3, 1471.0, 1571.2), ("1,520", "1,471", "1,572")),
        ((741_928.4, 712_345.0, 771_999.0), ("742,000", "712,000", "772,000")),
        ((0.33341, 0.3101, 0.3577), ("0.333", "0.310", "0.358")),
        ((0.0, 0.0, 2.9), ("0", "0", "3")),
        ((-0.0001, -0.52, 0.52), ("0.00", "-0.52", "0.52")),
        ((12_345.6, 9_000.0, UNBOUNDED), ("12,300", "9,000", "inf")),
        ((1753.0, 1753.0, 1753.0, True), ("1,753", "1,753", "1,753")),
        ((None, None, None), ("n/a", "n/a", "n/a")),
    ],
)
def test_an_estimate_keeps_the_digits_that_its_interval_supports(figures, shown):
    assert format_estimate(*figures) == shown


@seed(1)
@given(st.floats(-1e12, 1e12), st.floats(1e-6, 1e9), st.floats(1e-6, 1e9))
def test_rounding_never_narrows_an_interval(value, below, above):
    low, high = value - below, value + above
    if low < high:
        shown = [float(text.replace(",", "")) for text in format_estimate(value, low, high)]
        assert shown[1] <= low
        assert shown[2] >= high
        assert shown[1] <= shown[0] <= shown[2]


def test_plain_figures():
    assert format_number(0.1 + 0.2) == "0.3"
    assert format_number(2.0**53) == "9,007,199,254,740,992"
    assert [format_bytes(size) for size in (0, 999, 999_600, 32_400_000)] == [
        "0 B",
        "999 B",
        "1 MB",
        "32.4 MB",
    ]


def test_only_harmful_characters_are_escaped():
    assert printable("é 漢\x1b[2J\n\x9b\u202e\udcff") == r"é 漢\x1b[2J\n\x9b\u202e\udcff"
