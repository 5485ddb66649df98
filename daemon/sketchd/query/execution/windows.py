"""A window as written, to the span of time or the number of updates that it means now."""

import math
from datetime import date, timedelta

from sketchd.db.panes.calendar import day_of, midnight
from sketchd.db.reader.edges import ALL_TIME, Extent, LastUpdates, TimeSpan
from sketchd.db.reader.version import StreamVersion
from sketchd.model.durations import DAY, HOUR, MINUTE, format_duration
from sketchd.model.messages import SketchdError
from sketchd.model.times import format_time
from sketchd.query.execution.scope import Context
from sketchd.query.language.syntax import Calendar, Last, Selector, Sliding


def extent_of(selector: Selector, stream: StreamVersion, context: Context, limited: bool = True) -> Extent:
    """If `limited`, refuses a window that reaches past what the stream keeps."""
    window, layout, now = selector.window, stream.layout, context.now
    if context.present is not None:
        _check_past(selector, stream, now, context.present)
    if window is None:
        return TimeSpan(ALL_TIME.start, now) if context.is_past else ALL_TIME
    if isinstance(window, Last):
        if limited and window.updates > layout.last:
            remedy = (
                "it is `lean`, and keeps none" if stream.settings.lean else f"raise `last` from {layout.last}"
            )
            message = f"`{stream.name}` does not keep its last {window.updates} updates; {remedy}"
            raise SketchdError("window_too_long", message, selector.position)
        return LastUpdates(window.updates)
    moment = now - window.offset
    end = moment if window.offset or context.is_past else now + 1
    if isinstance(window, Sliding):
        start = moment - window.length
    else:
        first, after = _days_of(window, day_of(moment, layout.zone))
        start, end = midnight(first, layout.zone), min(end, midnight(after, layout.zone))
    if limited and (now - start > layout.kept_for or not layout.kept_for):
        raise SketchdError(
            "window_too_long",
            f"this window reaches {format_duration(_rounded_up(now - start))} back, but `{stream.name}` "
            f"keeps only {getattr(stream.settings, _limit_of(stream))}; raise its `{_limit_of(stream)}`",
            selector.position,
        )
    return TimeSpan(start, max(start, end))  # A date may still be to come.


def _check_past(selector: Selector, stream: StreamVersion, at: int, present: int) -> None:
    if isinstance(selector.window, Last):
        message = "`[last N]` has no past; ask with a window of time, such as `[5m]`"
        raise SketchdError("unsupported", message, selector.position)
    if at < (oldest := present - stream.layout.kept_for):
        limit = _limit_of(stream)
        kept = f"`{stream.name}` keeps {getattr(stream.settings, limit)}, by its `{limit}`"
        message = f"{format_time(at)} is too long ago: {kept}, which is back to {format_time(oldest)}"
        raise SketchdError("out_of_range", message, selector.position)


def _limit_of(stream: StreamVersion) -> str:
    return "history" if stream.layout.kept_for > stream.layout.horizon else "horizon"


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
