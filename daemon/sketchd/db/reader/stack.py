"""The windows of many groups of series at once, for certain data.

A view merges one group's sketches. A stack merges nothing: it lists every entry of every group, each with
the number of its owner, so that one kernel can deal them all out.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sketchd.db.reader.edges import ALL_TIME, Edge, Extent, LastUpdates, TimeSpan, cut
from sketchd.db.reader.parts import Part, Sketches
from sketchd.db.reader.series import SeriesSet
from sketchd.db.reader.tail import raw_rows
from sketchd.model.batch import Bytes
from sketchd.native.caching import cached_property
from sketchd.native.jit import kernel
from sketchd.sketches import table, weights
from sketchd.sketches.arrays import Floats, Hashes, Integers, Mask
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.table import KeyTable
from sketchd.sketches.tape import Picks, hash_at, picked, tape_of, time_at, weight_at
from sketchd.sketches.texts import Texts
from sketchd.work.pacing import paced


class Entries(NamedTuple):
    """A key may have several. The three counts are one array if nothing is in doubt."""

    owners: Integers
    hashes: Hashes
    low: Floats
    mid: Floats
    high: Floats


class Stack:
    def __init__(self, series: SeriesSet, owners: Integers, size: int, extent: Extent) -> None:
        """A series may be listed for several owners, which are numbered below `size`."""
        self.series, self.owners, self.size, self.extent = series, owners, size, extent
        self.span = extent if isinstance(extent, TimeSpan) else ALL_TIME
        parts = series.parts(extent) if isinstance(extent, TimeSpan) else []
        self.parts = [Part(int(owners[place]), summary, is_cut) for place, summary, is_cut in parts]

    def any(self, of_series: Mask | Integers) -> Mask:
        """For each owner, whether it holds for any of its series."""
        return np.bincount(self.owners, of_series, self.size) > 0

    @cached_property
    def sampled(self) -> Mask:
        """The owners for which some summary has not every key."""
        sampled = np.zeros(self.size, np.bool_)
        sampled[[part.owner for part in self.parts if not part.summary.sample.complete]] = True
        return sampled

    def keys(self) -> Entries:
        """Of an owner that is `sampled`, only those of its raw updates."""
        return self._entries([part for part in self.parts if not self.sampled[part.owner]], _sample)

    def totals(self) -> Entries:
        """They add up to each owner's count. Their hashes mean nothing."""
        return self._entries(self.parts, lambda summary: summary.timeline)

    def buckets(self) -> tuple[KeyTable, Floats]:
        """Of the `sampled` owners, unmerged, and their shares. The last of the maxima is the owner."""
        parts = [part for part in self.parts if self.sampled[part.owner]]
        owners, buckets = _stacked(parts, _buckets)
        sums = buckets.sums if len(buckets) else np.empty((0, 6))
        maxima = np.column_stack([buckets.maxima, owners])
        return KeyTable(buckets.hashes, sums, maxima), self._shares(parts, _buckets)

    def texts(self, hashes: Hashes) -> Texts:
        """Those of these sorted hashes of `keys` that are known."""
        summaries = (part.summary for part in self.parts if not self.sampled[part.owner])
        sources = [
            Chunk(*self.raw[0]).key_texts(hashes),
            *(piece for one in summaries for piece in one.texts),
        ]
        return Texts.gather(sources, hashes)

    @cached_property
    def raw(self) -> tuple[tuple[Bytes, Picks], Entries]:
        """The updates in the window that have not folded."""
        if isinstance(self.extent, LastUpdates):
            rows, places = self.series.latest_rows(self.extent.rows)
            (tape, picks), owners = tape_of(rows), self.owners[places]
        else:
            (tape, picks), owners = (
                self.series.raw(self.extent),
                self.owners.repeat(self.series.raw_rows(self.extent)),
            )
        size, hashes, deltas = _keep_inside(tape, picks, owners, *self.span)
        return (tape, picks[:size]), Entries(owners[:size], hashes, deltas, deltas, deltas)

    def _entries(self, parts: Sequence[Part], table_of: Callable[[Sketches], KeyTable]) -> Entries:
        found = [self.raw[1]]
        if inner := [part for part in parts if not part.is_cut]:
            owners, keys = _stacked(inner, table_of)
            counts = weights.net(keys.sums)[:, weights.CERTAIN]
            found.append(Entries(owners, keys.hashes, counts, counts, counts))
        if edges := [part for part in parts if part.is_cut]:
            owners, keys = _stacked(edges, table_of)
            # With their places for hashes, to learn which of them the window touches.
            places = KeyTable(np.arange(len(keys), dtype=np.uint64), keys.sums, keys.maxima)
            inside = cut(places, self._shares(edges, table_of), self.span)
            found.append(Entries(owners[inside.hashes], keys.hashes[inside.hashes], *inside.sums.T[:3]))
        return found[0] if len(found) == 1 else Entries(*map(np.concatenate, zip(*found, strict=True)))

    def _shares(self, parts: Sequence[Part], table_of: Callable[[Sketches], KeyTable]) -> Floats:
        """For each row of their tables, how much of it is in the window."""
        shares = [
            Edge(table_of(one), one.timeline).shares_in(self.span) if is_cut else np.ones(len(table_of(one)))
            for _, one, is_cut in paced(parts)
        ]
        return np.concatenate([np.zeros(0), *shares])


def entries_in(series: SeriesSet, extent: Extent) -> Integers:
    """For each series, about how many entries a stack would list."""
    sizes = raw_rows(series, extent)
    for part in paced(series.parts(extent)) if isinstance(extent, TimeSpan) else ():
        sizes[part.owner] += len(part.summary.sample) + len(part.summary.timeline)
    return sizes


def _sample(summary: Sketches) -> KeyTable:
    return summary.sample


def _buckets(summary: Sketches) -> KeyTable:
    return summary.buckets


def _stacked(parts: Sequence[Part], table_of: Callable[[Sketches], KeyTable]) -> tuple[Integers, KeyTable]:
    tables = [table_of(part.summary) for part in paced(parts)]
    owners = np.array([part.owner for part in parts], np.int64).repeat([len(one) for one in tables])
    return owners, table.end_to_end([one for one in tables if len(one)] or [table.EMPTY])


@kernel
def _keep_inside(
    tape: Bytes, picks: Picks, owners: Integers, start: int, end: int
) -> tuple[int, Hashes, Floats]:
    """Moves the updates of this span to the front. Returns their number, their hashes and their deltas."""
    hashes, deltas, size = np.empty(len(picks), np.uint64), np.empty(len(picks)), 0
    for index in range(len(picks)):
        at = picked(tape, picks, index)
        picks[size], owners[size] = at, owners[index]
        hashes[size], deltas[size] = hash_at(tape, at), weight_at(tape, at)[0]
        size += int(start <= time_at(tape, at) < end and deltas[size] != 0)
    return size, hashes[:size], deltas[:size]
