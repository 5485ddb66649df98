"""Figures and foreign text as people should read them, on a terminal or a page."""

import json
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from sketchd.model.messages import UNBOUNDED, Row
from sketchd.model.status import Memory

NO_VALUE = "n/a"
_SIGNIFICANT = 10  # Beyond this, sums of floats show their rounding noise.
_is_a_word = re.compile(r'[^\s",]+').fullmatch


class FormattedEstimate(NamedTuple):
    value: str
    low: str
    high: str


def format_row(row: Row) -> FormattedEstimate:
    return format_estimate(row.value, row.low, row.high, row.exact)


def format_estimate(
    value: float | None, low: float | None, high: float | None, exact: bool = False
) -> FormattedEstimate:
    """Round to two digits of the interval's half-width. The bounds round outwards, so they still hold."""
    if value is None or low is None or high is None:
        return FormattedEstimate(NO_VALUE, NO_VALUE, NO_VALUE)
    if exact or low >= high:
        return FormattedEstimate(format_number(value), format_number(low), format_number(high))
    is_open = max(-low, high) >= UNBOUNDED
    spread = (abs(value) / 10 or 1) if is_open else max(high / 2 - low / 2, abs(value) / 10**_SIGNIFICANT)
    places = 1 - math.floor(math.log10(max(spread, 1e-300)))
    if spread >= 1:
        places = min(places, 0)
    return FormattedEstimate(
        _with_places(round(value, places), places),
        _with_places(-_round_up(-low, places), places),
        _with_places(_round_up(high, places), places),
    )


def format_with_error(row: Row, *, signed: bool = False) -> str:
    """Short enough for a sentence. The error is the longer side of the interval."""
    value = format_row(row).value
    if row.value is None or row.low is None or row.high is None:
        return value
    value = f"+{value}" if signed and row.value > 0 else value
    error = max(row.value - row.low, row.high - row.value)
    return f"{value} ±{format_estimate(0, -error, error).high}" if error else value


def format_share(row: Row) -> str:
    if row.value is None or row.low is None or row.high is None:
        return NO_VALUE
    error = math.ceil(100 * min(max(row.value - row.low, row.high - row.value), 1))
    return f"{row.value:z.0%}" + (f" ±{error}" if error else "")


def format_where(where: Mapping[str, str]) -> str:
    """A value is quoted where it could be taken for more than one."""
    values = (one if _is_a_word(one) else json.dumps(one, ensure_ascii=False) for one in where.values())
    return printable(" ".join(map("{}={}".format, where, values)))


def format_number(number: float | None) -> str:
    """A figure that has no interval: whole numbers in full, others without float noise."""
    if number is None:
        return NO_VALUE
    if abs(number) >= 10**_SIGNIFICANT or number == round(number):
        return _with_places(number, 0)
    return f"{number:,.{_SIGNIFICANT}g}"


def format_bytes(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def format_labels(labels: Mapping[str, str]) -> str:
    return ", ".join(f"{printable(name)}={printable(value)}" for name, value in labels.items())


def printable(text: str) -> str:
    """Escape whatever could move a cursor, reorder a line or fail to encode."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _round_up(number: float, places: int) -> float:
    if abs(number) >= UNBOUNDED:
        return number
    nearest = round(number, places)
    return nearest if nearest >= number else round(nearest + 10.0**-places, places)


def _with_places(number: float, places: int) -> str:
    if abs(number) >= UNBOUNDED:
        return "inf" if number > 0 else "-inf"
    if abs(number) >= 1e18 or places > 15:
        return f"{number:z.6g}"
    return f"{number:z,.{max(places, 0)}f}"


def memory_troubles(memory: Memory) -> list[str]:
    """What the memory budget is doing, if anything."""
    troubles = []
    if memory.refusing_updates:
        troubles.append("all updates are refused; drop streams, or raise max_memory")
    elif memory.refusing_series:
        troubles.append("new series are refused near max_memory")
    if memory.reduced:
        names = sorted(memory.reduced, key=lambda name: -memory.reduced[name])
        listed = ", ".join(map(printable, names[:5])) + (", ..." if names[5:] else "")
        troubles.append(f"{sum(memory.reduced.values()):,} series keep a smaller k, in {listed}")
    return troubles
