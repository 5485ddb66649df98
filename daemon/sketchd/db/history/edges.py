"""Where steps begin and end: on each minute, and once they are old on each hour since a local midnight."""

from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np

from sketchd.db.panes.calendar import day_of, midnight
from sketchd.model.durations import DAY, HOUR, MINUTE
from sketchd.sketches.arrays import Integers, sorted_distinct

FINE_FOR = 8 * DAY


def minute_of(time: int) -> int:
    return time - time % MINUTE


def hours_of(times: Integers, zone: ZoneInfo) -> Integers:
    """When the hour of each began."""
    days = {day_of(int(one) * DAY, zone) for one in sorted_distinct(times // DAY)}
    midnights = np.array(sorted({midnight(day + timedelta(later), zone) for day in days for later in (0, 1)}))
    return np.asarray(
        times - (times - midnights[midnights.searchsorted(times, "right") - 1]) % HOUR, np.int64
    )


def starts_of(times: Integers, coarse_until: Integers, zone: ZoneInfo) -> Integers:
    """When the step of each began."""
    starts, old = times - times % MINUTE, np.flatnonzero(times < coarse_until)
    if len(old):
        starts[old] = hours_of(times[old], zone)
    return starts


def fine_since(now: int) -> int:
    """It moves a day at a time, since the hours of a day share a file."""
    return (now - FINE_FOR) // DAY * DAY
