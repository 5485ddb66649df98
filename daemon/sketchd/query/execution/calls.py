"""One function call to its rows. Cohorts take the rows that they can, and an estimator each of the others."""

import functools
from collections.abc import Callable, Iterator, Sized
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from sketchd.db.reader.cache import MOST_VIEW_BYTES
from sketchd.model.messages import SketchdError
from sketchd.query.estimators import grouped, listings
from sketchd.query.estimators.methods import method_of
from sketchd.query.execution.blindness import in_doubt
from sketchd.query.execution.filtered import FilteredView
from sketchd.query.execution.grouping import Grouping
from sketchd.query.execution.rounding import EXACT_BELOW, allowing_for_rounding
from sketchd.query.execution.rows import KEY, RowNames
from sketchd.query.execution.scope import Context, Scope
from sketchd.query.execution.tables import EXACT, FALSE, HOLDS, MISSING, NULL, VALUE, WARMING_UP, ResultTable
from sketchd.query.execution.window_warnings import (
    are_warming_up,
    is_warming_up,
    warn_about_cohort,
    warn_about_windows,
)
from sketchd.query.functions import FUNCTIONS
from sketchd.query.language.syntax import Call, SetExpression
from sketchd.query.statistics.estimate import Estimate, Ranked
from sketchd.sketches.arrays import Floats, Hashes, Integers, Mask
from sketchd.sketches.segments import numbered
from sketchd.work.pacing import on_a_thread_if_long, paced

Found = TypeVar("Found", bound=Sized)
Estimator = Callable[..., Estimate | list[Ranked]]


class _Cell(NamedTuple):
    key_hash: int
    key: str | None
    figures: tuple[float, ...]


def table_of(context: Context, call: Call, all_returned: bool) -> ResultTable:
    """If its rows are `all_returned`, it is refused as soon as they are too many."""
    function, method, needs_panes = FUNCTIONS[call.name], method_of(call), _needs_panes(call)
    if context.is_past and call.using not in (None, "akmv"):
        raise SketchdError("unsupported", f"`{call.using}` keeps no past; ask without `using`", call.position)
    estimator = method.estimator if method else function.estimator
    grouping = Grouping(context, call, needs_panes)

    def owning_up(table: ResultTable) -> ResultTable:
        """To the updates that the windows may lack."""
        if context.doubt:
            return in_doubt(context, context.doubt, call, grouping.windows, table)
        if grouping.lacks_updates:
            return replace(table, cells=_not_exact(table.cells), absent=lambda: _not_exact(table.absent()))
        return table

    def unlisted(rows: RowNames) -> Floats:
        if found.unlisted:
            cells = found.unlisted(rows)
        else:
            others = Grouping(context, call, needs_panes, _labels_of(rows, call)) if by_fields else grouping
            if function.of_keys:
                cells = _of_keys(others, rows, call)
            else:
                cells = _table_of(context, call, others, estimator, False).cells_at(rows)
        return owning_up(replace(found, rows=rows, cells=cells)).cells

    found = _of_field_sums(grouping) or _table_of(context, call, grouping, estimator, all_returned)
    # A value of a field that the samples lack is not known to be absent.
    by_fields = any(use.by for use in grouping.fields.values())
    return owning_up(replace(found, unlisted=unlisted if function.of_keys or by_fields else None))


def _labels_of(rows: RowNames, call: Call) -> RowNames:
    """Each combination of those in `by`, once."""
    firsts = rows.take(numbered(rows.ids_on(call.by))[1])
    return RowNames.of(list(map(dict, firsts.labels())), call.by)


def _of_field_sums(grouping: Grouping) -> ResultTable | None:
    if not (sums := grouping.field_sums()):
        return None
    (names, figures, blanks), groups, scope = sums
    intact, warming_up = warn_about_windows(scope), is_warming_up(scope)

    def cells_of(figures: Floats) -> Floats:
        cells = MISSING.repeat(len(figures), axis=0)
        cells[:, :WARMING_UP], cells[:, WARMING_UP] = figures, warming_up
        cells[:, EXACT] *= intact & (np.abs(cells[:, VALUE]) < EXACT_BELOW)
        return cells

    empty = np.array([Estimate.exactly(0.0)], np.float64)
    others = cells_of(np.concatenate([blanks, empty]))
    return ResultTable(
        names,
        cells_of(figures),
        lambda: others[-1:],
        True,
        unlisted=lambda rows: others[rows.places_in(groups)],
    )


def _of_keys(grouping: Grouping, rows: RowNames, call: Call) -> Floats:
    """The cells of keys that a function did not list, each under its own labels."""
    of_keys = FUNCTIONS[call.name].of_keys
    assert of_keys
    cells, owners = MISSING.repeat(rows.size, axis=0), rows.places_in(grouping.rows)
    order = np.lexsort((rows.ids[KEY], owners))
    for alike in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
        scope = grouping.scope_for(int(owners[alike[0]]) if owners[alike[0]] >= 0 else None)
        hashes, places = np.unique(rows.ids[KEY][alike], return_inverse=True)

        def estimator(scope: Scope, *arguments: object, hashes: Hashes = hashes) -> list[Ranked]:
            return [Ranked(0, None, one) for one in of_keys(scope, hashes, *arguments)]

        found = _within(scope, functools.partial(_cells, scope, estimator, True))
        cells[alike] = np.array([one.figures for one in found])[places]
    return cells


def _not_exact(cells: Floats) -> Floats:
    cells = cells.copy()
    cells[:, EXACT] = FALSE
    return cells


