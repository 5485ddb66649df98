"""The rows that `by` makes of a selector with fields, and for `distinct` and `count` their figures too."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sketchd.db.reader.edges import Extent
from sketchd.db.reader.records import Listing, Records
from sketchd.db.reader.stack import entries_in
from sketchd.db.reader.tail import runs_of
from sketchd.query.execution.field_use import FieldUse
from sketchd.query.execution.field_values import Values
from sketchd.query.execution.rows import RowNames, ids_of
from sketchd.query.execution.scope import FEW_SAMPLES, Context, label_remedy
from sketchd.query.execution.selection import Groups
from sketchd.query.statistics import field_sums
from sketchd.query.statistics.field_sums import Members, Sums
from sketchd.sketches.arrays import Floats, Integers
from sketchd.sketches.segments import numbered, pair_hashes
from sketchd.work.pacing import on_a_thread_if_long, paced

SUMS = ("distinct", "count")


class Cells(NamedTuple):
    names: RowNames
    figures: Floats
    """For each, its low, its value, its high and whether it is exact."""
    blanks: Floats
    """The same for each group of series, of a value that its samples lack."""

    def rivals(self) -> Floats:
        """For each, how many values the luck of the samples could as well have put in its place."""
        low, value = np.abs(self.figures[:, :2]).T
        ascending = np.sort(value)
        alike = ascending.searchsorted(value, "right") - ascending.searchsorted(np.minimum(low, value))
        # For each that shows in a single sample, many more do not show.
        return np.where(self.figures[:, 3], 1, alike * np.maximum(value / np.maximum(low, 1), 1))


def cells_of(context: Context, function: str, groups: Groups, extent: Extent, use: FieldUse) -> Cells:
    """Of a function that is none of `SUMS`, only the names are of use."""
    names, figures, blanks = RowNames.of([], use.by), [np.zeros((0, 4))], [np.zeros((0, 4))]
    sizes = groups.sums(entries_in(groups.series, extent) + 1)[:-1]
    for run in paced(runs_of(sizes, context.version.views.tuning.cohort_entries)):
        some, held = np.arange(run.start, run.stop), context.cost.bytes

        def attempt(some: Integers = some, held: int = held) -> Cells:
            context.cost.give_back_to(held)
            records = Records(*groups.members(some), len(some), extent)
            return _cells_in(context, function, records, groups.names.take(some), use)

        found = on_a_thread_if_long(attempt)
        context.cost.found_rows(found.names.size)
        names = names.followed_by(found.names)
        figures.append(found.figures)
        blanks.append(found.blanks)
    return Cells(names, np.concatenate(figures), np.concatenate(blanks))


def _cells_in(context: Context, function: str, records: Records, labels: RowNames, use: FieldUse) -> Cells:
    cancels, is_count = bool(records.has_deletions.any()), function == "count"
    listings = [records.by_key] if cancels or not is_count else []
    if function != "distinct" and records.by_weight not in listings:
        listings.append(records.by_weight)
    members, groups, names = _members(records, listings, labels, use)
    if use.by:  # A cell more for each group, with nothing in it.
        groups = np.append(groups, np.arange(records.size))
    confidence, picked = context.confidence, bool(use.by)
    if is_count:
        sums = field_sums.count(
            records, members[-1], members[0] if cancels else None, groups, confidence, picked
        )
    else:
        sums = field_sums.distinct(records, members[0], groups, confidence, picked)
    _warn(context, function, sums, names.size, use)
    figures = np.column_stack(sums.estimates).astype(np.float64)
    # Whether updates that have cancelled are still there depends on when they folded.
    shown = np.flatnonzero(figures[: names.size, :3].any(axis=1) | (not use.by))
    return Cells(names.take(shown), figures[shown], figures[-records.size :])


def _members(
    records: Records, listings: Sequence[Listing], labels: RowNames, use: FieldUse
) -> tuple[list[Members], Integers, RowNames]:
    """For each listing; then the group of each cell, and its name."""
    values = [Values(records.series, listing) for listing in listings]
    rows = [one.passing(use.matchers) for one in values]
    owners = [records.owners[one.places[some]] for one, some in zip(listings, rows, strict=True)]
    if not use.by:
        return list(map(Members, rows, owners)), np.arange(records.size), labels
    hashes = [sum(one.hashes(name)[some] for name in use.by) for one, some in zip(values, rows, strict=True)]
    cells, firsts = numbered(pair_hashes(np.concatenate(owners), np.concatenate(hashes)))
    ends = np.cumsum([len(some) for some in rows])

    def texts_of(name: str) -> Iterator[str]:
        for one, some, end in zip(values, rows, ends, strict=True):
            yield from one.texts(name, some[firsts[(end - len(some) <= firsts) & (firsts < end)] - end])

    texts = {name: list(texts_of(name)) for name in use.by}
    ids = {name: ids_of(name, column) for name, column in paced(texts.items())}
    named = RowNames(len(firsts), ids, {name: np.array(column, object) for name, column in texts.items()})
    groups = np.concatenate(owners)[firsts]
    return list(map(Members, rows, np.split(cells, ends[:-1]))), groups, labels.take(groups).beside(named)


def _warn(context: Context, function: str, sums: Sums, size: int, use: FieldUse) -> None:
    (low, value, high, exact), remedy = sums.estimates, label_remedy(use.names)
    if use.by and not exact[size:].all():
        context.warnings[f"`by` has no row for a value that the samples lack; {remedy}"] = None
    elif function in SUMS and ((sums.samples < FEW_SAMPLES) & (high - low > 0.4 * np.abs(value))).any():
        context.warnings[f"some rows of `{function}` rest on few samples; {remedy}"] = None
