"""The values of a numeric view as weighted bins, whether they come from single keys or from buckets."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from sketchd.db.reader.edges import Edge
from sketchd.db.reader.merging import expect_rows
from sketchd.db.reader.view import View
from sketchd.query.execution.cohort import Cohort
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import Selector
from sketchd.query.statistics.frame import Frame
from sketchd.query.statistics.key_sum import key_sum
from sketchd.query.statistics.span import Span
from sketchd.sketches import buckets
from sketchd.sketches.arrays import Floats, Integers, Mask, sorted_distinct
from sketchd.sketches.segments import Segments, places_among
from sketchd.sketches.table import KeyTable
from sketchd.sketches.weights import CERTAIN

_BIN_BYTES = 220  # With the copies that sorting and summing take.


@dataclass(frozen=True)
class Bins:
    rows: Segments
    """Which row of the result each bin belongs to."""
    least: Floats
    greatest: Floats
    """Every value in a bin is between these two."""
    mean: Floats
    variance: Floats
    mean_error: Floats
    variance_error: Floats
    """How far rounding may have moved these two."""
    sampled: Mask
    """Whether `variance` comes from a sample instead, so that its error holds only with some confidence."""
    weight: Floats
    """The best guess."""
    sure: Floats
    """The weight that it has at least."""
    straddling: Floats
    """Further weight that may be on this side of a window's edge."""
    concealed: Floats
    """Further weight that deletions of other, absent keys may have cancelled."""
    most_concealed: float
    """In all bins together."""
    settled: Mask
    """Whether `mean` and `variance` are those of the sure weight."""
    attained: Mask
    """Whether `least` and `greatest` are surely among the values."""

    @classmethod
    def concatenate(cls, parts: "list[Bins]") -> "Bins":
        columns = {field.name: [getattr(part, field.name) for part in parts] for field in fields(cls)}
        most_concealed, rows = sum(columns.pop("most_concealed")), columns.pop("rows")
        owners = np.concatenate([one.owners for one in rows])
        order = owners.argsort(kind="stable") if rows[0].size > 1 else slice(None)
        return cls(
            rows=Segments(owners[order], rows[0].size),
            most_concealed=most_concealed,
            **{name: np.concatenate(column)[order] for name, column in columns.items()},
        )

    def optional(self, order: Integers, summed: Callable[[Floats], Floats]) -> Floats:
        """The most further weight that the bins which `summed` adds up, in this order, can have together."""
        concealed = np.minimum(summed(self.concealed[order]), self.most_concealed)
        return np.asarray(summed(self.straddling[order]) + concealed)


def bins_of(scope: Scope, selector: Selector) -> Bins:
    view = scope.views[selector]
    if view.sample.table.complete:
        texts = view.texts(view.sample.hashes)
        if len(texts) == len(view.sample.hashes):
            counts = Frame.of_samples(scope, {view: view.sample}).counts(selector)
            return _from_keys(_one_row(len(texts)), texts.numbers(), counts)
    if not view.has_deletions:
        return _from_view(view, 0.0)

    def floored_away(frame: Frame) -> Span:
        signed = frame.signed_cumulants(selector, 1)[0]
        negative = (0 - signed).floored()
        if not view.uncertain:
            return negative
        # Some worlds are floored even where the expected count is not.
        overdrawn = (0 - frame.field(view, CERTAIN)).floored().high
        return Span(negative.low, negative.mid, np.maximum(negative.high, overdrawn)).settled()

    # A bucket nets all its keys, while a key's count is floored alone. The sample bounds the difference.
    quietly = scope.quiet()
    return _from_view(view, key_sum(quietly, [selector], floored_away, degree=1).high)


def bins_of_cohort(cohort: Cohort, selector: Selector) -> tuple[Bins, Bins]:
    """Those of single keys, and those of the buckets of rows that are sampled. Neither is in order yet."""
    stack, (owners, hashes, counts) = cohort.stacks[selector], cohort.keys
    cohort.left_over |= stack.sampled & stack.any(stack.series.state("deletions"))
    present = np.flatnonzero(counts[selector].high > 0)
    texts = stack.texts(sorted_distinct(hashes[present]))
    places = places_among(hashes[present], texts.hashes)
    cohort.left_over[owners[present[places < 0]]] = True
    values, weights = np.append(texts.numbers(), 0)[places], counts[selector].take(present).floored()
    keys = _from_keys(Segments(owners[present], cohort.size), values, weights)
    panes = _prorated(*stack.buckets())
    return keys, _from_buckets(Segments(panes.maxima[:, -1], cohort.size), panes, 0.0)


