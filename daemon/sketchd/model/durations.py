"""Durations as people write them, and the microseconds that the engine counts in."""

import re
from fractions import Fraction

SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
FOR_GOOD = 36_500 * DAY

_UNITS = {"w": 7 * DAY, "d": DAY, "h": HOUR, "m": MINUTE, "s": SECOND, "ms": SECOND // 1000}
_TERM = r"([0-9]{1,15}(?:\.[0-9]{1,9})?)(ms|[smhdw])"
_LONGEST = FOR_GOOD


def parse_duration(text: str) -> int:
    """Microseconds in a duration such as `1h30m`. Raises ValueError for any other text."""
    if not re.fullmatch(f"(?:{_TERM})+", text):
        raise ValueError(f"{text!r} is not a duration; write one like 10s, 5m or 1h30m (ms s m h d w)")
    micros = round(sum(Fraction(amount) * _UNITS[unit] for amount, unit in re.findall(_TERM, text)))
    if micros > _LONGEST:
        raise ValueError(f"the duration {text} is longer than 100 years")
    return micros


def format_duration(micros: int) -> str:
    """The inverse of `parse_duration`, to the millisecond."""
    terms = []
    for unit in ("d", "h", "m", "s", "ms"):
        amount, micros = divmod(micros, _UNITS[unit])
        if amount:
            terms.append(f"{amount}{unit}")
    return "".join(terms) or "0s"


def to_micros(seconds: float) -> int:
    return round(seconds * SECOND)


def to_seconds(micros: int) -> float:
    return micros / SECOND
