"""The values of a numeric view as weighted bins, whether they come from single keys or from buckets."""

from dataclasses import dataclass, fields, replace

import numpy as np

from sketchd.db.reader.edges import shares_inside
from sketchd.db.reader.merging import expect_rows
from sketchd.db.reader.view import View
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import Selector
from sketchd.query.statistics.frame import Frame
from sketchd.query.statistics.key_sum import key_sum
from sketchd.query.statistics.span import Span
from sketchd.sketches import buckets
from sketchd.sketches.arrays import Floats, Integers, Mask
from sketchd.sketches.table import KeyTable
from sketchd.sketches.weights import CERTAIN

_BIN_BYTES = 200  # With the copies that sorting and summing take.


@dataclass(frozen=True)
class Bins:
    least: Floats
    greatest: Floats
    """Every value in a bin is between these two."""
    typical: Floats
    """Within 1% of any of them."""
    mean: Floats
    variance: Floats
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
    """Whether `mean` and `variance` are exact for the sure weight."""
    attained: Mask
    """Whether `least` and `greatest` are surely among the values."""

    @classmethod
    def concatenate(cls, parts: "list[Bins]") -> "Bins":
        columns = {field.name: [getattr(part, field.name) for part in parts] for field in fields(cls)}
        most_concealed = sum(columns.pop("most_concealed"))
        return cls(
            most_concealed=most_concealed,
            **{name: np.concatenate(column) for name, column in columns.items()},
        )

    def optional(self, order: Integers) -> Floats:
        """The most further weight that each first few bins of this order can have together."""
        concealed = np.minimum(np.cumsum(self.concealed[order]), self.most_concealed)
        return np.asarray(np.cumsum(self.straddling[order]) + concealed)


def bins_of(scope: Scope, selector: Selector) -> Bins:
    view = scope.views[selector]
    if view.sample.table.complete:
        texts = view.texts(view.sample.hashes)
        if len(texts) == len(view.sample.hashes):
            return _from_keys(texts.numbers(), Frame.of_samples(scope, {view: view.sample}), selector)
    if not view.has_deletions:
        return _from_buckets(_buckets_in(view), 0.0)

    def floored_away(frame: Frame) -> Span:
        signed = frame.signed_cumulants(selector, 1)[0]
        negative = (0 - signed).floored()
        if not view.uncertain:
            return negative
        # Some worlds are floored even where the expected count is not.
        overdrawn = (0 - frame.field(view, CERTAIN)).floored().high
        return Span(negative.low, negative.mid, np.maximum(negative.high, overdrawn)).settled()

    # A bucket nets all its keys, while a key's count is floored alone. The sample bounds the difference.
    quietly = replace(scope, context=scope.context.quiet())
    return _from_buckets(_buckets_in(view), key_sum(quietly, [selector], floored_away, degree=1).high)


def _from_keys(values: Floats, frame: Frame, selector: Selector) -> Bins:
    counts = frame.counts(selector)
    expect_rows(len(values), _BIN_BYTES)
    none, everywhere = np.zeros(len(values)), np.ones(len(values), np.bool_)
    return Bins(
        least=values,
        greatest=values,
        typical=values,
        mean=values,
        variance=none,
        weight=counts.mid,
        sure=counts.low,
        straddling=counts.high - counts.low,
        concealed=none,
        most_concealed=0.0,
        settled=everywhere,
        attained=everywhere,
    )


def _buckets_in(view: View) -> KeyTable:
    """Prorated at the edges. Four more sums hold what straddles them: in and out, in full and prorated."""
    return view.buckets(_prorated(edge.buckets, view) for edge in view.edges if len(edge.buckets))


def _prorated(edge: KeyTable, view: View) -> KeyTable:
    shares = shares_inside(edge.maxima, *view.span)[:, None]
    straddling = edge.sums[:, 0::3] * (shares < 1)
    sums = np.hstack([edge.sums * shares, straddling, straddling * shares])
    return KeyTable(edge.hashes, sums, edge.maxima).take(shares[:, 0] > 0)


def _from_buckets(merged: KeyTable, most_concealed: float) -> Bins:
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
    single = (least == greatest) & (deleted == 0)
    return Bins(
        least=least,
        greatest=greatest,
        typical=np.clip(centres, least, greatest),
        mean=np.where(single, least, centres + offset),
        variance=np.where(single, 0, squares / divisor - offset**2),
        weight=weight,
        sure=sure,
        straddling=most - sure,
        concealed=np.minimum(surely_inserted + cut_inserted, surely_deleted + cut_deleted),
        most_concealed=most_concealed,
        settled=whole | single,
        attained=whole & (deleted == 0),
    )
