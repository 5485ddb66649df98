"""Which series each row of a function call reads: one row as a scope, or many at once as a cohort."""

import functools
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

import numpy as np

from sketchd.db.reader.edges import Extent, TimeSpan
from sketchd.db.reader.records import Records
from sketchd.db.reader.series import SeriesSet
from sketchd.db.reader.stack import Stack, entries_in
from sketchd.db.reader.tail import runs_of
from sketchd.db.reader.version import StreamVersion, unknown_stream
from sketchd.db.reader.view import View
from sketchd.model.validation import near_names
from sketchd.native.caching import cached_property
from sketchd.query.execution.blindness import Window, warn_of_blind_spots
from sketchd.query.execution.cohort import Cohort
from sketchd.query.execution.coverage import require_covered
from sketchd.query.execution.field_cells import SUMS, Cells, cells_of
from sketchd.query.execution.field_use import FieldUse
from sketchd.query.execution.filtered import FilteredView
from sketchd.query.execution.rows import ONE_ROW, RowNames
from sketchd.query.execution.scope import Context, Scope
from sketchd.query.execution.selection import Groups
from sketchd.query.execution.sources import is_past_the_horizon, series_of
from sketchd.query.execution.windows import extent_of
from sketchd.query.language.syntax import Call, Matcher, Selector, selectors_in
from sketchd.sketches.arrays import Floats, Integers
from sketchd.work.pacing import paced

_LEAST_ROW_ENTRIES = 4  # So that empty rows, too, make a cohort of bounded size.
_NAMES_SHOWN = 5
_LEAST_RISK = 1e-12


