"""Moments and steps, as requests spell them."""

import math
from datetime import UTC, datetime

from sketchd.model.durations import DAY, HOUR, MINUTE, SECOND, parse_duration, to_seconds
from sketchd.model.messages import SketchdError

Time = float | str
"""Unix seconds, or RFC 3339."""
Step = float | str
"""Seconds, or a duration such as 5m."""

_LATEST = 10**11  # Anything later is a time in milliseconds.
_ROUND_STEPS = [
    count * unit
    for unit, counts in ((SECOND, (1, 5, 15)), (MINUTE, (1, 2, 5, 10, 15, 30)), (HOUR, (1, 2, 3, 6, 12)))
    for count in counts
]


def seconds_of(time: Time, name: str) -> float:
    """`name` is what the request calls it."""
    try:
        seconds = float(time)
    except ValueError:
        seconds = _stamp_of(str(time))
    if not 0 <= seconds < _LATEST:
        wanted = "Unix seconds or RFC 3339, such as 2026-03-01T03:00:00Z, from 1970 on"
        raise SketchdError("bad_argument", f"`{name}` must be {wanted}, not {time!r}")
    return seconds


def seconds_of_step(step: Step) -> float:
    try:
        seconds = float(step)
    except ValueError:
        try:
            seconds = to_seconds(parse_duration(str(step)))
        except ValueError as error:
            raise SketchdError("bad_argument", f"`step`: {error}") from None
    if not 0.001 <= seconds < _LATEST:
        raise SketchdError("bad_argument", f"`step` must be a duration of at least 1ms, not {step!r}")
    return seconds


def round_step(least: int) -> int:
    """In microseconds."""
    return next((step for step in _ROUND_STEPS if step >= least), least + -least % DAY)


def format_time(micros: int) -> str:
    return f"{datetime.fromtimestamp(int(to_seconds(max(micros, 0))), UTC):%Y-%m-%d %H:%M:%S} UTC"


def _stamp_of(text: str) -> float:
    """NaN without an offset, since the daemon's zone need not be the asker's."""
    try:
        moment = datetime.fromisoformat(text.upper())
    except ValueError:
        return math.nan
    return moment.timestamp() if moment.tzinfo else math.nan
