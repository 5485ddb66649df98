"""The warnings that a row's windows deserve, for one row or for a cohort."""

from collections.abc import Iterable

import numpy as np

from sketchd.db.reader.edges import Extent, LastUpdates, TimeSpan
from sketchd.db.reader.parts import Sketches
from sketchd.db.reader.series import SeriesSet
from sketchd.model.durations import format_duration
from sketchd.model.messages import SketchdError
from sketchd.query.execution.cohort import Cohort
from sketchd.query.execution.scope import Context, Scope
from sketchd.query.language.syntax import Last, Selector, Sliding
from sketchd.sketches.arrays import Mask
from sketchd.work.pacing import paced

_NEGATIVE = "some keys of `{}` have a negative count: more was deleted than inserted"
_NOT_FULL = "the window of `{}` is not yet full: it starts before the first update"
_REDUCED = (
    "some sketches of `{}` keep a smaller k, so they err more: "
    "they were reduced to stay within `max_memory`, or made with a lower `k`"
)


def is_warming_up(scope: Scope) -> bool:
    """Whether an `offset` window reaches back before the row's first update."""
    starts = [view.span.start for selector, view in scope.views.items() if _has_offset(selector)]
    return bool(starts) and min(starts) < min(view.first_time for view in scope.views.values())


def are_warming_up(cohort: Cohort) -> Mask | bool:
    starts = [stack.span.start for selector, stack in cohort.stacks.items() if _has_offset(selector)]
    stacks = cohort.stacks.values()
    return bool(starts) and ~np.any(
        [one.any(one.series.state("first_time") <= min(starts)) for one in stacks], 0
    )


def warn_about_windows(scope: Scope, needs_panes: bool = True) -> bool:
    """Returns whether every window still has all of its updates."""
    whole = True
    for selector, view in scope.views.items():
        name, view = selector.stream, view.unfiltered
        if not view.series:
            continue
        if any(folded.incomplete for folded in paced(view.series.folded)):
            scope.warn(
                f"a fault kept some updates of `{name}` out of its sketches, so the figures may be off"
            )
            whole = False
        if selector.window is None and view.series.state("deletions").any() and view.has_negative_counts:
            scope.warn(_NEGATIVE.format(name))
        if needs_panes and any(forgotten(view.series, view.extent)):
            scope.warn(
                f"the window of `{name}` is not yet full: it reaches past what its earlier settings kept"
            )
            whole = False
        elif isinstance(selector.window, Sliding) and view.span.start < view.first_time:
            scope.warn(_NOT_FULL.format(name))
        _warn_if_reduced(scope.context, name, view.series, view.summaries)
        if needs_panes:
            _warn_if_narrow(scope.context, name, view.series, view.span, view.edges)
    return whole


def warn_about_cohort(cohort: Cohort) -> None:
    """Leaves the rows that lack some updates to `warn_about_windows`."""
    for selector, stack in cohort.stacks.items():
        series, name = stack.series, selector.stream
        lacking = np.array([folded.incomplete for folded in series.folded], np.bool_)
        lacking |= np.array(forgotten(series, stack.extent), np.bool_)
        cohort.left_over[stack.owners[series.with_sketches[lacking]]] = True
        if selector.window is None:
            if series.state("deletions").any() and (cohort.signed(selector).high < 0).any():
                cohort.context.warnings[_NEGATIVE.format(name)] = None
        elif isinstance(selector.window, Sliding):
            full = stack.any(series.state("first_time") <= stack.span.start)
            if not full[stack.owners].all():
                cohort.context.warnings[_NOT_FULL.format(name)] = None
        _warn_if_reduced(cohort.context, name, series, (one.summary for one in stack.parts))
        _warn_if_narrow(
            cohort.context, name, series, stack.span, (one.summary for one in stack.parts if one.is_cut)
        )


def _has_offset(selector: Selector) -> bool:
    return bool(selector.window and not isinstance(selector.window, Last) and selector.window.offset)


def _warn_if_reduced(context: Context, name: str, series: SeriesSet, parts: Iterable[Sketches]) -> None:
    """The sketches tell, since they stay small long after a series has its own k back."""
    k = series.k if series.is_live else min(series.k, series.columns.layout.step.k)
    if any(one.plan.k < k and not (one.sample.complete and one.pairs.complete) for one in paced(parts)):
        context.warnings[_REDUCED.format(name)] = None


def _warn_if_narrow(
    context: Context, name: str, series: SeriesSet, span: TimeSpan, edges: Iterable[Sketches]
) -> None:
    if (widest := max((edge.last - edge.first for edge in edges), default=0)) > span.end - span.start:
        width = format_duration(round(widest, -6) or widest)
        text = f"the window of `{name}` is narrower than its panes ({width} there); see `resolution`"
        if not series.is_live:
            text = f"the window of `{name}` is narrower than the steps of its history ({width} there)"
        if context.sharp_only:
            raise SketchdError("too_narrow", text)
        context.warnings[text] = None


def forgotten(series: SeriesSet, extent: Extent) -> list[bool]:
    """For each of those with sketches, whether the window reaches past what it has kept."""
    if isinstance(extent, LastUpdates):
        lacking = series.rows_kept < np.minimum(series.state("updates"), extent.rows)
        return list(lacking[series.with_sketches])
    if extent.is_from_the_start:
        return [extent.end <= folded.forgotten_until for folded in series.folded]
    return [max(extent.start, 0) <= folded.forgotten_until for folded in series.folded]
