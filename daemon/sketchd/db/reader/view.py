"""Some series added up over one window: what every estimator reads.

A view is summaries that lie inside the window, panes that its edges cut, and the raw updates of the
tails. Each merged sketch is worked out when first needed, a few parts at a time. Nothing that a view
keeps may refer back to it: it pins tail pages, which must not wait for the cycle collector.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np

from sketchd.db.reader.decoding import decoded
from sketchd.db.reader.edges import ALL_TIME, BoundedTable, Bounds, Edge, Extent, LastUpdates, TimeSpan
from sketchd.db.reader.merging import expect_rows, merged, merged_heavy, merged_sums
from sketchd.db.reader.parts import POOLED, Sketches, inner_and_edges
from sketchd.db.reader.series import SeriesSet
from sketchd.db.reader.tail import TALLIED_ROW_BYTES, Tail
from sketchd.db.tuning import Tuning
from sketchd.native.caching import cached_property
from sketchd.sketches import ams, cells, table, weights
from sketchd.sketches.arrays import Floats, Hashes
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.heavy import Heavy
from sketchd.sketches.table import NO_LIMIT, KeyTable
from sketchd.sketches.texts import NO_TEXTS, Texts
from sketchd.sketches.timeline import total_of
from sketchd.work.pacing import paced, pause_point

Memo = dict[Hashable, Any]

_FEW_SERIES = 64
_LEVELS_RANGE = 2.0**59  # Past this, weights would wrap around the levels' prime.
_TEXT_BYTES = 64  # For each key that is looked up.


class HeavyKeys(NamedTuple):
    keys: BoundedTable
    summary: Heavy
    """With the cut panes in full. It says how much of each key may be missing."""


class View:
    fields: tuple[str, ...] = ()
    """Those by which it is filtered."""

    def __init__(
        self,
        series: SeriesSet,
        extent: Extent,
        seed: int,
        tuning: Tuning,
        inner: list[Sketches],
        edges: list[Sketches],
        tail: Tail,
        interior: Memo | None = None,
    ) -> None:
        self.series = series
        self.extent = extent
        self._seed, self._tuning, self._piece = seed, tuning, tuning.piece_rows
        self.inner, self.edges, self._tail = inner, edges, tail
        self.span = extent if isinstance(extent, TimeSpan) else ALL_TIME
        self.summaries = inner + edges
        self.memo: Memo = {}
        """For estimators to keep what they derive from this view alone."""
        self._interior: Memo = {} if interior is None else interior
        """For what comes from `inner` alone. It may outlive this view."""
        self._sketches: dict[int, Floats] = {}
        self._differences: dict[tuple[SeriesSet, Extent], KeyTable] = {}
        self._inside: View | None = None
        """A view of the tail and the first of these summaries, whose AMS sketch this one builds on."""
        self.bytes = TALLIED_ROW_BYTES * len(tail.whole or ())
        """About what it has worked out so far."""

    @property
    def arguments(self) -> tuple[SeriesSet, Extent, int, Tuning, list[Sketches], list[Sketches], Tail]:
        return self.series, self.extent, self._seed, self._tuning, self.inner, self.edges, self._tail

    @property
    def unfiltered(self) -> "View":
        return self

    @cached_property
    def has_deletions(self) -> bool:
        if any(part.has_deletions for part in self.summaries):
            return True
        return bool(self.series.state("deletions").any()) and any(one.has_deletions for one in self._tail)

    @property
    def is_much_deleted(self) -> bool:
        return self.has_deletions and weights.expected(self.totals.mid.T)[0] < 0.9 * self.most_inserted

    @cached_property
    def has_negative_counts(self) -> bool:
        """As far as its sketches show. Too many retractions show as a negative LOG_ABSENCE."""
        if not self.has_deletions:
            return False
        fields = self.presence_sample.at(self.presence_sample.hashes).high[: weights.LOG_ABSENCE + 1]
        return bool((fields < -1e-9).any() or self.totals.high[weights.CERTAIN, 0] < 0)

    @cached_property
    def uncertain(self) -> bool:
        """Whether any of its series ever had an uncertain update, in the window or not."""
        return bool(self.series.state("uncertain").any())

    @cached_property
    def first_time(self) -> int:
        """Of its series, in the window or not."""
        return int(self.series.state("first_time").min(initial=ALL_TIME.end))

    @cached_property
    def k(self) -> int:
        of_tails = self.series.k if self._tail.rows > self._tuning.exact_keys else NO_LIMIT
        return min((part.plan.k for part in self.summaries), default=of_tails)

    @property
    def without_edges(self) -> "View":
        return self._sides[0] if self.edges else self

    @property
    def with_whole_edges(self) -> "View":
        return self._sides[1] if self.edges else self

    @cached_property
    def _sides(self) -> "tuple[View, View]":
        common = self.series, self.extent, self._seed, self._tuning
        inside = View(*common, self.inner, [], self._tail, self._interior)
        outer = View(*common, self.summaries, [], self._tail)
        outer._inside = inside
        return inside, outer

    @cached_property
    def edge_share(self) -> float:
        """About how much of the cut panes is in the window."""
        inside = whole = 0.0
        for pane in paced(self.edges):
            sizes = weights.gross(pane.timeline.sums)
            inside += float(sizes @ Edge(pane.timeline, pane.timeline).shares_in(self.span))
            whole += float(sizes.sum())
        return inside / whole if whole else 0.0

    @cached_property
    def totals(self) -> Bounds:
        """Each field summed over all keys, as one column."""
        inside = weights.net(self._stored_totals).T
        if not self.edges:
            return Bounds(inside, inside, inside)
        edges = np.zeros((1, 3 * len(inside)))
        for edge in paced(self.edges):
            sums = Edge(edge.timeline, edge.timeline).cut(self.span).sums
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
    def akmv_sample(self) -> BoundedTable:
        """Like `sample`, but never from the levels, so deleted keys keep their rows."""
        # Cut to k, a whole stream's sample is the same however it was split among series or sites.
        # In a window, keys that cancel take up rows, so more are pooled from the panes.
        limit = self.k * (1 if self.extent == ALL_TIME else 8 if self.has_deletions else 2)
        samples = [part.sample for part in self.summaries]
        if all(sample.complete for sample in samples) and not self._overflows(
            lambda view: view.akmv_sample, samples
        ):
            limit = self._exact_limit(samples)
        return self._merged_sample(samples[: len(self.inner)], limit)

    @cached_property
    def pooled_sample(self) -> BoundedTable:
        """Like `akmv_sample`, with about all that a window's panes can give."""
        if self.extent == ALL_TIME or self.akmv_sample.table.complete:
            return self.akmv_sample
        return self._merged_sample([part.pooled_sample for part in self.inner], POOLED * self.k)

    @cached_property
    def pairs(self) -> BoundedTable:
        inner, edges = [part.pairs for part in self.inner], [part.pairs for part in self.edges]
        limit = 4 * self.k
        if all(pairs.complete for pairs in inner + edges) and not self._overflows(
            lambda view: view.pairs, inner + edges
        ):
            limit = self._exact_limit(inner + edges)
        return self._bounded(Chunk.pairs, merged, merged(inner, self._piece, limit), edges, limit)

    @cached_property
    def heavy(self) -> HeavyKeys:
        if self.sample.table.complete:
            return HeavyKeys(self.sample, Heavy.exact(self.sample.table))
        inside, edges = self._heavy_inside(), [edge.heavy_keys for edge in paced(self.edges)]
        shortlist = None
        if self._is_large(part.heavy_keys.table for part in paced(self.summaries)):
            # One pass finds the keys that may be heavy, and a second counts them, so that trimming costs
            # a listed key nothing.
            shortlist = merged_heavy(chain(inside, edges), self._piece, max(self._piece // 4, self.k))
            wanted = shortlist.table.hashes
            inside, edges = self._heavy_inside(wanted), [edge.among(wanted) for edge in paced(edges)]
        inner = merged_heavy(inside, self._piece)
        sums = table.merge_sums([inner.table], NO_LIMIT)
        cut = self._cut([edge.table for edge in edges])
        keys = self._kept(BoundedTable.of(sums, cut, self.span, self._piece))
        summary = merged_heavy([inner, *edges], self._piece)
        return HeavyKeys(keys, summary.with_floor(shortlist.floor) if shortlist else summary)

    @property
    def timeline(self) -> KeyTable:
        """With the cut panes in full."""
        return merged((part.timeline for part in chain(self._tail, self.summaries)), self._piece)  # type: ignore[attr-defined]

    def buckets(self, edges: Iterable[KeyTable] = ()) -> KeyTable:
        """Those that lie wholly in the window, and these."""
        inside = chain((piece.buckets for piece in self._tail), (part.buckets for part in self.inner))
        return merged(chain(inside, edges), self._piece)

    def ams(self, width: int) -> Floats:
        """With the cut panes in full."""
        if width not in self._sketches:
            inside = [self._inside.ams(width)] if self._inside else (piece.ams(width) for piece in self._tail)
            others = self.summaries[len(self._inside.inner) :] if self._inside else self.summaries
            sketches = chain(inside, (part.ams_sketch(width) for part in paced(others)))
            self._sketches[width] = ams.merge(sketches, width)
        return self._sketches[width]

    def texts(self, hashes: Hashes) -> Texts:
        """Those of these sorted key or group hashes that are known."""
        expect_rows(len(hashes), _TEXT_BYTES)
        found, sources, rows = NO_TEXTS, [], 0
        for source in paced(self._text_sources(hashes)):
            sources.append(source)
            if (rows := rows + len(source) + _TEXT_BYTES) > max(self._piece, len(hashes)):
                found, sources, rows = Texts.gather([found, *sources], hashes), [], 0
                if len(found) == len(hashes):
                    return found
        return Texts.gather([found, *sources], hashes)

    def has_decoded(self, hashes: Hashes) -> bool:
        """Whether levels gave any of these sorted keys."""
        return any((table.locate(keys.hashes, hashes) >= 0).any() for keys in self._from_levels)

    @property
    def _from_levels(self) -> list[KeyTable]:
        return [*self._decoded, *self._differences.values()]

    def _text_sources(self, hashes: Hashes) -> Iterator[Texts]:
        for part in self.summaries:
            yield from part.texts
        for piece in self._tail:
            yield piece.key_texts(hashes)
            if piece.grouped:
                yield piece.group_texts(piece.pairs().hashes)
        for keys in self._from_levels:
            rows = table.locate(keys.hashes, hashes)
            yield cells.texts_in(hashes[rows >= 0], keys.maxima[rows[rows >= 0]])

    @cached_property
    def _stored_totals(self) -> Floats:
        if (inside := self._interior.get("totals")) is None:
            totals = np.concatenate(
                [np.zeros(weights.ALL_CUMULANTS), *(part.totals for part in paced(self.inner))]
            )
            inside = self._interior["totals"] = totals.reshape(-1, weights.ALL_CUMULANTS).sum(
                axis=0, keepdims=True
            )
        return np.asarray(inside + sum(total_of(piece.timeline) for piece in self._tail if len(piece)))

    def _merged_sample(self, inner: list[KeyTable], limit: int) -> BoundedTable:
        if (inside := self._interior.get(("sample", limit))) is None:
            inside = merged_sums(inner, self._piece, limit)
            if len(inside) <= POOLED * self.k:  # An exact one may be as large as all of its panes.
                self._interior["sample", limit] = inside
        return self._bounded(Chunk.sample, merged_sums, inside, [part.sample for part in self.edges], limit)

    def _exact_limit(self, samples: list[KeyTable]) -> int:
        """Where nothing was lost so far, so that the answer can be exact."""
        is_huge = self._tail.rows + sum(map(len, samples)) > self._tuning.exact_keys
        return max(self._tuning.exact_keys, self.k) if is_huge else NO_LIMIT

    def _is_large(self, tables: Iterable[KeyTable]) -> bool:
        return len(self.series) > 1 and self._tail.rows + sum(map(len, tables)) >= 4 * self._piece

    def _overflows(self, sample_of: Callable[["View"], BoundedTable], samples: list[KeyTable]) -> bool:
        """An exact answer from many series takes seconds, and is not due once one of them is past k keys."""
        if isinstance(self.extent, LastUpdates) or not self._is_large(samples):
            return False
        rows = self.series.raw_rows(self.span)
        for part in paced(self.series.parts(self.span)):
            rows[part.owner] += len(part.summary.sample)
        fullest = self._part(self.series[np.array([rows.argmax()])])
        return int(sample_of(fullest).table.sums.any(axis=1).sum()) > self.k

    def _part(self, series: SeriesSet) -> "View":
        tail, summaries = Tail(series, self.extent, self._piece, {}), inner_and_edges(series.parts(self.span))
        return View(series, self.extent, self._seed, self._tuning, *summaries, tail)

    def _bounded(
        self,
        sample_of: Callable[[Chunk, int, int], KeyTable],
        merge: Callable[[Iterable[KeyTable], int, int], KeyTable],
        inside: KeyTable,
        edges: list[KeyTable],
        limit: int,
    ) -> BoundedTable:
        threshold = min([inside.threshold, *(edge.threshold for edge in edges)])

        def of_pieces() -> Iterator[KeyTable]:
            bound = threshold
            for piece in self._tail:
                yield (sample := sample_of(piece, bound, limit))
                bound = min(bound, sample.threshold)

        if self._tail.rows:
            inside = merge(chain(of_pieces(), [inside]), self._piece, limit)
        return self._kept(BoundedTable.of(inside, self._cut(edges), self.span, self._piece, limit))

    def _cut(self, tables: list[KeyTable]) -> list[Edge]:
        """There is one table for each of `edges`."""
        return [Edge(keys, pane.timeline) for keys, pane in zip(tables, paced(self.edges), strict=True)]

    def _kept(self, keys: BoundedTable) -> BoundedTable:
        self.bytes += 4 * keys.table.sums.nbytes  # With its hashes, and what estimators derive from it.
        pause_point()
        return keys

    def _heavy_inside(self, wanted: Hashes | None = None) -> Iterator[Heavy]:
        for piece in self._tail:
            keys = piece.keys
            yield Heavy.exact(keys.smallest() if wanted is None else keys.table(keys.find(wanted)))
        for part in self.inner:
            heavy = part.heavy_keys.without_times()  # Only an edge needs them.
            yield heavy if wanted is None else heavy.among(wanted)

    @property
    def has_levels(self) -> bool:
        """Whether levels hold all of its updates, and no others."""
        if self.edges or not all(part.plan.levels for part in self.inner):
            return False
        return bool(self._stored_totals[0, :2].sum() <= _LEVELS_RANGE)

    def less(self, other: "View") -> KeyTable:
        """A sample of the keys whose certain counts differ, and by how much. Both must have levels."""
        if (key := (other.series, other.extent)) not in self._differences:
            sides = (self.inner, self._tail), (other.inner, other._tail)
            self._differences[key] = decoded(sides, 0, min(self.k, other.k), self._seed, self._piece)
        return self._differences[key]

    @cached_property
    def _decoded(self) -> list[KeyTable]:
        """What the levels hold. Without deletions they only give a larger sample, so cost decides."""
        if self.akmv_sample.table.complete or not self.has_levels:
            return []
        cheap = self.extent == ALL_TIME and len(self.inner) <= _FEW_SERIES and not self.uncertain
        if not (self.has_deletions or cheap):
            return []
        together = self._decode()
        if not self.span.is_from_the_start or len(self.series) == 1 or not self.has_deletions:
            return together
        return together if all(keys.complete for keys in together) else self._decode_apart() or together

    def _decode_apart(self) -> list[KeyTable]:
        """Each series may have few enough keys to give them all, though their sum has too many."""
        parts = []
        for place in paced(range(len(self.series))):
            parts.append(self._part(self.series[place : place + 1])._decode())
            if not all(keys.complete for keys in parts[-1]):
                return []
        return [merged(alike, self._piece) for alike in zip_longest(*parts, fillvalue=table.EMPTY)]

    def _decode(self) -> list[KeyTable]:
        sides, kinds = [(self.inner, self._tail)], range(2 if self.uncertain else 1)
        return [decoded(sides, kind, self.k, self._seed, self._piece) for kind in kinds]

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
        keys = merged(parts, self._piece)
        return self._kept(BoundedTable(keys)) if keys.threshold > self.akmv_sample.table.threshold else None
