"""A query's tree to its rows: functions, arithmetic on paired rows, and conditions."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec import UNSET

from sketchd.db.reader.cache import MOST_VIEW_BYTES
from sketchd.model.batch import Labels
from sketchd.model.messages import UNBOUNDED, Row
from sketchd.query.estimators.keys import examples
from sketchd.query.estimators.methods import method_of
from sketchd.query.execution.grouping import Grouping, is_warming_up, project, warn_about_windows
from sketchd.query.execution.limits import ROW_BYTES
from sketchd.query.execution.rounding import allowing_for_rounding
from sketchd.query.execution.scope import Context, Scope
from sketchd.query.functions import FUNCTIONS
from sketchd.query.language import syntax
from sketchd.query.language.syntax import Call, Comparator, Condition, SetExpression, Value
from sketchd.query.statistics.estimate import BINARY, UNARY, Estimate, Ranked
from sketchd.query.statistics.intervals import normal_quantile
from sketchd.query.statistics.span import COMPARATORS, outcomes
from sketchd.work.pacing import on_a_thread_if_long, paced, take_bytes

Found = TypeVar("Found", bound=Sized)


class Cell(NamedTuple):
    estimate: Estimate
    key: str | None = None
    warming_up: bool = False
    holds: bool | None = None
    holds_surely: bool | None = None


RowId = tuple[Labels, int | None]
"""A row's labels, and the hash of its key if it has one."""


@dataclass(frozen=True)
class ResultTable:
    cells: dict[RowId, Cell]
    absent: Callable[[], Cell]
    """What stands in for a row that it lacks."""
    labels: frozenset[str] = frozenset()
    keyed: bool = False
    grouped: bool = False
    """Whether it comes from a `by`, and so may have no rows."""

    def cell_for(self, row: RowId) -> Cell:
        return self.cells.get(self.own_id(row)) or self.absent()

    def own_id(self, row: RowId) -> RowId:
        return project(row[0], self.labels), row[1] if self.keyed else None


def evaluate(context: Context, root: Value | Condition) -> list[Row]:
    with np.errstate(over="ignore", invalid="ignore"):  # Such a result becomes null.
        table = _table(context, root)
    context.cost.check_rows(len(table.cells))
    if any(math.isinf(cell.estimate.high - cell.estimate.low) for cell in table.cells.values()):
        context.warnings["an interval is open at one end, as where a divisor may be 0"] = None
    z, is_condition = normal_quantile(context.confidence), isinstance(root, Condition)
    return [
        _row(labels, cell, z, table.keyed, is_condition) for (labels, _), cell in paced(table.cells.items())
    ]


def example_keys(
    context: Context, root: Value | Condition, rows: Iterable[Labels], limit: int
) -> Iterator[list[str]]:
    """Keys of the set behind the leftmost function, in each row with these labels."""
    for call in (node for node in syntax.walk(root) if isinstance(node, Call)):
        if sets := [argument for argument in call.arguments if isinstance(argument, SetExpression)]:
            if not FUNCTIONS[call.name].has_examples:
                break
            grouping = Grouping(context, call, _needs_panes(call))
            return (_examples(grouping.scope_for(labels), sets, limit) for labels in rows)
    return ([] for _ in rows)


def _examples(scope: Scope, sets: list[SetExpression], limit: int) -> list[str]:
    def draw() -> list[str]:
        if not warn_about_windows(scope) and scope.call.using:
            return []  # The sketches that keep keys do not reach as far back as the named one.
        return examples(
            scope, limit, sets[0] if len(sets) == 1 else syntax.SetChain(sets[0], (("&", sets[1]),))
        )

    return _within(scope, draw)


def _table(context: Context, node: Value | Condition) -> ResultTable:
    match node:
        case syntax.Number(value):
            cell = Cell(Estimate.exactly(value))
            return ResultTable({((), None): cell}, lambda: cell)
        case syntax.Unary(operator, operand):
            table = _table(context, operand)
            return _paired(
                table, table, lambda cell, _: cell._replace(estimate=UNARY[operator](cell.estimate))
            )
        case syntax.Arithmetic(first, steps):
            table = _table(context, first)
            for symbol, operand in steps:
                table = _paired(table, _table(context, operand), functools.partial(_calculate, symbol))
            return table
        case syntax.Comparison(left, comparator, right):
            return _paired(
                _table(context, left), _table(context, right), functools.partial(_compare, comparator)
            )
        case syntax.Logic(word, (head, *others)):
            table = _table(context, head)
            for condition in others:
                table = _paired(table, _table(context, condition), functools.partial(_combine, word == "or"))
            return table
    assert isinstance(node, Call)
    return _call(context, node)


def _call(context: Context, call: Call) -> ResultTable:
    function, method, needs_panes = FUNCTIONS[call.name], method_of(call), _needs_panes(call)
    estimator = method.estimator if method else function.estimator
    grouping = Grouping(context, call, needs_panes)
    cells: dict[RowId, Cell] = {}
    rows = grouping.rows()
    for labels in rows:
        context.cost.check_rows(max(len(rows), len(cells)))
        scope = grouping.scope_for(labels)
        cells |= _within(scope, functools.partial(_cells, scope, estimator, labels, needs_panes))

    def absent() -> Cell:
        scope = grouping.scope_for(None)
        result = estimator(scope, *call.arguments)
        return Cell(
            Estimate.missing(exact=True) if isinstance(result, list) else result, None, is_warming_up(scope)
        )

    # Wrapping takes as long as a quick estimator, and most calls have their one row.
    stand_in = functools.cache(absent) if call.by or function.lists_keys else absent
    if not cells:
        stand_in()  # A function that cannot be answered is refused even when it has no rows.
    return ResultTable(cells, stand_in, grouping.carried, function.lists_keys, bool(call.by))


