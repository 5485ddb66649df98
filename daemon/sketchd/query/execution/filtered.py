"""A view of only the updates whose fields pass some matchers, so that set expressions need no code for them.

Its sample of keys is as sure as any view's. Its totals and its heavy keys come from the sample by weight, so
their bounds hold at the query's confidence, and not always.
"""

from collections.abc import Sequence

import numpy as np

from sketchd.db.reader.edges import BoundedTable, Bounds
from sketchd.db.reader.records import Records
from sketchd.db.reader.version import KEY_NAME
from sketchd.db.reader.view import HeavyKeys, View
from sketchd.native.caching import cached_property
from sketchd.query.execution.field_values import Values
from sketchd.query.language.syntax import Matcher
from sketchd.query.statistics import field_sums
from sketchd.query.statistics.estimate import Estimates
from sketchd.query.statistics.field_sums import TELLING_ROWS, Members, Sums, expected_counts
from sketchd.query.statistics.known import Known
from sketchd.query.statistics.scaled import net_sums, weighted_totals
from sketchd.query.statistics.span import Span
from sketchd.sketches import table, weights
from sketchd.sketches.arrays import Hashes, Integers, Mask, sorted_distinct
from sketchd.sketches.field_samples import NO_KEY
from sketchd.sketches.field_table import KEY
from sketchd.sketches.heavy import Heavy
from sketchd.sketches.table import KeyTable
from sketchd.sketches.texts import Texts

_UNLISTED_UNITS = 12  # A key this heavy has too few rows to be listed about twice in a thousand times.


