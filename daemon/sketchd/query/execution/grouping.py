"""Which series each row of a function call reads, and the warnings that their windows deserve."""

from collections import defaultdict
from dataclasses import dataclass

from sketchd.db.reader.edges import ALL_TIME, Extent
from sketchd.db.reader.version import SeriesVersion, StreamVersion, unknown_stream
from sketchd.db.reader.view import View
from sketchd.model.batch import Labels
from sketchd.model.durations import format_duration
from sketchd.query.execution.scope import Context, Scope
from sketchd.query.execution.windows import extent_of
from sketchd.query.language.syntax import Call, Last, Selector, Sliding, selectors_in
from sketchd.sketches import weights
from sketchd.work.pacing import paced


@dataclass(frozen=True)
class _Selection:
    stream: StreamVersion
    extent: Extent
    groups: dict[Labels, list[SeriesVersion]]
    carried: frozenset[str]
    """The labels of `by` that some of its series have. It joins every value of the others."""


class Grouping:
    def __init__(self, context: Context, call: Call, needs_panes: bool = True) -> None:
        """Without `needs_panes`, a window may reach past `horizon` or `last`."""
        self._context, self._call, self._needs_panes = context, call, needs_panes
        self._selections = {selector: self._select(selector) for selector in selectors_in(call)}
        self.carried = frozenset().union(*(selection.carried for selection in self._selections.values()))

    def rows(self) -> list[Labels]:
        if not self._call.by:
            return [()]
        selections = self._selections.values()
        rows: set[Labels] = set()
        for selection in sorted(selections, key=lambda selection: -len(selection.carried)):
            # A group that joins rows with more labels needs no row of its own.
            joined = {project(row, selection.carried) for row in paced(rows)}
            rows |= selection.groups.keys() - joined
        return sorted(rows)

    def scope_for(self, row: Labels | None) -> Scope:
        """With no row, every selector is empty."""
        # Nothing that an empty stand-in would warn of is true of the data.
        context = self._context.quiet() if row is None else self._context
        streams = {selector: selection.stream for selector, selection in self._selections.items()}
        scope = Scope(context, self._call, streams)
        for selector, selection in self._selections.items():
            series = [] if row is None else selection.groups.get(project(row, selection.carried), [])
            scope.views[selector] = scope.view_of(series, selection.extent)
        return scope

    def _select(self, selector: Selector) -> _Selection:
        context, by = self._context, frozenset(self._call.by)
        version, name = context.version, selector.stream
        if name in version.missing:
            if not context.missing_ok:
                raise unknown_stream(name, version.other_names, selector.position)
            context.warnings[f"the stream `{name}` does not exist, so it counts as empty"] = None
        stream = version.streams.get(name) or version.missing[name]
        groups = defaultdict(list)
        for labels, series in paced(stream.series.items()):
            if not selector.matchers or all(
                matcher.accepts(dict(labels).get(matcher.label, "")) for matcher in selector.matchers
            ):
                groups[project(labels, by)].append(series)
        carried = frozenset(name for labels in groups for name, _ in labels)
        extent = extent_of(selector, stream, context.now, limited=self._needs_panes)
        return _Selection(stream, extent, dict(groups), carried)


def project(labels: Labels, names: frozenset[str]) -> Labels:
    return tuple(label for label in labels if label[0] in names) if names else ()


def is_warming_up(scope: Scope) -> bool:
    """Whether an `offset` window reaches back before the row's first update."""
    starts = [
        view.span.start
        for selector, view in scope.views.items()
        if selector.window and not isinstance(selector.window, Last) and selector.window.offset
    ]
    return bool(starts) and min(starts) < min(view.first_time for view in scope.views.values())


def warn_about_windows(scope: Scope, needs_panes: bool = True) -> bool:
    """Returns whether every window still has all of its updates."""
    whole = True
    for selector, view in scope.views.items():
        name = selector.stream
        if not view.series:
            continue
        if any(series.folded.incomplete for series in paced(view.series)):
            scope.warn(
                f"a fault kept some updates of `{name}` out of its sketches, so the figures may be off"
            )
            whole = False
        if view.extent == ALL_TIME:
            if _has_negative_counts(view):
                scope.warn(f"some keys of `{name}` have a negative count: more was deleted than inserted")
        elif needs_panes and _was_forgotten(view):
            scope.warn(
                f"the window of `{name}` is not yet full: it reaches past what its earlier settings kept"
            )
            whole = False
        elif isinstance(selector.window, Sliding) and view.span.start < view.first_time:
            scope.warn(f"the window of `{name}` is not yet full: it starts before the first update")
        widest = max((edge.last - edge.first for edge in view.edges), default=0)
        if needs_panes and widest > view.span.end - view.span.start:
            width = format_duration(round(widest, -6) or widest)
            scope.warn(f"the window of `{name}` is narrower than its panes ({width} there); see `resolution`")
    return whole


def _was_forgotten(view: View) -> bool:
    if view.span != ALL_TIME:
        return any(max(view.span.start, 0) <= series.folded.forgotten_until for series in view.series)
    return any(series.rows_kept < min(view.extent[0], series.state.updates) for series in paced(view.series))


def _has_negative_counts(view: View) -> bool:
    if not view.has_deletions:
        return False
    if "negative" not in view.memo:
        # Too many retractions show as a negative LOG_ABSENCE.
        fields = view.presence_sample.table.sums[:, : weights.LOG_ABSENCE + 1]
        view.memo["negative"] = bool((fields < -1e-9).any() or view.totals.mid[weights.CERTAIN, 0] < 0)
    return bool(view.memo["negative"])
