"""`usual` and `surprise`: the rows of a value now, beside what they were at earlier times."""

from dataclasses import replace

import numpy as np

from sketchd.query.execution.earlier import FIGURES, Evaluate, Skipped, earlier_cells, earlier_contexts
from sketchd.query.execution.rows import RowNames
from sketchd.query.execution.scope import Context
from sketchd.query.execution.tables import EXACT, HIGH, LOW, MISSING, TRUE, VALUE, WARMING_UP, ResultTable
from sketchd.query.language import syntax
from sketchd.query.statistics.intervals import normal_quantile
from sketchd.query.statistics.usual import FEWEST_WINDOWS, in_spreads, median, spread
from sketchd.sketches.arrays import Floats
from sketchd.work.pacing import paced, take_bytes

_COUNTS = ("distinct", "count", "frequency", "sample", "spreaders", "differing", "changes")
_FIGURES_AT_ONCE = 1 << 16
_EARLIER_BYTES = 2 * 8 * FIGURES  # As they are found, and in one array.


def compared(context: Context, node: syntax.Usual, present: ResultTable, evaluate: Evaluate) -> ResultTable:
    """`present` is the table of its operand."""
    streams = sorted({selector.stream for selector in syntax.selectors_in(node)})
    times = list(earlier_contexts(context, streams, node.period, node.count))
    # A row that `top` picks now is compared with its own past, whether or not it was picked then.
    unranked, undoubted = syntax.without_ranks(node.operand), present
    if context.doubt and node.name == "surprise":  # Doubt opens intervals, and is no part of a spread.
        undoubted = evaluate(replace(context, doubt=None, warnings={}), unranked)

    def cells_of(rows: RowNames, warns: bool) -> Floats:
        """With the stand-in for absent rows last."""
        take_bytes(_EARLIER_BYTES * len(times) * rows.size)
        found = [earlier_cells(then, unranked, rows, present.rows.ids, evaluate) for then in paced(times)]
        kept = [one for one in found if not isinstance(one, Skipped)]
        earlier = np.array(kept or [MISSING[:, :FIGURES].repeat(rows.size + 1, axis=0)])
        if warns:
            _warn(context, node, earlier, len(kept), [one for one in found if isinstance(one, Skipped)])
        now = sure = np.concatenate([present.cells_at(rows), present.stand_in()])
        if undoubted is not present:
            sure = np.concatenate([undoubted.cells_at(rows), undoubted.stand_in()])
        step = _FIGURES_AT_ONCE // len(earlier)
        pieces = (slice(start, start + step) for start in paced(range(0, len(now), step)))
        return np.concatenate([_cells(context, node, earlier[:, one], now[one], sure[one]) for one in pieces])

    cells = cells_of(present.rows, warns=True)
    if present.ranked or not present.grouped:
        return replace(present, cells=cells[:-1], absent=lambda: MISSING if present.ranked else cells[-1:])
    return replace(
        present,
        cells=cells[:-1],
        absent=lambda: cells[-1:],
        unlisted=lambda rows: cells_of(rows, warns=False)[:-1],  # A row that has gone still has its past.
    )


def is_count(value: syntax.Node) -> bool:
    """Whether it counts keys or updates."""
    match value:
        case syntax.Call("topk", arguments):
            return "variance" not in arguments
        case syntax.Call("moment", (order, _)):
            return bool(order <= 1)
        case syntax.Call(name):
            return name in _COUNTS
        case syntax.Arithmetic(first, steps):
            return is_count(first) and all(sign in "+-" and is_count(one) for sign, one in steps)
        case syntax.Unary("negative" | "abs" | "low" | "high") | syntax.Usual("usual") | syntax.Rank():
            return is_count(value.operand)
    return False


def _cells(context: Context, node: syntax.Usual, earlier: Floats, now: Floats, undoubted: Floats) -> Floats:
    values, cells = earlier[:, :, VALUE], now.copy()
    is_null = np.isnan(values)
    low = usual = high = median(values)
    is_exact = (is_null | (earlier[:, :, EXACT] == TRUE)).all(axis=0)
    if not is_exact.all() and (not context.doubt or context.doubt.with_intervals):
        low, high = (median(np.where(is_null, np.nan, earlier[:, :, end])) for end in (LOW, HIGH))
    if node.name == "usual":
        cells[:, LOW], cells[:, VALUE], cells[:, HIGH], cells[:, EXACT] = low, usual, high, is_exact
    else:
        stderr = (undoubted[:, HIGH] - undoubted[:, LOW]) / (2 * normal_quantile(context.confidence))
        spreads = spread(values, stderr, is_count(node.operand))
        for column, was in ((LOW, high), (VALUE, usual), (HIGH, low)):
            cells[:, column] = in_spreads(now[:, column] - was, spreads)
        cells[:, EXACT] *= is_exact
    too_few = np.count_nonzero(~is_null, axis=0) < FEWEST_WINDOWS
    cells[too_few, : WARMING_UP + 1] = np.nan, np.nan, np.nan, False, True
    return cells


def _warn(context: Context, node: syntax.Usual, earlier: Floats, kept: int, skipped: list[Skipped]) -> None:
    needs = f"`{node.name}` needs {FEWEST_WINDOWS} earlier windows"
    narrow = [one for one in skipped if one.code == "too_narrow"]
    if kept < FEWEST_WINDOWS:
        cause = (narrow or skipped)[0].message if skipped else "the others fall in the same steps of history"
        context.warnings[f"{needs}, and has {kept} of its {node.count}: {cause}"] = None
        return
    if narrow:
        text = f"`{node.name}` skipped {len(narrow)} of its {node.count} earlier windows: {narrow[0].message}"
        context.warnings[text] = None
    if (np.count_nonzero(~np.isnan(earlier[:, :-1, VALUE]), axis=0) < FEWEST_WINDOWS).any():
        context.warnings[f"{needs} in which a row has a value, and some rows have fewer"] = None