class FilteredView(View):
    def __init__(self, view: View, records: Records, matchers: Sequence[Matcher], confidence: float) -> None:
        """`records` are those of the view's series, as one group."""
        super().__init__(*view.arguments)
        self._view, self._records, self._matchers, self._confidence = view, records, matchers, confidence
        self.fields = tuple(matcher.label or KEY_NAME for matcher in matchers)
        self.edges = []  # Its samples have allowed for them, and no other sketch can be filtered.
        self.has_guessed = False
        """Whether it has given bounds of keys that may fail. No figure is exact then, even if they meet."""

    @property
    def unfiltered(self) -> View:
        return self._view

    @property
    def has_levels(self) -> bool:
        return False

    @cached_property
    def most_inserted(self) -> float:
        return self._view.most_inserted

    @cached_property
    def count(self) -> Sums:
        def members(rows: Integers) -> Members:
            return Members(rows, np.zeros(len(rows), np.int64))

        by_key = members(self._by_key) if self.has_deletions else None
        one_cell = np.zeros(1, np.int64)
        return field_sums.count(
            self._records, members(self._by_weight), by_key, one_cell, self._confidence, False
        )

    @cached_property
    def totals(self) -> Bounds:
        bounds = np.zeros((3, weights.K6 + 1, 1))
        bounds[:, weights.CERTAIN] = np.minimum(self.count.estimates[:3], self.most_inserted)
        return Bounds(*bounds)

    @cached_property
    def akmv_sample(self) -> BoundedTable:
        listing, rows = self._records.by_key, self._by_key
        capped, threshold = sorted_distinct(self._records.capped[1]), int(self._records.thresholds[0])
        hashes = sorted_distinct(np.concatenate([listing.keys[rows], capped]))
        places, (low, mid, high) = hashes.searchsorted(listing.keys[rows]), listing.counts
        is_ragged = low is not high or len(capped) > 0
        sums = np.array(
            [
                net_sums(places, bound[field, rows], len(hashes))
                for field in range(len(mid))
                for bound in ((low, mid, high) if is_ragged else (mid,))
            ],
            np.float64,
        )
        if len(capped):
            seen, likely = sums[:3, (places := hashes.searchsorted(capped))], self._weighed(capped)[0]
            least = (
                likely.low if self.has_deletions else np.maximum(seen[0], likely.low * (not self.uncertain))
            )
            value = np.maximum(seen[1], likely.value * (not self.uncertain))
            sums[:3, places] = np.minimum(least, value), value, np.maximum(likely.high, value)
        keys = KeyTable(hashes, np.ascontiguousarray(sums.T), np.empty((len(hashes), 0), np.int64), threshold)
        return self._kept(BoundedTable(keys, is_ragged))

    @cached_property
    def pooled_sample(self) -> BoundedTable:
        return self.akmv_sample

    @cached_property
    def heavy(self) -> HeavyKeys:
        if self.sample.table.complete:
            return super().heavy
        listing, unit, whole = self._records.by_weight, float(self._records.units[0]), Known(self._view)
        hashes = table.without(sorted_distinct(listing.keys[self._by_weight]), np.array([NO_KEY], np.uint64))
        counts, is_telling = self._weighed(hashes)
        listed = is_telling & (not self.uncertain)
        heaviest = whole.floor + float(weights.gross(self._view.heavy.summary.table.sums).max(initial=0))
        floor = heaviest if self.uncertain else min(heaviest, _UNLISTED_UNITS * unit + self._keyless)
        keys = KeyTable(hashes, np.column_stack(counts[:3]), np.empty((len(hashes), 0), np.int64)).take(
            listed
        )
        summary = Heavy(keys.with_sums(np.abs(keys.sums[:, 1:2])), np.full(len(keys), floor), floor)
        return HeavyKeys(BoundedTable(keys, ragged=True), summary)

    def texts(self, hashes: Hashes) -> Texts:
        found = [self._view.texts(hashes)]
        for listing in (self._records.by_key, self._records.by_weight):
            if sum(map(len, found)) < len(hashes):
                starts, ends = listing.table.spans(KEY)
                rows = np.flatnonzero(np.isin(listing.keys, hashes) & (ends > starts))
                keys, firsts = np.unique(listing.keys[rows], return_index=True)
                rows = rows[firsts]
                found = [
                    Texts.gather(
                        [
                            *found,
                            Texts.cut_from(listing.table.text, keys, starts[rows], (ends - starts)[rows]),
                        ],
                        hashes,
                    )
                ]
        return found[0]

    @cached_property
    def _by_key(self) -> Integers:
        return Values(self.series, self._records.by_key).passing(self._matchers)

    @cached_property
    def _by_weight(self) -> Integers:
        return Values(self.series, self._records.by_weight).passing(self._matchers)

    @cached_property
    def _keyless(self) -> float:
        """What passes of the updates from before the first field, which may be of any key."""
        listing = self._records.by_weight
        rows = self._by_weight[listing.keys[self._by_weight] == NO_KEY]
        return float(weights.gross(listing.table.rows.sums)[rows] @ listing.scales[rows])

    def _weighed(self, hashes: Hashes) -> tuple[Estimates, Mask]:
        """The counts of these sorted keys by the sample by weight, and whether it tells much of each."""
        listing, size = self._records.by_weight, len(hashes)
        self.has_guessed |= bool(self._records.units[0])
        rows = self._by_weight[np.isin(listing.keys[self._by_weight], hashes)]
        cells, terms, scales = (
            hashes.searchsorted(listing.keys[rows]),
            expected_counts(listing, rows),
            listing.scales[rows],
        )
        units, signed = self._records.units.repeat(size), np.full(size, self.has_deletions)
        low, value, high, _ = weighted_totals(cells, terms, scales, units, signed, self._confidence, True)
        is_telling = np.bincount(cells, minlength=size) >= TELLING_ROWS
        value = np.where(is_telling, value, np.bincount(cells, terms.mid, size))
        low, high = low - self._keyless * self.has_deletions, high + self._keyless
        # Where the key's other records can be negative, its whole count is only a likely limit.
        in_all = weights.expected(Known(self._view).bounds(hashes).high.T)
        high = high if self.has_deletions else np.minimum(high, in_all)
        value = np.minimum(value, np.maximum(in_all, low))
        found = Span(np.minimum(np.minimum(low, value), high), np.rint(value), high)
        return Estimates.between(found), is_telling | (value >= units)
