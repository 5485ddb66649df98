"""A window as written, to the span of time or the number of updates that it means now."""

import math
from datetime import date, timedelta

from sketchd.db.panes.calendar import day_of, midnight
from sketchd.db.reader.edges import ALL_TIME, Extent, LastUpdates, TimeSpan
from sketchd.db.reader.version import StreamVersion
from sketchd.model.durations import DAY, HOUR, MINUTE, format_duration, parse_duration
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
            "keeps only {}; raise its `{}`".format(*_limit_of(stream)),
            selector.position,
        )
    return TimeSpan(start, max(start, end))  # A date may still be to come.


def _check_past(selector: Selector, stream: StreamVersion, at: int, present: int) -> None:
    if isinstance(selector.window, Last):
        message = "`[last N]` has no past; ask with a window of time, such as `[5m]`"
        raise SketchdError("unsupported", message, selector.position)
    if at < (oldest := present - stream.layout.kept_for):
        kept = "`{}` keeps {}, by its `{}`".format(stream.name, *_limit_of(stream))
        message = f"{format_time(at)} is too long ago: {kept}, which is back to {format_time(oldest)}"
        if not stream.layout.history and parse_duration(stream.settings.history_length):
            message += "; it has no history, since nothing is stored"
        raise SketchdError("out_of_range", message, selector.position)


def _limit_of(stream: StreamVersion) -> tuple[str, str]:
    """The value and the name of the setting."""
    if stream.layout.history > stream.layout.horizon:
        return stream.settings.history_length, "history"
    return stream.settings.horizon, "horizon"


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
