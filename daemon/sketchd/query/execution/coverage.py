"""Whether an earlier window can stand for what is usual."""

from bisect import bisect_left, bisect_right
from operator import itemgetter

from sketchd.db.blind_spots import Spans
from sketchd.db.reader.edges import ALL_TIME, TimeSpan
from sketchd.db.reader.series import SeriesSet
from sketchd.model.messages import SketchdError
from sketchd.query.execution.blindness import Window
from sketchd.query.execution.scope import Context
from sketchd.query.execution.window_warnings import forgotten
from sketchd.sketches.chunk import Chunk

_MOST_DOWNTIME = 0.1
"""Of a window. A restart of seconds leaves a figure that is as good as any other day's."""


def is_uncovered(error: SketchdError) -> bool:
    """Whether a context that is `covered_only` refused just its own time, so that another may do."""
    return error.code in ("out_of_range", "too_narrow", "window_too_long")


def require_covered(context: Context, window: Window, series: SeriesSet, lacks_updates: bool) -> None:
    _, stream, span = window
    assert isinstance(span, TimeSpan)
    assert context.present is not None
    first = int(stream.series.state("first_time").min(initial=ALL_TIME.end))
    start = min(first, span.end) if span.is_from_the_start else span.start
    is_too_old = not span.is_from_the_start and start < context.present - stream.layout.kept_for
    down = _time_within(context.version.downtime, start, span.end)
    if is_too_old or any(forgotten(series, span)):
        cause = f"`{stream.name}` does not keep that much"
    elif span.end <= first and not _has_updates(series, span):  # Series that have expired may have some.
        cause = f"`{stream.name}` had no update yet"
    elif lacks_updates:
        cause = f"the history of `{stream.name}` lacks some updates there"
    elif down > _MOST_DOWNTIME * (length := span.end - start):
        if down == length and _has_updates(series, span):
            return  # They were sent afterwards.
        cause = "the daemon was not running then"
    else:
        return
    raise SketchdError("out_of_range", cause)


def _time_within(spans: Spans, start: int, end: int) -> int:
    touching = spans[
        bisect_right(spans, start, key=itemgetter(1)) : bisect_left(spans, end, key=itemgetter(0))
    ]
    return sum(min(end, until) - max(start, since) for since, until in touching)


def _has_updates(series: SeriesSet, span: TimeSpan) -> bool:
    return bool(series.parts(span) or len(Chunk(*series.raw(span)).between(*span)))