class Grouping:
    def __init__(self, context: Context, call: Call, needs_panes: bool, rows: RowNames | None = None) -> None:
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
        self.fields: dict[Selector, FieldUse] = {}
        """Of the selectors that need any."""
        for selector, stream in self._streams.items():
            if use := FieldUse.of(call, selector, stream, self._series[selector]):
                self.fields[selector], warnings = use, use.gaps_in(stream, self._extents[selector])
                context.warnings.update(dict.fromkeys(warnings))
                self.lacks_updates |= bool(warnings)
        self._records: dict[tuple[SeriesSet, Extent], Records] = {}
        if context.version.blind_spots:
            self.lacks_updates |= warn_of_blind_spots(context, call, self.windows)
        for window in self.windows if context.covered_only else ():
            require_covered(context, window, self._series[window.selector], self.lacks_updates)
        for selector, stream in self._streams.items():
            names = (matcher.label for matcher in selector.matchers)
            self._warn_if_unknown([one for one in names if one not in stream.field_names], [selector])
        self._warn_if_unknown(call.by, self._streams)
        self.rows = self._own_rows() if rows is None else rows
        self._has_picked_rows = rows is None and any(use.by for use in self.fields.values())

    @property
    def windows(self) -> list[Window]:
        return [Window(one, stream, self._extents[one]) for one, stream in self._streams.items()]

    def scope_for(self, row: int | None) -> Scope:
        """With no row, every selector is empty."""
        # Nothing that an empty stand-in would warn of is true of the data.
        scope = Scope(
            self._context.quiet() if row is None else self._context_for(row), self._call, self._streams
        )
        for selector, extent in self._extents.items():
            scope.views[selector] = scope.view_of(self._series_of(selector, row), extent)
        for selector, use in self.fields.items() if row is not None else ():
            values = (Matcher(name, False, str(self.rows.texts[name][row])) for name in use.by)
            view, matchers = scope.views[selector], (*use.matchers, *values)
            scope.views[selector] = FilteredView(view, self._records_of(view), matchers, scope.confidence)
        return scope

    def field_sums(self) -> tuple[Cells, RowNames, Scope] | None:
        """If the call is a sum over one selector: all its rows, its groups, and a scope of them all."""
        call, selector = self._call, self._call.arguments[0]
        if not (call.by and call.name in SUMS and selector in self.fields):
            return None
        if self._series[selector].state("uncertain").any():
            return None
        scope = Scope(self._context, call, self._streams)
        scope.views[selector] = scope.view_of(self._series[selector], self._extents[selector])
        return self._cells[selector], self._groups[selector].names, scope

    def cohorts(self) -> Iterator[tuple[Integers, Cohort]]:
        """Of the rows that are small and certain. For the others, a view of their own is worth its cost."""
        tuning = self._context.version.views.tuning
        if self.rows.size <= tuning.few_rows or not self._call.by or self.fields:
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

    def _context_for(self, row: int) -> Context:
        """A row that is there because a sample showed it shares its risk with its rivals."""
        context = self._context
        if not self._has_picked_rows:
            return context
        risk = max((1 - context.confidence) / float(self._rivals[row]), _LEAST_RISK)
        return replace(context, confidence=max(context.confidence, 1 - risk))

    @cached_property
    def _rivals(self) -> Floats:
        picked = (cells for one, cells in self._cells.items() if self.fields[one].by)
        return np.asarray(
            np.max([np.append(one.rivals(), 1)[self.rows.places_in(one.names)] for one in picked], 0)
        )

    def _series_of(self, selector: Selector, row: int | None) -> SeriesSet:
        if row is None:
            return self._series[selector][:0]
        if not self._call.by:
            return self._series[selector]
        return self._groups[selector].series_of(self._places[selector][row])

    @cached_property
    def _groups(self) -> dict[Selector, Groups]:
        """By labels alone."""
        groups_of, groups = functools.cache(Groups.of), {}
        for selector, series in self._series.items():
            fields = self.fields[selector].by if selector in self.fields else ()
            groups[selector] = groups_of(series, tuple(name for name in self._call.by if name not in fields))
        return groups

    @cached_property
    def _cells(self) -> dict[Selector, Cells]:
        call = self._call
        return {
            one: cells_of(
                self._context,
                call.name if one in call.arguments else "",
                self._groups[one],
                self._extents[one],
                use,
            )
            for one, use in self.fields.items()
            if use.by or (call.name in SUMS and one in call.arguments)
        }

    def _records_of(self, view: View) -> Records:
        if (key := (view.series, view.extent)) not in self._records:
            if len(self._records) >= len(self.fields):  # Rows come group by group.
                del self._records[next(iter(self._records))]
            self._records[key] = Records(view.series, np.zeros(len(view.series), np.int64), 1, view.extent)
        return self._records[key]

    @cached_property
    def _places(self) -> dict[Selector, Integers]:
        """For each row, its group."""
        return {
            selector: self.rows.places_in(groups.names) for selector, groups in paced(self._groups.items())
        }

    def _own_rows(self) -> RowNames:
        if not self._call.by:
            return ONE_ROW
        named = ((self._cells.get(selector) or groups).names for selector, groups in self._groups.items())
        rows, *others = sorted(named, key=lambda one: -len(one.ids))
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
        has_fields = any(one.settings.fields for one in streams)
        for name in names:
            if any(name in one.label_names for one in streams) or not any(one.series for one in streams):
                continue
            if any(name in labels for labels in (*in_history, *(one.settings.fields for one in streams))):
                continue
            known = sorted({label for one in streams for label in (*one.label_names, *one.settings.fields)})
            near = [f"`{one}`" for one in near_names(name, known, 3)]
            some = [f"`{one}`" for one in known[:_NAMES_SHOWN]] + ["more"] * (len(known) > _NAMES_SHOWN)
            kind, kinds = ("label or field", "labels and fields") if has_fields else ("label", "labels")
            hint = f"the {kinds} are {', '.join(some)}" if known else "there are no labels"
            where = " or ".join(dict.fromkeys(f"`{one.name}`" for one in streams if one.series))
            hint = f"did you mean {' or '.join(near)}?" if near else hint
            self._context.warnings[f"no series of {where} has the {kind} `{name}`; {hint}"] = None
