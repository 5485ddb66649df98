"""Whether a selector reads the live series or their history, and what history lacks of its window."""

from dataclasses import dataclass

import numpy as np

from sketchd.db.labels import LabelIndex
from sketchd.db.reader.edges import ALL_TIME, Extent, TimeSpan
from sketchd.db.reader.parts import parts_of
from sketchd.db.reader.past import PastStream
from sketchd.db.reader.series import SeriesSet
from sketchd.db.reader.version import StreamVersion
from sketchd.model.durations import MINUTE
from sketchd.model.messages import SketchdError
from sketchd.query.execution.scope import Context
from sketchd.query.execution.selection import accepted, matching
from sketchd.query.execution.window_warnings import forgotten
from sketchd.query.language.syntax import Matcher, Selector
from sketchd.sketches.arrays import Integers, Mask
from sketchd.work.pacing import paced


@dataclass(frozen=True)
class _AnyOf:
    alternatives: frozenset[tuple[Matcher, ...]]
    fields: tuple[str, ...]

    def __call__(self, index: LabelIndex, rows: Integers) -> Mask:
        verdicts = [accepted(index, rows, matchers, self.fields) for matchers in self.alternatives]
        return np.asarray(np.any(verdicts, axis=0))


def series_of(
    context: Context, stream: StreamVersion, extents: dict[Selector, Extent], needs_panes: bool
) -> tuple[dict[Selector, SeriesSet], list[str]]:
    """For some selectors of one stream. The warnings say what is missing, so that nothing is `exact`."""
    fields = stream.field_names
    live = {selector: matching(stream.series, selector.matchers, fields) for selector in extents}
    if context.is_past:
        live = {one: series[series.state("first_time") < context.now] for one, series in live.items()}
    spans = {one: span for one, span in extents.items() if isinstance(span, TimeSpan)}
    if not (stream.history and needs_panes):
        return live, []
    needed = {one for one, span in spans.items() if not _reaches(context, stream, live[one], span)}
    chosen = needed | {
        one
        for one, span in spans.items()
        if one not in needed and _fits_steps_better(context, live[one], span)
    }
    if chosen and len(extents) > 1 and stream.series.state("uncertain").any():
        # Windows that share uncertain tuples are told apart only if they are read from the same place.
        if len(spans) < len(extents):
            message = (
                "over uncertain data, `[last N]` cannot be combined with another window of the same series"
            )
            raise SketchdError("unsupported", message, next(iter(extents)).position)
        chosen = set(spans)
    if not chosen:
        return live, []
    wanted = _AnyOf(frozenset(selector.matchers for selector in chosen), fields)
    if (key := (stream.name, wanted)) not in context.pasts:
        context.pasts[key] = PastStream(stream, wanted, context.present or context.now)
    past = context.pasts[key].series_at(context.now + (not context.is_past), {spans[one] for one in chosen})
    holes = [hole for selector in extents if selector in chosen for hole in past.holes(spans[selector])]
    if holes and not needed:
        return live, []
    warnings = [f"the history of `{stream.name}` {hole.describe()}" for hole in holes]
    if warnings and context.kept_only and past.is_blank:
        raise SketchdError("out_of_range", warnings[0])
    return live | {selector: matching(past, selector.matchers, fields) for selector in chosen}, warnings


def is_past_the_horizon(context: Context, stream: StreamVersion, span: TimeSpan) -> bool:
    oldest = span.end if span.is_from_the_start else span.start
    return span != ALL_TIME and oldest < (context.present or context.now) - stream.layout.horizon


def _reaches(context: Context, stream: StreamVersion, series: SeriesSet, span: TimeSpan) -> bool:
    """Whether the live series have all of it."""
    if span.end <= stream.emptied_at:
        return False
    if span.is_from_the_start and not stream.settings.expire_after and series:
        return not any(forgotten(series, span))
    return not (is_past_the_horizon(context, stream, span) or any(forgotten(series, span)))


def _fits_steps_better(context: Context, series: SeriesSet, span: TimeSpan) -> bool:
    if not context.is_past or span.end % MINUTE:
        return False
    if span.is_from_the_start:
        return any(folded.whole.last >= span.end for folded in series.folded)
    parts = (part for folded in paced(series.folded) for part in parts_of(0, folded, span))
    return not span.start % MINUTE and any(part.is_cut for part in parts)
