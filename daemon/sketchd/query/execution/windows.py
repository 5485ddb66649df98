"""A window as written, to the span of time or the number of updates that it means now."""

import math
from datetime import date, timedelta

from sketchd.db.panes.calendar import day_of, midnight
from sketchd.db.reader.edges import ALL_TIME, Extent, LastUpdates, TimeSpan
from sketchd.db.reader.version import StreamVersion
from sketchd.model.durations import DAY, HOUR, MINUTE, format_duration
from sketchd.model.messages import SketchdError
from sketchd.query.language.syntax import Calendar, Last, Selector, Sliding


def extent_of(selector: Selector, stream: StreamVersion, now: int, limited: bool = True) -> Extent:
    """If `limited`, refuses a window that reaches past what the stream keeps."""
    window, layout = selector.window, stream.layout
    if window is None:
        return ALL_TIME
    if isinstance(window, Last):
        if limited and window.updates > layout.last:
            remedy = (
                "it is `lean`, and keeps none" if stream.settings.lean else f"raise `last` from {layout.last}"
            )
            message = f"`{stream.name}` does not keep its last {window.updates} updates; {remedy}"
            raise SketchdError("window_too_long", message, selector.position)
        return LastUpdates(window.updates)
    moment = now - window.offset
    end = moment if window.offset else now + 1
    if isinstance(window, Sliding):
        start = moment - window.length
    else:
        first, after = _days_of(window, day_of(moment, layout.zone))
        start, end = midnight(first, layout.zone), min(end, midnight(after, layout.zone))
    if limited and (now - start > layout.horizon or not layout.horizon):
        raise SketchdError(
            "window_too_long",
            f"this window reaches {format_duration(_rounded_up(now - start))} back, but `{stream.name}` "
            f"keeps only {stream.settings.horizon}; raise its `horizon`",
            selector.position,
        )
    return TimeSpan(start, max(start, end))  # A date may still be to come.


def _days_of(window: Calendar, today: date) -> tuple[date, date]:
    """The period's first day, and that of the next."""
    if window.period == "month":
        month = 12 * today.year + today.month - 1 - window.periods_back
        return date(month // 12, month % 12 + 1, 1), date((month + 1) // 12, (month + 1) % 12 + 1, 1)
    if window.period == "week":
        monday = today - timedelta(days=today.weekday(), weeks=window.periods_back)
        return monday, monday + timedelta(weeks=1)
    day = window.day or today - timedelta(days=window.periods_back)
    return day, day + timedelta(days=1)


def _rounded_up(micros: int) -> int:
    unit = HOUR if micros > DAY else MINUTE if micros > HOUR else 1000
    return math.ceil(max(micros, 0) / unit) * unit
