"""Which series each row of a function call reads: one row as a scope, or many at once as a cohort."""

from collections.abc import Collection, Iterable, Iterator

import numpy as np

from sketchd.db.reader.edges import Extent, TimeSpan
from sketchd.db.reader.series import SeriesSet
from sketchd.db.reader.stack import Stack, entries_in
from sketchd.db.reader.tail import runs_of
from sketchd.db.reader.version import StreamVersion, unknown_stream
from sketchd.model.validation import near_names
from sketchd.native.caching import cached_property
from sketchd.query.execution.blindness import Window, warn_of_blind_spots
from sketchd.query.execution.cohort import Cohort
from sketchd.query.execution.coverage import require_covered
from sketchd.query.execution.rows import ONE_ROW, RowNames
from sketchd.query.execution.scope import Context, Scope
from sketchd.query.execution.selection import Groups
from sketchd.query.execution.sources import is_past_the_horizon, series_of
from sketchd.query.execution.windows import extent_of
from sketchd.query.language.syntax import Call, Selector, selectors_in
from sketchd.sketches.arrays import Integers
from sketchd.work.pacing import paced

_LEAST_ROW_ENTRIES = 4  # So that empty rows, too, make a cohort of bounded size.
_NAMES_SHOWN = 5


class Grouping:
    def __init__(
        self, context: Context, call: Call, needs_panes: bool, rows: list[dict[str, str]] | None = None
    ) -> None:
        """Without `needs_panes`, a window may reach past `horizon` or `last`. `rows` replace its own."""
        self._context, self._call = context, call
        self._streams = {selector: self._stream_of(selector) for selector in selectors_in(call)}
        self._extents = {
            selector: extent_of(selector, stream, context, limited=needs_panes)
            for selector, stream in self._streams.items()
        }
        self._series: dict[Selector, SeriesSet] = {}
        self.lacks_updates = False
        """Whether a window may lack some, so that no figure is exact."""
        for stream in dict.fromkeys(self._streams.values()):
            extents = {one: self._extents[one] for one, its in self._streams.items() if its is stream}
            self._check_existence(stream, extents)
            series, warnings = series_of(context, stream, extents, needs_panes)
            self._series |= series
            context.warnings.update(dict.fromkeys(warnings))
            self.lacks_updates |= bool(warnings)
        self._series = {selector: self._series[selector] for selector in self._streams}
        if context.version.blind_spots:
            self.lacks_updates |= warn_of_blind_spots(context, call, self.windows)
        for window in self.windows if context.covered_only else ():
            require_covered(context, window, self._series[window.selector], self.lacks_updates)
        for selector in self._streams:
            self._warn_if_unknown([matcher.label for matcher in selector.matchers], [selector])
        self._warn_if_unknown(call.by, self._streams)
        self.rows = self._own_rows() if rows is None else RowNames.of(rows, call.by)

    @property
    def windows(self) -> list[Window]:
        return [Window(one, stream, self._extents[one]) for one, stream in self._streams.items()]

    def scope_for(self, row: int | None) -> Scope:
        """With no row, every selector is empty."""
        # Nothing that an empty stand-in would warn of is true of the data.
        scope = Scope(self._context.quiet() if row is None else self._context, self._call, self._streams)
        for selector, extent in self._extents.items():
            scope.views[selector] = scope.view_of(self._series_of(selector, row), extent)
        return scope

    def cohorts(self) -> Iterator[tuple[Integers, Cohort]]:
        """Of the rows that are small and certain. For the others, a view of their own is worth its cost."""
        tuning = self._context.version.views.tuning
        if self.rows.size <= tuning.few_rows or not self._call.by:
            return
        sizes, uncertain = np.full(self.rows.size, _LEAST_ROW_ENTRIES), np.zeros(self.rows.size, np.int64)
        for selector, groups in self._groups.items():
            sizes += groups.sums(entries_in(groups.series, self._extents[selector]) + 1)[
                self._places[selector]
            ]
            uncertain += groups.sums(groups.series.state("uncertain"))[self._places[selector]]
        small = np.flatnonzero((sizes <= tuning.cohort_entries // 4) & (uncertain == 0))
        for run in paced(runs_of(sizes[small], tuning.cohort_entries)):
            rows = small[run]
            stacks = {
                selector: Stack(
                    *groups.members(self._places[selector][rows]), len(rows), self._extents[selector]
                )
                for selector, groups in self._groups.items()
            }
            yield rows, Cohort(self._context, stacks, len(rows))

    def _series_of(self, selector: Selector, row: int | None) -> SeriesSet:
        if row is None:
            return self._series[selector][:0]
        if not self._call.by:
            return self._series[selector]
        return self._groups[selector].series_of(self._places[selector][row])

    @cached_property
    def _groups(self) -> dict[Selector, Groups]:
        by_series = {
            series: Groups.of(series, self._call.by) for series in dict.fromkeys(self._series.values())
        }
        return {selector: by_series[series] for selector, series in self._series.items()}

    @cached_property
    def _places(self) -> dict[Selector, Integers]:
        """For each row, its group."""
        return {
            selector: self.rows.places_in(groups.names) for selector, groups in paced(self._groups.items())
        }

    def _own_rows(self) -> RowNames:
        if not self._call.by:
            return ONE_ROW
        rows, *others = sorted((one.names for one in self._groups.values()), key=lambda one: -len(one.ids))
        for names in paced(others):
            # A group that joins rows with more labels needs no row of its own.
            rows = rows.followed_by(names.take(names.unpaired_by(rows.places_in(names))))
        return rows

    def _stream_of(self, selector: Selector) -> StreamVersion:
        version, name = self._context.version, selector.stream
        stream = version.streams.get(name) or version.missing[name]
        if name in version.missing and not stream.has_expired:
            self._note_missing(selector)
        return stream

    def _check_existence(self, stream: StreamVersion, extents: dict[Selector, Extent]) -> None:
        """One that has expired is there only for questions about its past."""
        spans = [one for one in extents.values() if isinstance(one, TimeSpan)]
        is_old = self._context.is_past or any(
            is_past_the_horizon(self._context, stream, one) for one in spans
        )
        if stream.has_expired and not is_old:
            self._note_missing(next(iter(extents)))

    def _note_missing(self, selector: Selector) -> None:
        context, name = self._context, selector.stream
        if not context.missing_ok:
            raise unknown_stream(name, context.version.other_names, selector.position)
        context.warnings[f"the stream `{name}` does not exist, so it counts as empty"] = None

    def _warn_if_unknown(self, names: Iterable[str], selectors: Collection[Selector]) -> None:
        """One stream with the label is enough for `by`, since the others join each of its values."""
        streams = [self._streams[selector] for selector in selectors]
        in_history = [series.index.labels for one in selectors if not (series := self._series[one]).is_live]
        for name in names:
            if any(name in one.label_names for one in streams) or not any(one.series for one in streams):
                continue
            if any(name in labels for labels in in_history):
                continue
            known = sorted({label for one in streams for label in one.label_names})
            near = [f"`{one}`" for one in near_names(name, known, 3)]
            some = [f"`{one}`" for one in known[:_NAMES_SHOWN]] + ["more"] * (len(known) > _NAMES_SHOWN)
            hint = f"the labels are {', '.join(some)}" if known else "there are no labels"
            where = " or ".join(dict.fromkeys(f"`{one.name}`" for one in streams if one.series))
            hint = f"did you mean {' or '.join(near)}?" if near else hint
            self._context.warnings[f"no series of {where} has the label `{name}`; {hint}"] = None
