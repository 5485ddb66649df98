"""Results as columns, and what is done to whole results: arithmetic, conditions, `top` and `bottom`."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sketchd.model.messages import SketchdError
from sketchd.query.execution.limits import CELL_BYTES
from sketchd.query.execution.rows import KEY, RowNames
from sketchd.query.language.syntax import Comparator
from sketchd.query.statistics.estimate import OPERATORS, Estimate
from sketchd.query.statistics.span import COMPARATORS, outcomes
from sketchd.sketches.arrays import Floats, Integers, Mask
from sketchd.sketches.segments import numbered, ranges
from sketchd.work.pacing import paced, pause_point, take_bytes

LOW, VALUE, HIGH, EXACT, WARMING_UP, HOLDS, HOLDS_SURELY = range(7)
"""What a row of cells has. A value that does not exist is NaN."""

FALSE, NULL, TRUE = 0.0, 0.5, 1.0
"""In this order, `and` is the least and `or` the greatest, as in SQL."""

TRUTHS = {FALSE: False, NULL: None, TRUE: True}
MISSING = np.array([[np.nan, np.nan, np.nan, TRUE, FALSE, NULL, NULL]])

Operation = Callable[[Floats, Floats], Floats]

_FEW_ROWS = 4
_DEEPEST = 200


@dataclass(frozen=True)
class ResultTable:
    rows: RowNames
    cells: Floats
    absent: Callable[[], Floats]
    """The one row of cells that stands in for any that it lacks."""
    grouped: bool = False
    """Whether it may have no rows, as after a `by`."""
    ranked: bool = False
    """Whether its rows were picked, and are in their order. Nothing stands in for the others."""
    unlisted: Callable[[RowNames], Floats] | None = None
    """The cells of rows that it lacks, where `absent` would not do: as for other keys than it lists."""
    depth: int = 0
    """Through how many operators that looks."""

    @property
    def keyed(self) -> bool:
        return KEY in self.rows.ids

    def cells_at(self, rows: RowNames) -> Floats:
        """Those that pair with these rows, or that stand in where none does."""
        places = rows.places_in(self.rows)
        cells = np.concatenate([self.cells, self.stand_in()]).take(places, axis=0)
        if self.unlisted and (lacking := places < 0).any():
            if self.depth > _DEEPEST:
                raise SketchdError(
                    "query_too_large", f"over {_DEEPEST} operators lie between two lists of keys"
                )
            cells[lacking] = self.unlisted(rows.take(lacking))
        return cells

    def stand_in(self) -> Floats:
        """A result without `by` has its one row whatever is absent from another."""
        return self.absent() if self.grouped else self.cells

    def take(self, rows: Integers | Mask) -> "ResultTable":
        return replace(self, rows=self.rows.take(rows), cells=self.cells[rows])


def paired(left: ResultTable, right: ResultTable, operation: Operation) -> ResultTable:
    """Rows pair by labels and key. A side with fewer labels, or without keys, pairs with all that agree."""

    def combined(one: Floats, other: Floats) -> Floats:
        cells = operation(one, other)
        cells[:, WARMING_UP] = np.maximum(one[:, WARMING_UP], other[:, WARMING_UP])
        return cells

    if not (left.grouped or right.grouped):
        cells = combined(left.cells, right.cells)
        return ResultTable(left.rows, cells, lambda: cells)
    rows = _rows_of_both(left, right)
    for side in (right, left):
        if side.ranked:
            places = rows.places_in(side.rows)
            rows = rows.take(places.argsort(kind="stable")[(places < 0).sum() :])
    take_bytes(CELL_BYTES * rows.size)

    def cells_at(some: RowNames) -> Floats:
        one = left.cells_at(some)
        pause_point()
        return combined(one, one if right is left else right.cells_at(some))

    is_ranked, absent = left.ranked or right.ranked, combined(left.stand_in(), right.stand_in())
    unlisted = cells_at if (left.unlisted or right.unlisted) and not is_ranked else None
    depth = 1 + max(left.depth, right.depth)
    return ResultTable(rows, cells_at(rows), lambda: absent, True, is_ranked, unlisted, depth)


def _rows_of_both(left: ResultTable, right: ResultTable) -> RowNames:
    finer, coarser = sorted(
        (left, right), key=lambda one: (not one.keyed, -len(one.rows.ids), not one.grouped)
    )
    rows, others = finer.rows, coarser.rows
    if finer.keyed and not coarser.keyed:
        return rows if others.ids.keys() <= rows.ids.keys() else _with_keys(others, rows)
    if coarser.keyed and others.ids.keys() < rows.ids.keys():
        firsts = numbered(rows.ids_on(rows.ids.keys() - {KEY}))[1]
        more = _with_keys(rows.take(firsts), others)
        rows = rows.followed_by(more.take(more.places_in(rows) < 0))
    if not coarser.grouped:
        return rows
    places = rows.places_in(others)
    rows = rows.followed_by(others.take(others.unpaired_by(places)))
    if coarser.keyed:  # One side may know the text of a key that the other does not.
        nameless = np.flatnonzero(np.equal(rows.texts[KEY][: len(places)], None) & (places >= 0))  # type: ignore[call-overload]
        rows.texts[KEY][nameless] = others.texts[KEY][places[nameless]]
    return rows


def _with_keys(labelled: RowNames, keyed: RowNames) -> RowNames:
    """The labels of each of the first rows, with all the keys of the second that go with them."""
    labels = keyed.ids.keys() - {KEY}
    numbers = numbered(np.concatenate([keyed.ids_on(labels), labelled.ids_on(labels)]))[0]
    own, theirs = numbers[: keyed.size], numbers[keyed.size :]
    sizes = np.bincount(own, minlength=len(numbers))
    take_bytes(CELL_BYTES * int(sizes[theirs].sum()))
    keys = own.argsort(kind="stable")[ranges((sizes.cumsum() - sizes)[theirs], sizes[theirs])]
    return keyed.take(keys).beside(labelled.take(np.arange(labelled.size).repeat(sizes[theirs])))


def calculate(symbol: str, *operands: Floats) -> Floats:
    """Exact rows are one step for all. Only the others need their intervals carried through."""
    of_estimates, of_values = OPERATORS[symbol]
    cells, rows = operands[0].copy(), np.arange(len(operands[0]))
    if len(rows) > _FEW_ROWS:
        values = of_values(*(side[:, VALUE] for side in operands))
        cells[:, : HIGH + 1] = values[:, None]
        rows = np.flatnonzero(~(np.all([side[:, EXACT] for side in operands], 0) & np.isfinite(values)))
    for row in paced(rows.tolist()):
        cells[row, :WARMING_UP] = of_estimates(
            *(Estimate(*side[row, :WARMING_UP].tolist()) for side in operands)
        )
    return cells


def compare(comparator: Comparator, left: Floats, right: Floats) -> Floats:
    cells = left.copy()
    surely, possibly = outcomes(comparator, left[:, LOW], left[:, HIGH], right[:, LOW], right[:, HIGH])
    cells[:, HOLDS] = cells[:, HOLDS_SURELY] = COMPARATORS[comparator](left[:, VALUE], right[:, VALUE])
    cells[surely != possibly, HOLDS_SURELY] = NULL
    cells[np.isnan(np.minimum(left[:, VALUE], right[:, VALUE])), HOLDS:] = NULL
    return cells


def combine(word: str, left: Floats, right: Floats) -> Floats:
    cells = left.copy()
    cells[:, HOLDS:] = (np.maximum if word == "or" else np.minimum)(left[:, HOLDS:], right[:, HOLDS:])
    return cells


def ranked(table: ResultTable, limit: int, largest: bool) -> ResultTable:
    """Ties go by labels. A row without a value has no rank."""
    scores = table.cells[:, VALUE] * (-1 if largest else 1)
    chosen = np.flatnonzero(~np.isnan(scores))
    if len(chosen) > limit:
        last = np.partition(scores[chosen], limit - 1)[limit - 1]
        ahead, tied = np.flatnonzero(scores < last), np.flatnonzero(scores == last)
        chosen = np.concatenate([ahead, _first_by_labels(table.rows, tied, limit - len(ahead))])
    chosen = chosen[table.rows.take(chosen).order()]
    chosen = chosen[scores[chosen].argsort(kind="stable")]
    return replace(table.take(chosen), absent=lambda: MISSING, grouped=True, ranked=True, unlisted=None)


def _first_by_labels(names: RowNames, rows: Integers, limit: int) -> Integers:
    kept, step = rows[:0], max(limit, 1 << 12)
    first_label = next((names.texts[name] for name in sorted(names.texts) if name != KEY), None)
    for start in range(0, len(rows), step):
        pause_point()
        rivals = rows[start : start + step]
        if first_label is not None and len(kept) == limit and first_label[kept[-1]]:
            rivals = rivals[first_label[rivals] <= first_label[kept[-1]]]  # Few are left for Python.
        kept = np.concatenate([kept, rivals])
        kept = kept[heapq.nsmallest(limit, range(len(kept)), key=names.take(kept).labels().__getitem__)]
    return kept
