"""Numbers as the pages write them, with no more digits than their intervals support."""

import math
import re
from functools import lru_cache
from typing import NamedTuple

from msgspec import UNSET

from sketchd.model.display import format_estimate, format_labels, format_number, printable
from sketchd.model.messages import UNBOUNDED, Alert, Event, Row

_SUFFIXES = "kMGTP"
# The margins, as shares of the value, that are written as percentages.
_NARROWEST, _WIDEST = 0.001, 0.3


class Figure(NamedTuple):
    value: str
    margin: str = ""
    """The interval, such as `± 3.1%` or `(0 to 12)`. Empty where nothing was estimated."""

    def __str__(self) -> str:
        return f"{self.value} {self.margin}".strip()


def figure(row: Row | Alert | Event) -> Figure:
    return _figure(row.value, row.low, row.high)


@lru_cache(maxsize=8192)  # A refresh draws nearly the same points as the one before.
def _figure(value: float | None, low: float | None, high: float | None) -> Figure:
    text = format_estimate(value, low, high)
    if value is None or low is None or high is None:
        return Figure(text.value)
    if low == high:
        return Figure(
            text.value if value == round(value) else _to_digits(value, 6 if abs(value) >= 0.1 else 3)
        )
    if high >= UNBOUNDED:
        return Figure(text.value, f"(at least {text.low})" if low > -UNBOUNDED else "(unbounded)")
    if low <= -UNBOUNDED:
        return Figure(text.value, f"(at most {text.high})")
    # The wider side, even of a lopsided interval: a form that changed each second would jump about.
    margin = max(value - low, high - value, abs(value) * _NARROWEST)
    if margin > abs(value) * _WIDEST:
        return Figure(text.value, f"({text.low} to {text.high})")
    rounded = format_estimate(value, value - margin, value + margin).value
    tenths = math.ceil(round(1000 * margin / abs(value), 6))
    percent = tenths / 10 if tenths < 100 else math.ceil(tenths / 10)
    return Figure(re.sub(r"\.0+$", "", rounded), f"± {percent:g}%")


def share(row: Row) -> Figure:
    """A part of a whole, in percent."""
    if row.value is None or row.low is None or row.high is None:
        return Figure("n/a")
    low, high = math.floor(100 * row.low), math.ceil(100 * row.high)
    value = "<1%" if 0 < row.value < 0.005 else f"{row.value:.0%}"
    return Figure(value, "" if row.low == row.high else f"({low} to {high})")


def row_name(row: Row | Alert | Event) -> str:
    """Its key and labels. Empty for the one row of a plain answer."""
    key = "" if row.key is UNSET else "(key not kept)" if row.key is None else printable(row.key)
    return " ".join(filter(None, [key, format_labels(row.labels)]))


def height(row: Row) -> float:
    return -math.inf if row.value is None else row.value


def roughly(value: float) -> str:
    """For rates and the like, which have no interval but never hold still."""
    return _to_digits(value, 3)


def compact(value: float, digits: int = 3) -> str:
    """For an axis or a cell, as `1.5k`."""
    value = float(f"{value:.{digits}g}")
    thousands = int(math.log10(abs(value)) // 3) if value else 0
    if not 0 < thousands <= len(_SUFFIXES):
        return f"{value:g}"
    return f"{value / 1000**thousands:.{digits + 1}g}{_SUFFIXES[thousands - 1]}"


def span(seconds: float) -> str:
    """A length of time in its largest unit and the next."""
    minutes, seconds = divmod(max(round(seconds), 0), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    terms = [(days, "d"), (hours, "h"), (minutes, "min"), (seconds, "s")]
    first = next((place for place, (amount, _) in enumerate(terms) if amount), None)
    if first is None:
        return "0 s"
    return " ".join(f"{amount} {unit}" for amount, unit in terms[first : first + 2] if amount)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _to_digits(value: float, digits: int) -> str:
    return format_number(float(f"{value:.{digits}g}"))
