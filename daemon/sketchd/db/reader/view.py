"""Some series added up over one window: what every estimator reads.

A view is summaries that lie inside the window, panes that its edges cut, and the raw updates of the
tails. Each merged sketch is worked out when first needed, and nothing is changed. A view goes stale
when one of its series folds.
"""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from sketchd.db.head.series import Series
from sketchd.db.panes import recent
from sketchd.db.reader.edges import BoundedTable, Bounds, TimeSpan, cut, share_inside
from sketchd.db.reader.interiors import Interiors, Memo
from sketchd.native.caching import cached_property
from sketchd.native.hashing import HASH_RANGE
from sketchd.sketches import ams, cells, levels, table, weights
from sketchd.sketches.arrays import Floats, Hashes
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.heavy import Heavy
from sketchd.sketches.summary import Summary
from sketchd.sketches.table import NO_LIMIT, KeyTable
from sketchd.sketches.tape import tape_of
from sketchd.sketches.texts import Texts
from sketchd.sketches.timeline import total_of

ALL_TIME = TimeSpan(-1, 1 << 62)
_FEW_SERIES = 64
_MANY_ROWS = 1 << 18
_LEVELS_RANGE = 2.0**59  # Past this, weights would wrap around the levels' prime.


class LastUpdates(NamedTuple):
    rows: int


Extent = TimeSpan | LastUpdates


class HeavyKeys(NamedTuple):
    keys: BoundedTable
    summary: Heavy
    """With the cut panes in full. It says how much of each key may be missing."""


