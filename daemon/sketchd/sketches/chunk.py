"""Some raw updates, and the exact tables that they add up to, each worked out when first needed."""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sketchd.model.batch import Bytes
from sketchd.model.durations import SECOND
from sketchd.native.caching import cached_property
from sketchd.native.hashing import HASH_BITS, HASH_RANGE, mix
from sketchd.native.jit import borrowing_kernel, kernel
from sketchd.sketches import ams, buckets, cells, table, weights
from sketchd.sketches.arrays import Floats, Hashes, Integers, rows_below, sorted_distinct
from sketchd.sketches.field_table import KEY, FieldTable, record_hashes_on, record_order
from sketchd.sketches.heavy import Heavy, heaviest
from sketchd.sketches.table import NO_LIMIT, KeyTable
from sketchd.sketches.tally import Tally
from sketchd.sketches.tape import (
    Picks,
    extras_at,
    group_at,
    has_group,
    hash_at,
    key_at,
    picked,
    time_at,
    weight_at,
)
from sketchd.sketches.texts import NO_TEXTS, Texts
from sketchd.sketches.timeline import timeline_of

GROUP = 2
"""The column of a table of pairs' maxima that holds the group's hash."""

_DELETION, _RETRACTION, _CHANCE, _GROUP, _ZERO, _FIELDS = 1, 2, 4, 8, 16, 32


class WeightedKeys(NamedTuple):
    hashes: Hashes
    weights: Floats
    words: Integers