def bins_of_buckets(merged: KeyTable, most_concealed: float = 0.0) -> Bins:
    return _from_buckets(_one_row(len(merged)), merged, most_concealed)


def _one_row(bins: int) -> Segments:
    return Segments(np.zeros(bins, np.int64), 1)


def _from_keys(rows: Segments, values: Floats, counts: Span) -> Bins:
    expect_rows(len(values), _BIN_BYTES)
    none, everywhere = np.zeros(len(values)), np.ones(len(values), np.bool_)
    return Bins(
        rows=rows,
        least=values,
        greatest=values,
        mean=values,
        variance=none,
        mean_error=none,
        variance_error=none,
        sampled=~everywhere,
        weight=counts.mid,
        sure=counts.low,
        straddling=counts.high - counts.low,
        concealed=none,
        most_concealed=0.0,
        settled=everywhere,
        attained=everywhere,
    )


def _from_view(view: View, most_concealed: float) -> Bins:
    edges = (Edge(pane.buckets, pane.timeline) for pane in view.edges if len(pane.buckets))
    merged = view.buckets(_prorated(edge.keys, edge.shares_in(view.span)) for edge in edges)
    return bins_of_buckets(merged, most_concealed)


def _prorated(edge: KeyTable, shares: Floats) -> KeyTable:
    """Four more sums hold what straddles the window's edges: in and out, in full and prorated."""
    shares = shares[:, None]
    straddling = edge.sums[:, 0::3] * (shares < 1)
    sums = np.hstack([edge.sums * shares, straddling, straddling * shares])
    return KeyTable(edge.hashes, sums, edge.maxima).take(shares[:, 0] > 0)


def _from_buckets(rows: Segments, merged: KeyTable, most_concealed: float) -> Bins:
    sums = np.zeros((10, len(merged)))
    sums[: merged.sums.shape[1]] = merged.sums.T
    inserted, deleted = sums[0], sums[3]
    cut_inserted, cut_deleted, prorated_inserted, prorated_deleted = sums[6:]
    weight, offsets, squares = sums[0:3] - sums[3:6]
    weight[weight <= 1e-12 * inserted] = 0
    whole = (cut_inserted == 0) & (cut_deleted == 0)
    surely_inserted, surely_deleted = inserted - prorated_inserted, deleted - prorated_deleted
    sure = np.where(whole, weight, np.maximum(surely_inserted - surely_deleted - cut_deleted, 0))
    most = np.where(whole, weight, np.maximum(surely_inserted + cut_inserted - surely_deleted, 0))
    sure[sure <= 1e-12 * inserted] = 0
    centres, (least, greatest) = buckets.centres(merged.hashes), buckets.value_range(merged)
    divisor = np.where(weight > 0, weight, np.inf)
    offset = offsets / divisor
    mean, variance = centres + offset, squares / divisor - offset**2
    mean_error, variance_error = (error / divisor for error in buckets.rounding(merged))
    # Where the sums say nothing, take the values to be spread about evenly.
    even = np.maximum((greatest - mean) * (mean - least), 0) / 3
    variance = np.where(variance_error > np.square(greatest - least), even, variance)
    single = least == greatest
    return Bins(
        rows=rows,
        least=least,
        greatest=greatest,
        mean=np.where(single, least, mean),
        variance=np.where(single, 0, variance),
        mean_error=np.where(single, 0, mean_error + np.spacing(np.abs(mean))),
        variance_error=np.where(single, 0, variance_error),
        sampled=np.zeros(len(merged), np.bool_),
        weight=weight,
        sure=sure,
        straddling=most - sure,
        concealed=np.minimum(surely_inserted + cut_inserted, surely_deleted + cut_deleted),
        most_concealed=most_concealed,
        settled=whole | (single & (deleted == 0)),
        attained=whole & (deleted == 0),
    )