class View:
    def __init__(
        self,
        series: Sequence[Series],
        extent: Extent,
        seed: int,
        inner: list[Summary],
        edges: list[Summary],
        tail: Chunk,
        interior: Memo | None = None,
    ) -> None:
        self.series = series
        self.extent = extent
        self.seed = seed
        self.inner, self.edges, self.tail = inner, edges, tail
        self.span = extent if isinstance(extent, TimeSpan) else ALL_TIME
        self.summaries = inner + edges
        self.has_deletions = tail.has_deletions or any(part.has_deletions for part in self.summaries)
        self.memo: dict[Any, Any] = {}
        """For estimators to keep what they derive from this view alone."""
        self._interior: Memo = {} if interior is None else interior
        """For what comes from `inner` alone. It may outlive this view."""
        self._sketches: dict[int, Floats] = {}
        self._inside: View | None = None
        """A view of the tail and the first of these summaries, whose AMS sketch this one builds on."""

    @classmethod
    def of(
        cls,
        series: Sequence[Series],
        extent: Extent,
        seed: int,
        tail: Chunk | None = None,
        interiors: Interiors | None = None,
    ) -> "View":
        """Windows that end together can share a `tail`, which is what `tail_of` gave for their end."""
        if isinstance(extent, LastUpdates) or not series:
            count = extent.rows if isinstance(extent, LastUpdates) else 0
            rows = recent.concatenate([piece for one in series for piece in one.latest_rows(count)])
            return cls(series, extent, seed, [], [], Chunk(*tape_of(rows)))
        tail = (tail_of(series, extent.end) if tail is None else tail).between(*extent)
        inner, edges = _summaries_in(series, extent)
        interior = interiors.memo_for(series, extent.end - extent.start, inner) if interiors else None
        return cls(series, extent, seed, inner, edges, tail, interior)

    def release(self) -> None:
        """Ends its life. What it derived refers back to it, and would wait for the cycle collector."""
        derived = [value for value in vars(self).values() if isinstance(value, View)]
        vars(self).clear()
        for view in derived:
            view.release()

    @cached_property
    def uncertain(self) -> bool:
        """Whether any of its series ever had an uncertain update, in the window or not."""
        return any(one.state["uncertain"] for one in self.series)

    @cached_property
    def first_time(self) -> int:
        """Of its series, in the window or not."""
        return min((int(one.state["first_time"]) for one in self.series), default=ALL_TIME.end)

    @cached_property
    def k(self) -> int:
        return min((part.plan.k for part in self.summaries), default=NO_LIMIT)

    @cached_property
    def without_edges(self) -> "View":
        if not self.edges:
            return self
        return View(self.series, self.extent, self.seed, self.inner, [], self.tail, self._interior)

    @cached_property
    def with_whole_edges(self) -> "View":
        if not self.edges:
            return self
        outer = View(self.series, self.extent, self.seed, self.summaries, [], self.tail)
        outer._inside = self.without_edges
        return outer

    @cached_property
    def edge_share(self) -> float:
        """About how much of the cut panes is in the window."""
        sizes = [float(weights.gross(edge.totals[None])[0]) for edge in self.edges]
        shares = [share_inside(edge.first, edge.last, *self.span) for edge in self.edges]
        return sum(map(mul, shares, sizes)) / sum(sizes) if any(sizes) else 0.0

    @cached_property
    def totals(self) -> Bounds:
        """Each field summed over all keys, as one column."""
        inside = weights.net(self._stored_totals).T
        if not self.edges:
            return Bounds(inside, inside, inside)
        edges = np.zeros((1, 3 * len(inside)))
        for edge in self.edges:
            sums = cut(edge.timeline, self.span).sums
            edges[0, : sums.shape[1]] += sums.sum(axis=0)
        return Bounds(*(inside + edges[:, which::3].T for which in range(3)))

    @cached_property
    def most_inserted(self) -> float:
        """No count of keys, and no sum of floored counts, can be larger."""
        if not self.has_deletions:
            return float(weights.expected(self.totals.high.T)[0])
        return float(
            weights.expected(weights.inserted_and_deleted(self.with_whole_edges._stored_totals)[0])[0]
        )

    @cached_property
    def sample(self) -> BoundedTable:
        """Every field of the keys below a threshold."""
        from_levels = None if self.uncertain else self._decoded_sample
        return from_levels or self.akmv_sample

    @cached_property
    def presence_sample(self) -> BoundedTable:
        """Like `sample`, but it may have only the fields that decide presence, and then has more keys."""
        return self._decoded_sample or self.akmv_sample

    @cached_property
    def pairs(self) -> BoundedTable:
        inner, edges = [part.pairs for part in self.inner], [part.pairs for part in self.edges]
        limit = _limit_for(inner + edges, 4 * self.k)
        return self._bounded(self.tail.pairs, inner, edges, limit, with_maxima=True)

    @cached_property
    def heavy(self) -> HeavyKeys:
        if self.sample.table.complete:
            return HeavyKeys(self.sample, Heavy.exact(self.sample.table))
        inner = Heavy.merge(
            [Heavy.exact(self.tail.keys.smallest()), *(part.heavy_keys for part in self.inner)]
        )
        edges = [edge.heavy_keys for edge in self.edges]
        keys = BoundedTable.of([inner.table], [edge.table for edge in edges], self.span)
        return HeavyKeys(keys, Heavy.merge([inner, *edges]))

    def ams(self, width: int) -> Floats:
        """With the cut panes in full."""
        if width not in self._sketches:
            inside = self._inside.ams(width) if self._inside else self.tail.ams(width)
            others = self.summaries[len(self._inside.inner) :] if self._inside else self.summaries
            self._sketches[width] = ams.merge([inside, *(part.ams_sketch(width) for part in others)], width)
        return self._sketches[width]

    def texts(self, hashes: Hashes) -> Texts:
        """Those of these sorted key or group hashes that are known."""
        sources = [piece for part in self.summaries for piece in part.texts]
        sources.append(self.tail.key_texts(hashes))
        if self.tail.grouped:
            sources.append(self.tail.group_texts(self.tail.pairs().hashes))
        for keys in self._decoded:
            rows = table.locate(keys.hashes, hashes)
            sources.append(cells.texts_in(hashes[rows >= 0], keys.maxima[rows[rows >= 0]]))
        return Texts.gather(sources, hashes)

    @cached_property
    def _stored_totals(self) -> Floats:
        if "totals" not in self._interior:
            totals = np.concatenate([np.zeros(weights.ALL_CUMULANTS), *(part.totals for part in self.inner)])
            self._interior["totals"] = totals.reshape(-1, weights.ALL_CUMULANTS).sum(axis=0, keepdims=True)
        return np.asarray(self._interior["totals"] + total_of(self.tail.timeline))

    @cached_property
    def akmv_sample(self) -> BoundedTable:
        """Like `sample`, but never from the levels, so deleted keys keep their rows."""
        # Cut to k, a whole stream's sample is the same however it was split among series or sites.
        # In a window, keys that cancel take up rows, so more are pooled from the panes.
        limit = self.k * (1 if self.extent == ALL_TIME else 8 if self.has_deletions else 2)
        inner, edges = [part.sample for part in self.inner], [part.sample for part in self.edges]
        limit = limit if self._tails_overflow else _limit_for(inner + edges, limit)
        if (merged := self._interior.get(("sample", limit))) is None:
            merged = table.merge_sums(inner, limit)
            if len(merged) <= 8 * self.k:  # An exact one may be as large as all of its panes.
                self._interior["sample", limit] = merged
        return self._bounded(self.tail.sample, [merged], edges, limit)

    @property
    def _tails_overflow(self) -> bool:
        """An exact answer from many long tails takes seconds, and is not due once a series is past k keys."""
        if len(self.tail) < _MANY_ROWS or len(self.series) == 1:
            return False
        if self.has_deletions or isinstance(self.extent, LastUpdates):
            return False
        fullest = max(self.series, key=lambda one: int(one.state["rows"]))
        alone = View.of([fullest], self.extent, self.seed).akmv_sample.table
        return int(alone.sums.any(axis=1).sum()) > self.k

    def _bounded(
        self,
        of_tail: Callable[[int, int], KeyTable],
        inner: list[KeyTable],
        edges: list[KeyTable],
        limit: int,
        with_maxima: bool = False,
    ) -> BoundedTable:
        threshold = min((part.threshold for part in inner + edges), default=HASH_RANGE)
        return BoundedTable.of(
            [of_tail(threshold, limit), *inner], edges, self.span, limit, with_maxima=with_maxima
        )

    @cached_property
    def _decoded(self) -> list[KeyTable]:
        """What the levels hold. Without deletions they only give a larger sample, so cost decides."""
        if self.edges or not all(part.plan.levels for part in self.inner) or self.akmv_sample.table.complete:
            return []
        cheap = self.extent == ALL_TIME and len(self.inner) <= _FEW_SERIES and not self.uncertain
        if not (self.has_deletions or cheap) or self._stored_totals[0, :2].sum() > _LEVELS_RANGE:
            return []
        together = self._decode()
        if self.extent != ALL_TIME or len(self.series) == 1 or not self.has_deletions:
            return together
        return together if all(keys.complete for keys in together) else self._decode_apart() or together

    def _decode_apart(self) -> list[KeyTable]:
        """Each series may have few enough keys to give them all, though their sum has too many."""
        parts = []
        for series in self.series:
            parts.append(View.of([series], self.extent, self.seed)._decode())
            if not all(keys.complete for keys in parts[-1]):
                return []
        return [table.merge(alike) for alike in zip_longest(*parts, fillvalue=table.EMPTY)]

    def _decode(self) -> list[KeyTable]:
        arrivals = [levels.listed(*keys) for keys in self.tail.weighted_keys]
        return [
            levels.decode(
                [part.levels[kind] for part in self.inner if kind < len(part.levels)],
                arrivals[kind] if kind < len(arrivals) else table.EMPTY,
                self.seed,
            )
            for kind in range(2 if self.uncertain else 1)
        ]

    @cached_property
    def _decoded_sample(self) -> BoundedTable | None:
        if not self._decoded:
            return None
        certain, *uncertain = self._decoded
        parts = [certain.with_sums(certain.sums)]
        for keys in uncertain:
            log_absence = keys.sums * weights.LOG_UNIT
            # Millions of tuples of one key wrap around to a large negative weight.
            log_absence = np.where(log_absence < -(2.0**17), -log_absence, log_absence)
            parts.append(keys.with_sums(np.hstack([np.zeros_like(log_absence), log_absence])))
        keys = table.merge(parts)
        return BoundedTable(keys) if keys.threshold > self.akmv_sample.table.threshold else None


def _summaries_in(series: Sequence[Series], span: TimeSpan) -> tuple[list[Summary], list[Summary]]:
    """Those wholly inside, and those that an edge cuts."""
    if span == ALL_TIME:
        return [one.folded.whole for one in series if one.folded.whole.last >= 0], []
    (start, end), inner, edges = span, [], []
    for one in series:
        for pane in one.folded.panes:
            if pane.first >= start and pane.last < end:
                inner.append(pane)
            elif pane.last >= start and pane.first < end:
                edges.append(pane)
    return inner, edges


def _limit_for(samples: Sequence[KeyTable], limit: int) -> int:
    """No limit where nothing was lost so far, so that the answer can be exact."""
    return NO_LIMIT if all(sample.complete for sample in samples) else limit


def tail_of(series: Sequence[Series], end: int) -> Chunk:
    """Their tails' updates from before `end`."""
    tails = series[0].tails
    return Chunk(tails.tape, tails.picks(np.array([one.slot for one in series]))).between(ALL_TIME.start, end)