class Chunk:
    def __init__(self, tape: Bytes, picks: Picks) -> None:
        self.tape = tape
        self.picks = picks
        self.hashes = np.empty(len(picks), np.uint64)
        self.first, self.last, self._weights, seen = _survey(tape, picks, self.hashes)
        self.grouped, self._has_zeros = bool(seen & _GROUP), bool(seen & _ZERO)
        self.has_fields = bool(seen & _FIELDS)
        self.has_deletions = bool(seen & (_DELETION | _RETRACTION))
        self.width = weights.WITH_DELETIONS if seen & _DELETION else weights.INSERTS_ONLY
        if seen & _CHANCE:
            self.width = weights.WITH_RETRACTIONS if seen & _RETRACTION else weights.UNCERTAIN
        self._heaviest: dict[int, tuple[float, Integers]] = {}
        self._sketches: dict[int, Floats] = {}
        self._records: dict[int, FieldTable] = {}
        self._field_names: tuple[str, ...] = (KEY,)
        self._weighted_keys: dict[int, tuple[WeightedKeys, ...]] = {}

    def __len__(self) -> int:
        return len(self.picks)

    def between(self, start: int, end: int) -> "Chunk":
        """The updates from `start` up to, but without, `end`."""
        if start <= self.first and self.last < end:
            return self
        return Chunk(self.tape, self.picks[(self.times >= start) & (self.times < end)])

    @cached_property
    def times(self) -> Integers:
        return _times(self.tape, self.picks)

    @cached_property
    def keys(self) -> Tally:
        return Tally.of(self.hashes, self.tape, self.picks, self.width)

    def sample(self, threshold: int, limit: int) -> KeyTable:
        """As `keys.smallest`. Below a low threshold, it spares tallying the rest."""
        if threshold > HASH_RANGE // 4 or "keys" in vars(self):
            return self.keys.smallest(threshold, limit)
        return self._tally_below(threshold, self.hashes, self.picks).smallest(threshold, limit)

    @cached_property
    def timeline(self) -> KeyTable:
        one_second = self.first // SECOND == self.last // SECOND
        if one_second and self.width <= weights.WITH_DELETIONS and not self._has_zeros:
            # The usual case for a busy series, and the survey has all that it takes.
            second, times = np.array([self.first // SECOND], np.uint64), np.array([[-self.first, self.last]])
            return KeyTable(second, np.array([self._weights[: self.width]]), times)
        width = weights.ALL_CUMULANTS if self.width >= weights.UNCERTAIN else self.width
        return timeline_of(self.tape, self.picks, width)

    @cached_property
    def buckets(self) -> KeyTable:
        return buckets.buckets_of(self.keys, self.tape)

    def weighted_keys(self, key_bytes: int) -> tuple[WeightedKeys, ...]:
        """What the levels take: certain counts, then fixed-point LOG_ABSENCE if there is any."""
        if key_bytes not in self._weighted_keys:
            self._weighted_keys[key_bytes] = self._weigh_keys(key_bytes)
        return self._weighted_keys[key_bytes]

    def heavy(self, capacity: int, tracked: Hashes) -> Heavy:
        """The heaviest keys, and those already `tracked`, which would otherwise miss these updates."""
        if capacity not in self._heaviest:
            self._heaviest[capacity] = self._find_heaviest(capacity)
        floor, entries = self._heaviest[capacity]
        listed = self.keys.table(sorted_distinct(np.concatenate([entries, self.keys.find(tracked)])))
        return Heavy(listed, np.full(len(listed), floor), floor)

    def ams(self, width: int) -> Floats:
        if width not in self._sketches:
            if (widest := max(self._sketches, default=0)) > width and self.width < weights.UNCERTAIN:
                return ams.merge([self._sketches[widest]], width)
            self._sketches[width] = ams.sketch_of(self.keys.hashes, weights.expected(self._fields), width)
        return self._sketches[width]

    def pairs(self, threshold: int = HASH_RANGE, limit: int = NO_LIMIT) -> KeyTable:
        """A sample whose keys are pairs of a group and a key."""
        if not self.grouped:
            return table.EMPTY
        tally = self._tally_below(threshold, *self._pair_hashes)
        pairs = tally.smallest(threshold, limit)
        groups = _groups(self.tape, tally.picks[tally.find(pairs.hashes)])[0]
        maxima = np.column_stack([pairs.maxima, groups.view(np.int64)])
        return KeyTable(pairs.hashes, pairs.sums, maxima, pairs.threshold)

    def records(self, threshold: int) -> FieldTable:
        """Those of the keys below it, in `record_order`."""
        if threshold not in self._records:
            picks = self.picks.take(rows_below(self.hashes, threshold))
            tally = Tally.of(record_hashes_on(self.tape, picks), self.tape, picks, self.width)
            keys = _keys(self.tape, tally.picks)[0]
            order = record_order(keys, tally.hashes)
            rows = KeyTable(keys, tally.sums, tally.maxima, threshold).take(order)
            table = replace(self.updates(tally.picks.take(order)), rows=rows)
            self._records[threshold] = table.identified(tally.hashes.take(order))
        return self._records[threshold]

    def updates(self, picks: Picks) -> FieldTable:
        table = FieldTable.of_updates(self.tape, picks, self.width, self._field_names)
        self._field_names = table.names
        return table

    @cached_property
    def sizes(self) -> Floats:
        """Of each update, as `weights.gross` has it."""
        are_ones = self.width < weights.UNCERTAIN and not self._has_zeros and sum(self._weights) == len(self)
        return np.ones(len(self)) if are_ones else _sizes(self.tape, self.picks)

    def key_texts(self, hashes: Hashes) -> Texts:
        if not len(hashes):
            return NO_TEXTS
        return Texts.cut_from(self.tape, *_keys(self.tape, self.keys.picks[self.keys.find(hashes)]))

    def group_texts(self, pair_hashes: Hashes) -> Texts:
        """The groups of these sorted pairs."""
        if not len(pair_hashes):
            return NO_TEXTS
        pairs = self._tally_below(int(pair_hashes[-1]) + 1, *self._pair_hashes)
        hashes, starts, lengths = _groups(self.tape, pairs.picks[pairs.find(pair_hashes)])
        firsts = np.unique(hashes, return_index=True)[1]
        return Texts.cut_from(self.tape, hashes[firsts], starts[firsts], lengths[firsts])

    @cached_property
    def _fields(self) -> Floats:
        return weights.net(self.keys.sums, weights.K1)

    def _weigh_keys(self, key_bytes: int) -> tuple[WeightedKeys, ...]:
        hashes, words = self.keys.hashes, cells.key_words(self.tape, self.keys.picks, key_bytes)
        counts = np.ascontiguousarray(self._fields[:, weights.CERTAIN])
        if self.width < weights.UNCERTAIN:
            return (WeightedKeys(hashes, counts, words),)
        rows, logs = (counts != 0).nonzero()[0], self._fields[:, weights.LOG_ABSENCE] * (1 / weights.LOG_UNIT)
        certain = WeightedKeys(hashes.take(rows), counts.take(rows), words.take(rows, axis=0))
        return certain, WeightedKeys(hashes, np.rint(logs, out=logs), words)

    def _find_heaviest(self, capacity: int) -> tuple[float, Integers]:
        if (largest := max(self._heaviest, default=0)) < capacity:
            return heaviest(weights.gross(self.keys.sums), capacity)
        floor, entries = self._heaviest[largest]
        cut, above = heaviest(weights.gross(self.keys.sums.take(entries, axis=0)), capacity)
        return max(floor, cut), entries[above]

    def _tally_below(self, threshold: int, hashes: Hashes, picks: Picks) -> Tally:
        """Most hashes are above the threshold of a summary that has been filling for a while."""
        below = rows_below(hashes, threshold)
        return Tally.of(hashes.take(below), self.tape, picks.take(below), self.width)

    @cached_property
    def _pair_hashes(self) -> tuple[Hashes, Picks]:
        return _hash_pairs(self.tape, self.picks)


@borrowing_kernel
def _survey(tape: Bytes, picks: Picks, hashes: Hashes) -> tuple[int, int, tuple[float, float], int]:
    """Fills `hashes`. Returns the first and last time, the inserted and deleted deltas, and what was seen."""
    first, last, inserted, deleted, seen = 1 << 62, -1, 0.0, 0.0, 0
    for index in range(len(picks)):
        at = picked(tape, picks, index)
        hashes[index], time, (delta, p) = hash_at(tape, at), time_at(tape, at), weight_at(tape, at)
        first, last = min(first, time), max(last, time)
        inserted, deleted = inserted + max(delta, 0), deleted - min(delta, 0)
        _, fields, group = extras_at(tape, at)
        seen |= _GROUP * int(group > 0) | _FIELDS * int(fields > 0) | _ZERO * int(delta == 0)
        seen |= _DELETION * int(delta < 0) if p == 1 else _CHANCE | _RETRACTION * int(delta < 0)
    return first, last, (inserted, deleted), seen


@kernel
def _times(tape: Bytes, picks: Picks) -> Integers:
    times = np.empty(len(picks), np.int64)
    for index in range(len(picks)):
        times[index] = time_at(tape, picked(tape, picks, index))
    return times


@kernel
def _sizes(tape: Bytes, picks: Picks) -> Floats:
    sizes = np.empty(len(picks))
    for index in range(len(picks)):
        delta, p = weight_at(tape, picked(tape, picks, index))
        sizes[index] = abs(delta) * p
    return sizes


@kernel
def _keys(tape: Bytes, picks: Picks) -> tuple[Hashes, Integers, Integers]:
    """Each key's hash, and the start and the length of its text."""
    hashes, spans = np.empty(len(picks), np.uint64), np.empty((2, len(picks)), np.int64)
    for index in range(len(picks)):
        at = picked(tape, picks, index)
        hashes[index], (spans[0, index], spans[1, index]) = hash_at(tape, at), key_at(tape, at)
    return hashes, spans[0], spans[1]


@kernel
def _groups(tape: Bytes, picks: Picks) -> tuple[Hashes, Integers, Integers]:
    """As `_keys`, for updates that have a group."""
    hashes, spans = np.empty(len(picks), np.uint64), np.empty((2, len(picks)), np.int64)
    for index in range(len(picks)):
        hashes[index], spans[0, index], spans[1, index] = group_at(tape, picked(tape, picks, index))
    return hashes, spans[0], spans[1]


@kernel
def _hash_pairs(tape: Bytes, picks: Picks) -> tuple[Hashes, Picks]:
    hashes, grouped = np.empty(len(picks), np.uint64), np.empty(len(picks), np.uint32)
    size = np.uint64(0)
    for index in range(len(picks)):
        at = picked(tape, picks, index)
        if has_group(tape, at):
            hashes[size] = mix(hash_at(tape, at) + mix(group_at(tape, at)[0])) >> np.uint64(64 - HASH_BITS)
            grouped[size] = at
            size += np.uint64(1)
    return hashes[:size], grouped[:size]
