"""The records of some groups of series in one window: what matchers and `by` on fields read.

Nothing is merged. The samples of the parts and the raw updates are listed one after another, each cut down to
what its group needs, so a record may have several rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from sketchd.db.reader.edges import Bounds, Edge, Extent, cut
from sketchd.db.reader.merging import expect_rows
from sketchd.db.reader.parts import MOST_EXACT_RECORDS, POOLED, Sketches
from sketchd.db.reader.series import SeriesSet
from sketchd.db.reader.stack import Stack
from sketchd.db.reader.tail import raw_rows
from sketchd.native.caching import cached_property
from sketchd.native.hashing import HASH_RANGE
from sketchd.sketches import weights
from sketchd.sketches.arrays import NO_HASHES, Floats, Hashes, Integers, Mask
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.field_samples import Pieces, priorities_above
from sketchd.sketches.field_table import IS_CAP, FieldTable
from sketchd.sketches.table import KeyTable
from sketchd.work.pacing import paced

_RAW_ROW_BYTES, _ROW_BYTES = 40, 400


@dataclass(eq=False)
class Listing:
    table: FieldTable
    places: Integers
    """For each row, that of its series."""
    counts: Bounds
    """What each has in the window."""
    scales: Floats
    """One over the chance that each had of being listed."""
    memo: dict[str, Hashes] = field(default_factory=dict)

    @property
    def keys(self) -> Hashes:
        return self.table.rows.hashes


_Piece = tuple[FieldTable, Integers, Floats, Sketches | None]
"""Some rows, their series, their scales, and their summary if an edge of the window cuts it."""


class Records:
    def __init__(self, series: SeriesSet, owners: Integers, size: int, extent: Extent, most: int = 0) -> None:
        """`owners` has the group of each series. A group that is sampled gets about `most` rows."""
        expect_rows(int(raw_rows(series, extent).sum()), _RAW_ROW_BYTES)
        self.series, self.owners, self.size, self._most = series, owners, size, most or POOLED * series.k
        self._stack = stack = Stack(series, np.arange(len(series)), len(series), extent)
        self._pieces = [(part, part.summary.field_samples) for part in paced(stack.parts)]
        self._parts = [(part, samples) for part, pieces in self._pieces for samples in pieces]
        self._raw_owners = owners[stack.raw[1].owners]
        rows, sampled = np.bincount(self._raw_owners, minlength=size), np.zeros(size, np.bool_)
        self.has_deletions = np.bincount(self._raw_owners, stack.raw[1].mid < 0, size) > 0
        for part, samples in self._parts:
            rows[owners[part.owner]] += len(samples.by_key)
            sampled[owners[part.owner]] |= samples.by_weight is not None
            self.has_deletions[owners[part.owner]] |= part.summary.has_deletions
        self._is_thinned: Mask = rows > np.where(sampled, self._most, MOST_EXACT_RECORDS)

    @cached_property
    def thresholds(self) -> Hashes:
        """For each group, `by_key` has every key below this."""
        lowest = np.full(self.size, HASH_RANGE, np.int64)
        density = np.bincount(self._raw_owners, minlength=self.size) / HASH_RANGE
        for part, samples in self._parts:
            owner, threshold = self.owners[part.owner], samples.by_key.rows.threshold
            lowest[owner] = min(lowest[owner], threshold)
            density[owner] += len(samples.by_key) / threshold
        roomy = np.minimum(self._most / density[self._is_thinned], HASH_RANGE).astype(np.int64)
        lowest[self._is_thinned] = np.minimum(lowest[self._is_thinned], roomy)
        return lowest.astype(np.uint64)

    @cached_property
    def by_key(self) -> Listing:
        def pieces() -> Iterator[_Piece]:
            for (place, summary, is_cut), samples in paced(self._parts):
                threshold = self.thresholds[self.owners[place]]
                table = samples.by_key.head(int(samples.by_key.rows.hashes.searchsorted(threshold)))
                yield _piece(table, place, HASH_RANGE / float(threshold), summary if is_cut else None)
            thresholds = self.thresholds[self._raw_owners]
            chosen = np.flatnonzero(self._stack.raw[1].hashes < thresholds)
            yield self._raw_piece(chosen, HASH_RANGE / thresholds[chosen].astype(np.float64))

        return self._listing(pieces())

    @cached_property
    def capped(self) -> tuple[Integers, Hashes]:
        """The keys of `by_key` that may have more records than it shows, each with its group. Some repeat."""
        owners, keys = [np.zeros(0, np.int64)], [NO_HASHES]
        for part, samples in paced(self._parts):
            owner, rows = self.owners[part.owner], samples.by_key.rows
            if samples.by_weight is not None:
                some = rows.take(slice(rows.hashes.searchsorted(self.thresholds[owner])))
                keys.append(some.hashes[some.maxima[:, IS_CAP] > 0])
                owners.append(np.full(len(keys[-1]), owner))
        return np.concatenate(owners), np.concatenate(keys)

    @cached_property
    def units(self) -> Floats:
        """For each group, the most that a row of `by_weight` which was left out could stand for."""
        units = self._thinning.copy()
        for part, samples in self._parts:
            units[self.owners[part.owner]] = max(units[self.owners[part.owner]], samples.unit)
        return units

    @cached_property
    def by_weight(self) -> Listing:
        def kept(hashes: Hashes, sizes: Floats, units: Floats | float, salt: int) -> tuple[Integers, Floats]:
            places, drawn = priorities_above(hashes, sizes, salt, 0)
            units = np.broadcast_to(units, len(sizes))
            chosen = places[drawn > units[places]]
            return chosen, np.maximum(units[chosen] / sizes[chosen], 1)

        def pieces() -> Iterator[_Piece]:
            all_scales = (one for part, pieces in self._pieces for one in _scales(pieces, part.summary))
            for salt, ((place, summary, is_cut), samples) in enumerate(paced(self._parts), 1):
                table, unit = samples.weighted, self._thinning[self.owners[place]]
                sizes, scales = next(all_scales)
                if unit > samples.unit:
                    chosen, more = kept(table.rows.hashes, np.maximum(sizes, samples.unit), unit, salt)
                    table, scales = table.take(chosen), scales[chosen] * more
                yield _piece(table, place, scales, summary if is_cut else None)
            hashes, units = self._stack.raw[1].hashes, self._thinning[self._raw_owners]
            yield self._raw_piece(*kept(hashes, self._raw_sizes, units, 0))

        is_whole = not (self.units.any() or any(one.by_weight is not None for _, one in self._parts))
        return self.by_key if is_whole else self._listing(pieces())

    @cached_property
    def _thinning(self) -> Floats:
        """For each group, a unit that leaves few enough rows."""
        totals = np.zeros(self.size)
        if self._is_thinned.any():
            totals += np.bincount(self._raw_owners, self._raw_sizes, self.size)
            for part, samples in paced(self._parts):
                sizes = weights.gross(samples.weighted.rows.sums)
                totals[self.owners[part.owner]] += np.maximum(sizes, samples.unit).sum()
        return totals * self._is_thinned / self._most

    @cached_property
    def _raw_sizes(self) -> Floats:
        return Chunk(*self._stack.raw[0]).sizes if self._is_uncertain else np.abs(self._stack.raw[1].mid)

    @cached_property
    def _is_uncertain(self) -> bool:
        return bool(self.series.state("uncertain").any())

    def _raw_piece(self, chosen: Integers, scales: Floats) -> _Piece:
        (tape, picks), entries = self._stack.raw
        width = weights.WITH_RETRACTIONS if self._is_uncertain else 1 + int(self.has_deletions.any())
        expect_rows(len(chosen), _ROW_BYTES)
        return FieldTable.of_updates(tape, picks[chosen], width), entries.owners[chosen], scales, None

    def _listing(self, pieces: Iterator[_Piece]) -> Listing:
        tables, *columns = zip(*map(self._inside, pieces), strict=True)
        table, (places, scales, shares) = FieldTable.joined(tables), map(np.concatenate, columns)
        return Listing(table, places, self._counts(table.rows, shares), scales)

    def _inside(self, piece: _Piece) -> tuple[FieldTable, Integers, Floats, Floats]:
        """Its rows that the window touches, with how much of each it holds."""
        table, places, scales, summary = piece
        expect_rows(len(table), _ROW_BYTES)
        if not (summary and len(table)):
            return table, places, scales, np.ones(len(table))
        shares = Edge(table.rows, summary.timeline).shares_in(self._stack.span)
        touched = shares.nonzero()[0]
        return table.take(touched), places[touched], scales[touched], shares[touched]

    def _counts(self, rows: KeyTable, shares: Floats) -> Bounds:
        if (shares == 1).all():
            net = np.ascontiguousarray(weights.net(rows.sums).T)
            return Bounds(net, net, net)
        bounds = cut(rows, shares, self._stack.span).sums.T
        return Bounds(*(np.ascontiguousarray(bounds[which::3]) for which in range(3)))


def _piece(table: FieldTable, place: int, scales: Floats | float, summary: Sketches | None) -> _Piece:
    return table, np.full(len(table), place), np.broadcast_to(scales, len(table)), summary


def _scales(pieces: Pieces, summary: Sketches) -> Iterator[tuple[Floats, Floats]]:
    """For each, the sizes of its rows too. Without deletions, the light ones are made to fill the total."""
    sizes = [weights.gross(piece.weighted.rows.sums) for piece in pieces]
    light = sum(
        piece.unit * np.count_nonzero(own < piece.unit) for piece, own in zip(pieces, sizes, strict=True)
    )
    heavy = sum(own[own >= piece.unit].sum() for piece, own in zip(pieces, sizes, strict=True))
    factor = (
        (weights.gross(summary.totals[None])[0] - heavy) / light if light and not summary.has_deletions else 1
    )
    for piece, own in zip(pieces, sizes, strict=True):
        yield own, np.where(own < piece.unit, np.maximum(factor * piece.unit / own, 1), 1.0)