def _cells(
    scope: Scope, estimator: Callable[..., Estimate | list[Ranked]], labels: Labels, needs_panes: bool
) -> dict[RowId, Cell]:
    result = estimator(scope, *scope.call.arguments)
    intact, warming_up = warn_about_windows(scope, needs_panes), is_warming_up(scope)
    cells: dict[RowId, Cell] = {}
    for key_hash, key, estimate in paced(result) if isinstance(result, list) else [(None, None, result)]:
        figure = allowing_for_rounding(estimate, scope)
        cells[labels, key_hash] = Cell(figure if intact else figure._replace(exact=False), key, warming_up)
    return cells


def _within(scope: Scope, job: Callable[[], Found]) -> Found:
    """Works out one row. All that the query holds afterwards is what it found."""
    cost = scope.context.cost
    held = cost.bytes

    def attempt() -> Found:
        cost.give_back_to(held)
        return job()

    found = on_a_thread_if_long(attempt)
    cost.found_rows(len(found))
    most_bytes = min(MOST_VIEW_BYTES, cost.limits.max_bytes / 4)
    scope.context.version.views.trim(list(scope.used.values()), most_bytes)
    return found


def _needs_panes(call: Call) -> bool:
    method = method_of(call)
    return not (method and method.own_windows)


def _paired(left: ResultTable, right: ResultTable, operation: Callable[[Cell, Cell], Cell]) -> ResultTable:
    """Rows pair by labels and key. A side with fewer labels, or without keys, pairs with all that agree."""

    def combined(one: Cell, other: Cell) -> Cell:
        key = other.key if one.key is None else one.key
        return operation(one, other)._replace(key=key, warming_up=one.warming_up or other.warming_up)

    keyed, grouped = left.keyed or right.keyed, left.grouped or right.grouped
    finer, coarser = sorted(
        (left, right), key=lambda side: (not side.keyed, -len(side.labels), not side.grouped)
    )
    rows = list(finer.cells)
    if keyed and not coarser.keyed:
        if not coarser.labels <= finer.labels:
            rows = [
                (labels, key)
                for labels, _ in paced(coarser.cells)
                for own, key in paced(rows)
                if own == project(labels, finer.labels)
            ]
    elif coarser.grouped or coarser.keyed:
        paired = {coarser.own_id(row) for row in paced(rows)}
        rows += [row for row in coarser.cells if row not in paired]
    take_bytes(ROW_BYTES * len(rows) // 4)  # Cells alone, which are the small part of a row.
    cells = {
        row: combined(left.cell_for(row), right.cell_for(row))
        for row in paced(sorted(rows, key=lambda row: row[0]))
    }
    # A side without `by` has its one row whatever is absent from the other.
    absent = combined(
        *(side.absent() if side.grouped or side.keyed else side.cells[(), None] for side in (left, right))
    )
    return ResultTable(cells, lambda: absent, left.labels | right.labels, keyed, grouped)


def _calculate(operator: str, left: Cell, right: Cell) -> Cell:
    return Cell(BINARY[operator](left.estimate, right.estimate))


def _compare(comparator: Comparator, left: Cell, right: Cell) -> Cell:
    one, other = left.estimate, right.estimate
    if not one.exists or not other.exists:
        return Cell(one)
    surely, possibly = outcomes(comparator, one.low, one.high, other.low, other.high)
    holds = bool(COMPARATORS[comparator](one.value, other.value))
    return Cell(one, holds=holds, holds_surely=holds if surely == possibly else None)


def _combine(decisive: bool, left: Cell, right: Cell) -> Cell:
    """As in SQL: true decides an `or`, false an `and`, and otherwise null spreads."""

    def logic(*truths: bool | None) -> bool | None:
        return decisive if decisive in truths else None if None in truths else not decisive

    return Cell(
        left.estimate,
        holds=logic(left.holds, right.holds),
        holds_surely=logic(left.holds_surely, right.holds_surely),
    )


def _row(labels: Labels, cell: Cell, z: float, keyed: bool, is_condition: bool) -> Row:
    estimate = cell.estimate
    # Adding 0.0 turns -0.0 into 0.0.
    low, value, high, stderr = (
        min(max(float(figure), -UNBOUNDED), UNBOUNDED) + 0.0 if estimate.exists else None
        for figure in (*estimate[:3], (estimate.high - estimate.low) / (2 * z))
    )
    return Row(
        labels=dict(labels),
        value=value,
        low=low,
        high=high,
        stderr=stderr,
        exact=bool(estimate.exact),
        key=cell.key if keyed else UNSET,
        holds=cell.holds if is_condition else UNSET,
        holds_surely=cell.holds_surely if is_condition else UNSET,
        warming_up=cell.warming_up or UNSET,
    )
