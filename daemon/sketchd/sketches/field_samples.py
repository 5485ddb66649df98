"""The two samples of a summary's records, from which matchers and `by` on fields are answered.

`by_key` has every record of the keys whose hash is below its threshold, so it lines up with all other samples
of keys, and deletions cancel in it. Once it is full, a key keeps only the records with the smallest hashes.
Such a key is *capped*: it is known to have those, and may have any other.

`by_weight` is for sums, where a few keys may hold most. An update of weight w is in it with the chance
w / `unit`, or surely if that is more (Duffield, Lund and Thorup, "Priority sampling for estimation of
arbitrary subset sums"). It comes into being when `by_key` first leaves something out.

Error: about 1/sqrt(n) for a filter that n sampled keys or updates pass.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from sketchd.native.hashing import HASH_RANGE, mix
from sketchd.native.jit import kernel
from sketchd.sketches import weights
from sketchd.sketches.arrays import Floats, Hashes, Integers, rows_below
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.field_table import IS_CAP, NO_RECORDS, RECORD_HASH, FieldTable, record_order
from sketchd.sketches.table import KeyTable
from sketchd.sketches.texts import Texts

NO_KEY = HASH_RANGE - 1
"""In `by_weight`, the hash of a row that stands for many keys."""

_KEYS_AT_THEIR_CAP = 64
_LEAST_CAP = 4
_MOST_PIECES = 12
_STRIDE = np.uint64(0x9E3779B97F4A7C15)


class Sizes(NamedTuple):
    by_key: int
    by_weight: int
    is_timeless: bool = False
    """Whether records that have cancelled can go, since no window's edge will fall between their updates."""


class FieldSamples(msgspec.Struct, frozen=True, eq=False):
    by_key: FieldTable
    """In `record_order`."""
    by_weight: FieldTable | None = None
    unit: float = 0.0

    @classmethod
    def without_fields(
        cls, sample: KeyTable, timeline: KeyTable, texts: Sequence[Texts], first: int, last: int
    ) -> "FieldSamples":
        """What they would be for a summary with these sketches, none of whose updates had a field."""
        times = (
            sample.maxima[:, :2] if sample.held_maxima.shape[1] else np.tile([-first, last], (len(sample), 1))
        )
        by_key = FieldTable.of_keys(replace(sample, held_maxima=times), Texts.gather(texts, sample.hashes))
        sums = np.ascontiguousarray(timeline.sums[:, : weights.WITH_RETRACTIONS])
        totals = KeyTable(np.full(len(timeline), NO_KEY, np.uint64), sums, timeline.maxima[:, :2].copy())
        return cls(by_key.identified(), None if sample.complete else FieldTable.of_keys(totals))

    @classmethod
    def of(cls, chunk: Chunk, earlier: "FieldSamples", sizes: Sizes, salt: float) -> "FieldSamples":
        """Without what a merge with the `earlier` ones would leave out anyway."""
        by_key = _records_in(chunk, earlier.by_key.rows.threshold, sizes)
        if _has_everything(by_key):
            return cls(by_key)
        drawn, unit = _highest(chunk.hashes, chunk.sizes, -salt, sizes.by_weight, earlier.unit)
        return cls(by_key, chunk.updates(chunk.picks.take(drawn)), unit)

    @classmethod
    def merge(cls, parts: Sequence["FieldSamples"], sizes: Sizes, salt: float) -> "FieldSamples":
        """`salt` must differ from one merge to the next of the same updates."""
        by_key = _added_up(FieldTable.joined([part.by_key for part in parts]), sizes)
        if _has_everything(by_key):
            return cls(by_key)
        return cls(by_key, *_thinned([(part.weighted, part.unit) for part in parts], sizes.by_weight, salt))

    @property
    def weighted(self) -> FieldTable:
        return _timed(self.by_key) if self.by_weight is None else self.by_weight

    @property
    def rows(self) -> int:
        return len(self.by_key) + len(self.by_weight or ())

    def is_sound(self) -> bool:
        """For those that come from a file, since kernels check no bounds."""
        hashes = self.by_key.rows.hashes
        fits = 0 <= self.unit <= 2.0**192 and (self.by_weight is not None or _has_everything(self.by_key))
        ascends = bool((hashes[1:] >= hashes[:-1]).all())
        return fits and ascends and self.by_key.is_sound() and self.weighted.is_sound()

    def each_table(self, change: Callable[[FieldTable], FieldTable]) -> "FieldSamples":
        by_weight = None if self.by_weight is None else change(self.by_weight)
        return FieldSamples(change(self.by_key), by_weight, self.unit)

    def each_rows(self, change: Callable[[KeyTable], KeyTable]) -> "FieldSamples":
        return self.each_table(lambda table: replace(table, rows=change(table.rows)))


Pieces = tuple[FieldSamples, ...]
"""Each is of some of a summary's updates."""


def with_chunk(pieces: Pieces, chunk: Chunk, sizes: Sizes, salt: float) -> Pieces:
    """Few updates of a fold are sampled, and a merge copies all. So they pile up in pieces for a while."""
    pieces = (*pieces, FieldSamples.of(chunk, pieces[0] if pieces else FieldSamples(NO_RECORDS), sizes, salt))
    if len(pieces) > _MOST_PIECES or sum(one.rows for one in pieces[1:]) > sizes.by_key // 2:
        return (FieldSamples.merge(pieces, sizes, salt),)
    return pieces


def priorities_above(hashes: Hashes, sizes: Floats, salt: float, unit: float) -> tuple[Integers, Floats]:
    """With their places. Each is a size over a number from 0 to 1, from the key, its place and the salt."""
    return _priorities_above(
        hashes, np.ascontiguousarray(sizes), np.float64(salt).view(np.uint64), float(unit)
    )


