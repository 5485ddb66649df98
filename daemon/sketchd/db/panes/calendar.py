"""Local days, in microseconds since the epoch."""

import functools
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

from sketchd.model.messages import SketchdError
from sketchd.model.validation import nearest

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def zone_named(name: str, code: str = "bad_settings") -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        hint = nearest(name, available_timezones()) or "write one like UTC or Europe/Amsterdam"
        raise SketchdError(code, f"unknown timezone {name!r}; {hint}") from None


def day_of(micros: int, zone: ZoneInfo) -> date:
    day = (_EPOCH + micros * _MICROSECOND).astimezone(zone).date()
    # Where clocks go back across midnight, the repeated time belongs to the day that had begun.
    following = day + timedelta(days=1)
    return following if midnight(following, zone) <= micros else day


@functools.lru_cache(maxsize=16_384)
def midnight(day: date, zone: ZoneInfo) -> int:
    """When this day starts."""
    return (datetime.combine(day, time(), zone) - _EPOCH) // _MICROSECOND
