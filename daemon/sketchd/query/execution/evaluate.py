"""A query's tree to its rows."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from msgspec import UNSET

from sketchd.model.messages import UNBOUNDED, Row
from sketchd.query.execution import shares, tables, usual
from sketchd.query.execution.calls import examples_of, table_of
from sketchd.query.execution.limits import ROW_BYTES
from sketchd.query.execution.rows import KEY, ONE_ROW, RowNames
from sketchd.query.execution.scope import Context
from sketchd.query.execution.tables import FALSE, HIGH, HOLDS, LOW, NULL, TRUE, TRUTHS, ResultTable, paired
from sketchd.query.functions import FUNCTIONS
from sketchd.query.language import syntax
from sketchd.query.language.syntax import Call, Condition, SetExpression, Value
from sketchd.query.statistics.intervals import normal_quantile
from sketchd.work.pacing import paced, take_bytes


class EvenIfAbsent(NamedTuple):
    """A row without series is there as an empty series would give it, if it holds or is in doubt."""

    labels: list[dict[str, str]]


Kept = Literal["all", "holding", "holding if too many"] | list[dict[str, str]] | EvenIfAbsent
"""Which rows to return. A list has their labels, and `max_rows` does not count it."""

OPEN_INTERVAL = "an interval is open at one end, as where a divisor may be 0"


def evaluate(context: Context, root: Value | Condition, kept: Kept) -> list[Row]:
    with np.errstate(all="ignore"):
        table = result_of(context, root, all_returned=kept == "all")
        if not isinstance(kept, str):
            table = _with_labels(context, table, kept)
        else:
            if kept == "holding" or (kept != "all" and table.rows.size > context.cost.limits.max_rows):
                table = table.take(table.cells[:, HOLDS] == TRUE)
            if kept == "holding if too many" and table.rows.size > (most := context.cost.limits.max_rows):
                text = f"{table.rows.size:,} rows hold, and at most {most:,} are new alerts, by `max_rows`"
                context.warnings[text] = None
                table = table.take(np.arange(int(most)))
            context.cost.check_rows(table.rows.size)
        take_bytes(ROW_BYTES * table.rows.size)
        return rows_of(context, table, syntax.is_condition(root))


def _with_labels(
    context: Context, table: ResultTable, kept: list[dict[str, str]] | EvenIfAbsent
) -> ResultTable:
    labels, names = kept if isinstance(kept, list) else kept.labels, table.rows.ids.keys() - {KEY}
    table = table.take(np.isin(table.rows.ids_on(names), RowNames.of(labels, names).ids_on(names)))
    if isinstance(kept, list) or table.keyed:
        return table
    if not (context.doubt or table.unlisted or table.absent()[0, HOLDS] == TRUE):
        return table
    names = names.union(*labels)
    wanted = RowNames.of(labels, names)
    absent = wanted.take(~np.isin(wanted.ids_on(names), table.rows.ids_on(names)))
    cells = table.absent().repeat(absent.size, axis=0)
    if table.unlisted and absent.size:
        cells = table.unlisted(absent)
    shown = (cells[:, HOLDS] == TRUE) | bool(context.doubt)
    rows = table.rows.followed_by(absent.take(shown))
    return replace(table, rows=rows, cells=np.concatenate([table.cells, cells[shown]]))


def result_of(context: Context, root: Value | Condition, all_returned: bool) -> ResultTable:
    with np.errstate(all="ignore"):  # A result that overflows, or is divided by 0, becomes null.
        return _table(context, root, all_returned)


def example_keys(
    context: Context, root: Value | Condition, rows: list[dict[str, str]], limit: int
) -> Iterator[list[str]]:
    """Keys of the set behind the leftmost function, in each row with these labels."""
    for call in (node for node in syntax.walk(root) if isinstance(node, Call)):
        if any(isinstance(argument, SetExpression) for argument in call.arguments):
            if FUNCTIONS[call.name].examples:
                return examples_of(context, call, rows, limit)
            break
    return ([] for _ in rows)


def _table(context: Context, node: Value | Condition, all_returned: bool) -> ResultTable:
    def of(operand: Value | Condition) -> ResultTable:
        return _table(context, operand, all_returned and not syntax.has_rank(node))

    match node:
        case syntax.Number(value):
            cells = np.array([[value, value, value, TRUE, FALSE, NULL, NULL]])
            return ResultTable(ONE_ROW, cells, lambda: cells)
        case syntax.Unary("low" | "high", operand) if context.doubt:
            return of(operand)  # An end of the interval would make a certainty of the doubt.
        case syntax.Unary(operator, operand):
            table = of(operand)
            return paired(table, table, lambda cells, _: tables.calculate(operator, cells))
        case syntax.Arithmetic():
            return _arithmetic(context, node, of)
        case syntax.Comparison(left, comparator, right):
            return paired(of(left), of(right), partial(tables.compare, comparator))
        case syntax.Logic(word, (head, *others)):
            table = of(head)
            for condition in others:
                table = paired(table, of(condition), partial(tables.combine, word))
            return table
        case syntax.Rank(name, limit, ranked):
            return tables.ranked(of(ranked), limit, largest=name == "top")
        case syntax.Usual(operand=operand):
            return usual.compared(context, node, of(operand), partial(_table, all_returned=False))
    assert isinstance(node, Call)
    return table_of(context, node, all_returned)


def _arithmetic(context: Context, node: syntax.Arithmetic, of: Callable[[Value], ResultTable]) -> ResultTable:
    table, factor = of(node.first), None
    dividend: Value | None = node.first
    for symbol, operand in node.steps:
        result = paired(table, of(operand), partial(tables.calculate, symbol))
        if symbol == "/" and dividend and (share := shares.share_call(dividend, operand)):
            result = shares.narrowed(context, result, share, factor)
        table, factor, dividend = result, table, operand if symbol == "*" else None
    return table


def rows_of(context: Context, table: ResultTable, is_condition: bool) -> list[Row]:
    cells, labels = table.cells, table.rows.labels()
    widths = cells[:, HIGH] - cells[:, LOW]
    if np.isinf(widths).any():
        context.warnings[OPEN_INTERVAL] = None
    figures = np.column_stack([widths / (2 * normal_quantile(context.confidence)), cells])
    figures = (np.minimum(np.maximum(figures, -UNBOUNDED), UNBOUNDED) + 0.0).tolist()  # And no -0.0.
    keys = table.rows.texts[KEY].tolist() if table.keyed else [UNSET] * len(labels)
    rows = []
    for row in paced(
        range(len(labels)) if table.ranked else sorted(range(len(labels)), key=labels.__getitem__)
    ):
        stderr, low, value, high, exact, warming_up, holds, holds_surely = figures[row]
        if value != value:
            stderr = low = value = high = None
        rows.append(
            Row(
                labels=dict(labels[row]),
                value=value,
                low=low,
                high=high,
                stderr=stderr,
                exact=exact == TRUE,
                key=keys[row],
                holds=TRUTHS[holds] if is_condition else UNSET,
                holds_surely=TRUTHS[holds_surely] if is_condition else UNSET,
                warming_up=warming_up == TRUE or UNSET,
            )
        )
    return rows