def _has_everything(by_key: FieldTable) -> bool:
    return by_key.rows.complete and not by_key.rows.maxima[:, IS_CAP].any()


def _timed(table: FieldTable) -> FieldTable:
    return replace(table, rows=replace(table.rows, held_maxima=table.rows.maxima[:, :2].copy()))


def _records_in(chunk: Chunk, threshold: int, sizes: Sizes) -> FieldTable:
    """A few of the smallest hashes mostly fill the sample, which spares reading the fields of the others."""
    hashes, updates = chunk.hashes.take(rows_below(chunk.hashes, threshold)), sizes.by_key * 9 // 8
    while True:
        bound = int(np.partition(hashes, updates)[updates]) if len(hashes) > updates else threshold
        records = chunk.records(bound)
        kept, rows = _fitted(records.rows, sizes)
        if bound == threshold or rows.threshold < bound:
            return records if len(kept) == len(records) else records.with_rows(kept, rows)
        updates *= 4


def _added_up(table: FieldTable, sizes: Sizes) -> FieldTable:
    """With each record once, in order."""
    hashes, maxima, threshold = table.rows.hashes, table.rows.maxima, table.rows.threshold
    order = record_order(hashes, maxima[:, RECORD_HASH].astype(np.uint64))
    places, sums, maxima = _add_equal(hashes, table.rows.sums, maxima, order, threshold)
    kept, rows = _fitted(KeyTable(hashes.take(places), sums, maxima, threshold), sizes)
    return table.with_rows(places.take(kept), rows)


def _fitted(rows: KeyTable, sizes: Sizes) -> tuple[Integers, KeyTable]:
    """The records that there is room for, and their places."""
    kept, caps, threshold = np.arange(len(rows)), np.zeros(0, np.int64), rows.threshold
    if sizes.is_timeless and rows.sums.shape[1] > weights.INSERTS_ONLY:
        kept = np.flatnonzero(weights.net(rows.sums).any(axis=1) | rows.maxima[:, IS_CAP])
    if len(kept) > sizes.by_key:
        keys, cap = rows.hashes.take(kept), max(_LEAST_CAP, sizes.by_key // _KEYS_AT_THEIR_CAP)
        has_room = np.append(np.ones(cap, np.bool_), keys[cap:] != keys[:-cap])
        kept, keys, is_last = kept[has_room], keys[has_room], ~np.append(has_room[1:], True)[has_room]
        if len(kept) > sizes.by_key:
            threshold = int(keys[sizes.by_key])
            kept = kept[: keys.searchsorted(keys[sizes.by_key])]
        caps = np.flatnonzero(is_last[: len(kept)])
    rows = replace(rows.take(kept), threshold=threshold)
    rows.maxima[caps, IS_CAP] = 1
    return kept, rows


def _highest(hashes: Hashes, sizes: Floats, salt: float, limit: int, unit: float) -> tuple[Integers, float]:
    """The places of the priorities that are above the unit, which rises if they are too many."""
    above, drawn = priorities_above(hashes, sizes, salt, unit)
    if len(above) > limit:
        unit = float(np.partition(drawn, -limit - 1)[-limit - 1])
        above = above[drawn > unit]
    return above, unit


def _thinned(parts: list[tuple[FieldTable, float]], limit: int, salt: float) -> tuple[FieldTable, float]:
    """A kept row's priority is as if drawn anew for the weight that it stands for, so none is stored."""
    table, units = FieldTable.joined([one for one, _ in parts]), [unit for _, unit in parts]
    sizes = np.maximum(weights.gross(table.rows.sums), np.repeat(units, [len(one) for one, _ in parts]))
    kept, unit = _highest(table.rows.hashes, sizes, salt + 0.5 / limit, limit, max(units))
    return table.with_rows(kept, replace(table.rows.take(kept), threshold=HASH_RANGE)), unit


@kernel
def _priorities_above(hashes: Hashes, sizes: Floats, salt: np.uint64, unit: float) -> tuple[Integers, Floats]:
    places, drawn, size, start = np.empty(len(hashes), np.int64), np.empty(len(hashes)), 0, mix(salt)
    for index in range(len(hashes)):
        bits = mix(hashes[index] + start + np.uint64(index) * _STRIDE) >> np.uint64(12)
        chance = (np.int64(bits) + 0.5) * 2.0**-52
        if sizes[index] > unit * chance:
            places[size], drawn[size], size = index, sizes[index] / chance, size + 1
    return places[:size], drawn[:size]


@kernel
def _add_equal(
    hashes: Hashes, sums: Floats, maxima: Integers, order: Integers, threshold: int
) -> tuple[Integers, Floats, Integers]:
    """One row of each record, with the sums and the maxima of all. Those past a cap have missed updates."""
    places, totals = np.empty(len(order), np.int64), np.zeros((len(order), sums.shape[1]))
    largest, size = np.empty((len(order), IS_CAP + 1), np.int64), 0
    for row in order:
        if hashes[row] >= np.uint64(threshold):
            break
        is_same_key = size > 0 and hashes[places[size - 1]] == hashes[row]
        if not (is_same_key and largest[size - 1, RECORD_HASH] == maxima[row, RECORD_HASH]):
            if is_same_key and largest[size - 1, IS_CAP]:
                continue
            for column in range(IS_CAP + 1):
                largest[size, column] = maxima[row, column]
            places[size], size = row, size + 1
        for column in range(IS_CAP + 1):
            largest[size - 1, column] = max(largest[size - 1, column], maxima[row, column])
        for column in range(sums.shape[1]):
            totals[size - 1, column] += sums[row, column]
    return places[:size], totals[:size], largest[:size]