def _table_of(
    context: Context, call: Call, grouping: Grouping, estimator: Estimator, all_returned: bool
) -> ResultTable:
    function, method, needs_panes, rows = (
        FUNCTIONS[call.name],
        method_of(call),
        _needs_panes(call),
        grouping.rows,
    )
    context.cost.check_rows(rows.size * all_returned)

    def absent() -> Floats:
        scope = grouping.scope_for(None)
        result = estimator(scope, *call.arguments)
        estimate = Estimate.missing(exact=True) if isinstance(result, list) else result
        return np.array([(*estimate, is_warming_up(scope), NULL, NULL)])

    def cells_of(row: int) -> list[_Cell]:
        scope = grouping.scope_for(row)
        return _within(scope, functools.partial(_cells, scope, estimator, needs_panes))

    if not (call.by or function.of_keys):
        return ResultTable(rows, np.array([cells_of(0)[0].figures]), absent)
    stand_in = functools.cache(absent)
    if not 0 < rows.size <= context.version.views.tuning.few_rows:
        stand_in()  # What cannot be answered on any data is refused here, since a cohort refuses nothing.
    if function.of_keys:
        return ResultTable(*_listed(context, rows, cells_of, all_returned), stand_in, grouped=True)
    context.cost.found_rows(rows.size)
    cells, left_over = MISSING.repeat(rows.size, axis=0), np.ones(rows.size, np.bool_)
    for some, cohort in grouping.cohorts() if function.grouped and not method else ():
        assert function.grouped
        found = function.grouped(cohort, *call.arguments)
        warn_about_cohort(cohort)
        cells[some, :WARMING_UP], cells[some, WARMING_UP] = np.transpose(found), are_warming_up(cohort)
        left_over[some] = cohort.left_over | (np.abs(found.value) >= EXACT_BELOW)
        context.cost.found_rows(0)
    for row in _in_order(rows, left_over).tolist():
        cells[row] = cells_of(row)[0].figures
    return ResultTable(rows, cells, stand_in, grouped=True)


def examples_of(context: Context, call: Call, rows: list[dict[str, str]], limit: int) -> Iterator[list[str]]:
    """Keys of the call's set, in each row with these labels."""
    set_of = FUNCTIONS[call.name].examples
    assert set_of
    chosen = set_of(*(argument for argument in call.arguments if isinstance(argument, SetExpression)))
    grouping, found = (
        Grouping(context, call, _needs_panes(call), RowNames.of(rows, call.by)),
        dict[int, list[str]](),
    )
    for members, cohort in () if call.using else grouping.cohorts():
        warn_about_cohort(cohort)
        drawn = zip(members.tolist(), grouped.examples(cohort, limit, chosen), strict=True)
        found |= {
            row: texts for (row, texts), unfit in zip(drawn, cohort.left_over, strict=True) if not unfit
        }
        context.cost.found_rows(cohort.size)

    def draw(scope: Scope) -> list[str]:
        if not warn_about_windows(scope) and call.using:
            return []  # The sketches that keep keys do not reach as far back as the named one.
        return listings.examples(scope, limit, chosen)

    for row in range(len(rows)):
        if row in found:
            yield found[row]
        else:
            yield _within(scope := grouping.scope_for(row), functools.partial(draw, scope))


def _listed(
    context: Context, rows: RowNames, cells_of: Callable[[int], list[_Cell]], all_returned: bool
) -> tuple[RowNames, Floats]:
    owners: list[int] = []
    cells: list[_Cell] = []
    for row in rows.order().tolist():
        cells += (found := cells_of(row))
        owners += [row] * len(found)
        context.cost.found_rows(len(found))
        context.cost.check_rows(len(cells) * all_returned)
    hashes, texts = (
        np.array([one.key_hash for one in cells], np.uint64),
        np.array([one.key for one in cells], object),
    )
    names = rows.take(np.array(owners, np.int64)).beside(RowNames(len(cells), {KEY: hashes}, {KEY: texts}))
    return names, np.array([one.figures for one in cells]).reshape(-1, HOLDS + 2)


def _in_order(rows: RowNames, chosen: Mask) -> Integers:
    """By their labels, so that warnings come in that order."""
    return chosen.nonzero()[0][rows.take(chosen).order()]


def _cells(scope: Scope, estimator: Estimator, needs_panes: bool) -> list[_Cell]:
    result = estimator(scope, *scope.call.arguments)
    intact, warming_up = warn_about_windows(scope, needs_panes), is_warming_up(scope)
    intact &= not any(isinstance(view, FilteredView) and view.has_guessed for view in scope.views.values())
    cells = []
    for key_hash, key, estimate in paced(result) if isinstance(result, list) else [(0, None, result)]:
        *figures, exact = allowing_for_rounding(estimate, scope)
        cells.append(_Cell(key_hash, key, (*figures, exact and intact, warming_up, NULL, NULL)))
    return cells


def _within(scope: Scope, job: Callable[[], Found]) -> Found:
    """Works out one row. All that the query holds afterwards is what it found."""
    cost = scope.context.cost
    held = cost.bytes

    def attempt() -> Found:
        cost.give_back_to(held)
        return job()

    found = on_a_thread_if_long(attempt)
    cost.found_rows(0)
    most_bytes = min(MOST_VIEW_BYTES, cost.limits.max_bytes / 4)
    scope.context.version.views.trim(list(scope.used.values()), most_bytes)
    return found


def _needs_panes(call: Call) -> bool:
    method = method_of(call)
    return not (method and method.own_windows)
