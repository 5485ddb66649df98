"""Compares a selector's window with earlier ones. Each part is worked out when it is first asked for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sketchd.db.reader.records import Records
from sketchd.model.durations import DAY, MINUTE, format_duration, to_seconds
from sketchd.model.messages import Cause, Explanation, Measure, Row, SketchdError
from sketchd.native.caching import cached_property
from sketchd.query.execution.calls import table_of
from sketchd.query.execution.coverage import is_uncovered
from sketchd.query.execution.earlier import earlier_contexts
from sketchd.query.execution.evaluate import rows_of
from sketchd.query.execution.grouping import Grouping
from sketchd.query.execution.rows import ONE_ROW
from sketchd.query.execution.scope import Context
from sketchd.query.execution.tables import EXACT, HIGH, LOW, MISSING, VALUE, ResultTable, calculate, paired
from sketchd.query.explaining.causes import LEAST_SPREADS, Sampled, causes_of
from sketchd.query.explaining.onset import onset_of, slice_for
from sketchd.query.language.spelling import text_of
from sketchd.query.language.syntax import Call, Matcher, Selector, SetChain, Sliding
from sketchd.query.statistics.estimate import Estimate
from sketchd.query.statistics.usual import FEWEST_WINDOWS, median, spread
from sketchd.sketches.arrays import Floats
from sketchd.work.pacing import on_a_thread_if_long, paced

_DAYS = 7
_RECENT_WINDOWS, _RECENT_PERIOD = 6, 10 * MINUTE
_RECORDS_NOW, _RECORDS_THEN = 1 << 15, 1 << 14
_KEYS, _RIVAL_KEYS = 10, 100
_UNKNOWN = np.array([Estimate.missing(exact=False)], np.float64)


class _Window(NamedTuple):
    context: Context
    selector: Selector

    def table(self, function: str, *arguments: object) -> ResultTable:
        return table_of(self.context, Call(function, arguments or (self.selector,), 0), all_returned=False)

    def narrowed(self, where: dict[str, str]) -> "_Window":
        return _Window(self.context, narrowed(self.selector, where))

    def sliced(self, length: int, offset: int = 0) -> "_Window":
        window = Sliding(length, window_of(self.selector).offset + offset)
        return _Window(self.context.quiet(), replace(self.selector, window=window))

    def share(self, where: dict[str, str], measure: Measure) -> Floats:
        part = self.narrowed(where)
        if measure == "distinct":
            return self.table("jaccard", part.selector, self.selector).cells
        cells = calculate("/", part.table("count").cells, self.table("count").cells)
        cells[:, : HIGH + 1] = np.where(
            cells[:, [EXACT]], cells[:, : HIGH + 1], cells[:, : HIGH + 1].clip(0, 1)
        )
        return cells

    def records(self, most: int) -> tuple[Records, tuple[Matcher, ...]]:
        """With the matchers that they have yet to pass."""
        grouping = Grouping(self.context, Call("count", (self.selector,), 0), needs_panes=True)
        view, use = grouping.scope_for(0).views[self.selector], grouping.fields.get(self.selector)
        owners = np.zeros(len(view.series), np.int64)
        return Records(view.series, owners, 1, view.extent, most), use.matchers if use else ()

    def sampled(self, most: int, measure: Measure) -> Sampled:
        found = on_a_thread_if_long(lambda: [Sampled(*self.records(most), of_keys=measure == "distinct")])
        self.context.cost.found_rows(len(found[0].rows))
        return found[0]


class Explainer:
    def __init__(
        self, context: Context, selector: Selector, against: Selector | None, measure: Measure
    ) -> None:
        self._context, self._now, self._against = context, _Window(context, selector), against
        self._length, self.measure = window_of(selector).length, measure
        self._stream = (context.version.streams | context.version.missing)[selector.stream]

    def explanation(self) -> Explanation:
        (distinct, usual_distinct), (count, usual_count) = self.figures("distinct"), self.figures("count")
        return Explanation(
            query=text_of(self._now.selector),
            time=to_seconds(self._context.now),
            measure=self.measure,
            onset=self.onset,
            distinct=distinct,
            usual_distinct=usual_distinct,
            count=count,
            usual_count=usual_count,
            causes=self.causes,
            new_keys=self.new_keys,
            keys=self.keys,
            warnings=[*self._context.warnings | dict.fromkeys(self._context.version.warnings)],
        )

    def figures(self, measure: Measure) -> tuple[Row, Row]:
        """Now, and usually."""
        now = self._now.table(measure).cells
        return self._row(now), self._row(_median([one.table(measure).cells for one in paced(self._earlier)]))

    def field_with(self, value: str) -> str | None:
        """The one that has it most often. Records have no group, but a field may repeat it."""
        values, fields = self._now.sampled(_RECORDS_NOW, "distinct").values, self._stream.settings.fields
        rows = {name: len(values.passing([Matcher(name, False, value)])) for name in fields}
        return max(rows, key=rows.__getitem__) if any(rows.values()) else None

    @cached_property
    def causes(self) -> list[Cause]:
        if not self._earlier:
            return []
        now = self._now.sampled(_RECORDS_NOW, self.measure)
        earlier = [one.sampled(_RECORDS_THEN, self.measure) for one in paced(self._earlier)]
        names = [*self._stream.settings.fields * (not self._stream.settings.lean), *sorted(now.values.labels)]
        if not names:
            self._warn(f"`{self._stream.name}` has no fields and no labels, so it can have no causes")
        given = {one.label for one in self._now.selector.matchers if not (one.negated or one.is_pattern)}
        names = [name for name in dict.fromkeys(names) if name not in given]
        found = causes_of(now, earlier, names, self.measure == "distinct")
        return [self._cause(where) for where in found]

    @cached_property
    def onset(self) -> float | None:
        """Of the first cause, or else of the whole rise."""
        if not (self.causes or self._has_risen()):
            return None
        where, width = self.causes[0].where if self.causes else {}, slice_for(self._length)
        usual = _median(
            [one.narrowed(where).sliced(width).table(self.measure).cells for one in self._earlier]
        )
        now, end = self._now.narrowed(where), self._context.now - window_of(self._now.selector).offset

        def figure_until(time: int) -> float:
            try:
                return float(now.sliced(width, max(end - time, 0)).table(self.measure).cells[0, VALUE])
            except SketchdError as error:
                if error.code != "window_too_long":
                    raise
                return np.inf  # It was high for as long as is known.

        found = onset_of(figure_until, float(usual[0, VALUE]), end - self._length, end)
        return None if found is None else to_seconds(found)

    @cached_property
    def new_keys(self) -> Row:
        """The day ends where the rise began, or else the window. Fields do not narrow it."""
        selector, stream = self._now.selector, self._stream
        offset = window_of(selector).offset + self._length
        if self.onset is not None:
            offset = max(offset, self._context.now - round(self.onset * 1e6))
        offset += (self._context.now - offset) % MINUTE * (offset >= 2 * MINUTE)
        age = (self._context.present or self._context.now) - self._context.now
        if (length := min(DAY, stream.layout.kept_for - age - offset)) <= 0:
            return self._row(_UNKNOWN)
        if length < DAY:
            kept = format_duration(length - length % MINUTE or length)
            self._warn(f"`{stream.name}` keeps under a day, so keys are new if the {kept} before lack them")
        labels = tuple(one for one in selector.matchers if one.label in stream.label_names)
        before = replace(selector, matchers=labels, window=Sliding(length, offset))
        now = _Window(self._context.quiet(), selector)
        try:
            share = now.table("jaccard", SetChain(selector, (("-", before),)), selector)
        except SketchdError as error:
            if error.code != "unsupported":
                raise
            self._warn(f"which keys are new is not known: {error}")
            return self._row(_UNKNOWN)
        for text in now.context.warnings:
            self._warn(text.replace("`jaccard`", "the share of new keys"))
        return self._row(share.cells)

    @cached_property
    def keys(self) -> list[Row]:
        """Of those that are heavy now or were at the latest earlier time, the ones that surely changed."""
        if not self._earlier or self._stream.settings.lean:
            return []
        # All rivals' intervals must hold together, or the few that miss would head the list.
        confidence = 1 - (1 - self._context.confidence) / (2 * _RIVAL_KEYS)
        now, *earlier = (
            _Window(replace(context.quiet(), confidence=confidence), keys).table("topk", _RIVAL_KEYS, keys)
            for context, keys in (self._now, *self._earlier)
        )
        rows = paired(now, earlier[0], lambda cells, _: cells).rows
        cells = calculate("-", now.cells_at(rows), _median([one.cells_at(rows) for one in paced(earlier)]))
        changed = np.flatnonzero((cells[:, LOW] > 0) | (cells[:, HIGH] < 0))
        top = changed[np.argsort(-np.abs(cells[changed, VALUE]), kind="stable")[:_KEYS]]
        return rows_of(self._context, ResultTable(rows, cells, lambda: MISSING, ranked=True).take(top), False)

    @cached_property
    def _earlier(self) -> list[_Window]:
        if self._against:
            return [_Window(self._context, self._against)]
        if len(days := list(self._covered(DAY, _DAYS))) >= FEWEST_WINDOWS:
            return days
        lacking = f"`{self._stream.name}` has under three days of history to compare with"
        for period in dict.fromkeys([max(self._length, _RECENT_PERIOD), self._length]):
            if len(recent := list(self._covered(period, _RECENT_WINDOWS))) >= FEWEST_WINDOWS:
                break
        if recent:
            span = "hour" if period <= _RECENT_PERIOD else format_duration(period * len(recent))
            self._warn(f"{lacking}, so this compares with the {span} before")
        else:
            self._warn(f"{lacking}, and no earlier window either, so nothing is usual yet")
        return recent

    def _covered(self, period: int, count: int) -> Iterator[_Window]:
        for then in earlier_contexts(self._context, [self._now.selector.stream], period, count):
            try:
                (window := _Window(then, self._now.selector)).table("count")
            except SketchdError as error:
                if not is_uncovered(error):
                    raise
            else:
                yield _Window(replace(then, covered_only=False, sharp_only=False), window.selector)

    def _has_risen(self) -> bool:
        if not self._earlier:
            return False
        before = np.array([one.table(self.measure).cells[:, VALUE] for one in self._earlier])
        now = self._row(self._now.table(self.measure).cells)
        rise = (now.value or 0) - np.median(before)
        return bool(rise > LEAST_SPREADS / 2 * spread(before, np.array([now.stderr or 0]), True)[0])

    def _cause(self, where: dict[str, str]) -> Cause:
        share = _Window(self._context.quiet(), self._now.selector).share(where, self.measure)
        usual = _median(
            [
                one._replace(context=one.context.quiet()).share(where, self.measure)
                for one in paced(self._earlier)
            ]
        )
        query = text_of(narrowed(self._now.selector, where))
        return Cause(where=where, share=self._row(share), usual_share=self._row(usual), query=query)

    def _row(self, cells: Floats) -> Row:
        cells = np.hstack([cells[:, : EXACT + 1], MISSING[:, EXACT + 1 :]])
        return rows_of(self._context, ResultTable(ONE_ROW, cells, lambda: cells), False)[0]

    def _warn(self, text: str) -> None:
        self._context.warnings[text] = None


def narrowed(selector: Selector, where: dict[str, str]) -> Selector:
    added = (Matcher(name, False, text) for name, text in where.items())
    return replace(selector, matchers=tuple(dict.fromkeys([*selector.matchers, *added])))


def window_of(selector: Selector) -> Sliding:
    if not isinstance(selector.window, Sliding):
        message = (
            f"only a sliding window can be explained, such as `{text_of(replace(selector, window=None))}[5m]`"
        )
        raise SketchdError("unsupported", message, selector.position)
    return selector.window


def _median(tables: list[Floats]) -> Floats:
    """Of each row's cells."""
    if not tables:
        return _UNKNOWN
    cells, stacked = tables[0].copy(), np.array(tables)
    for column in (LOW, VALUE, HIGH):
        cells[:, column] = median(stacked[:, :, column])
    cells[:, EXACT] = stacked[:, :, EXACT].min(axis=0)
    return cells
