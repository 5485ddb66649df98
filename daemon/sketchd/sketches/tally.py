"""Exact sums for each key of some updates. Every sketch is fed from here, so a repeated key costs it once."""

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchd.model.batch import Bytes
from sketchd.native.hashing import HASH_RANGE
from sketchd.native.intrinsics import BUCKET, first_free_or_alike, prefetch
from sketchd.native.jit import borrowing_kernel, inline_kernel, kernel
from sketchd.sketches.arrays import Floats, Hashes, Integers, order_of, rows_below
from sketchd.sketches.table import LAST_TIME, NEGATED_FIRST_TIME, NO_LIMIT, KeyTable
from sketchd.sketches.tape import Picks, picked, time_at, weight_at
from sketchd.sketches.weights import add_update

Slots = NDArray[np.uint32]
"""0, or an entry counted from 1. The bits that no entry needs hold some of its hash."""

_LOOK_AHEAD = 16
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)


class Tally(msgspec.Struct, frozen=True, eq=False):
    """A hash table. Its entries are in order of first arrival."""

    hashes: Hashes
    sums: Floats
    maxima: Integers
    picks: Picks
    """One update of each entry, for its text."""
    slots: Slots
    entry_mask: int

    @classmethod
    def of(cls, keys: Hashes, tape: Bytes, picks: Picks, width: int) -> "Tally":
        """`keys` has one number for each pick, and `width` says how many columns of sums they need."""
        entry_mask = (1 << len(picks).bit_length()) - 1
        # numpy allocates, since it asks for huge pages where an array is large.
        slots = np.zeros((len(picks) // 4 + 3) * BUCKET, np.uint32)
        hashes, first_picks = np.empty_like(keys), np.empty_like(picks)
        sums, times = np.zeros((len(picks), width)), np.empty((len(picks), 2), np.int64)
        size = _tally(keys, tape, picks, slots, entry_mask, (hashes, sums, times, first_picks))
        return cls(hashes[:size], sums[:size], times[:size], first_picks[:size], slots, entry_mask)

    def find(self, hashes: Hashes) -> Integers:
        """The entries that have one of these hashes."""
        return _find(self.slots, self.entry_mask, self.hashes, hashes)

    def table(self, entries: Integers, threshold: int = HASH_RANGE) -> KeyTable:
        entries = entries.take(order_of(self.hashes.take(entries)))
        return KeyTable(self.hashes, self.sums, self.maxima, threshold).take(entries)

    def smallest(self, threshold: int = HASH_RANGE, limit: int = NO_LIMIT) -> KeyTable:
        if threshold == HASH_RANGE and len(self.hashes) <= limit:
            return KeyTable(self.hashes, self.sums, self.maxima).take(order_of(self.hashes))
        entries = rows_below(self.hashes, threshold)
        if len(entries) > limit:
            threshold = int(np.partition(self.hashes.take(entries), limit)[limit])
            entries = rows_below(self.hashes, threshold)
        return self.table(entries, threshold)


@inline_kernel
def _home_of(slots: Slots, key: np.uint64) -> int:
    buckets = np.uint64(len(slots) // BUCKET - 1)
    return np.int64((((key * _GOLDEN_RATIO) >> _HALF) * buckets) >> _HALF).item() * BUCKET


@inline_kernel
def _mark_of(key: np.uint64, entry_mask: int) -> int:
    return np.int64(key).item() & (0xFFFFFFFF ^ entry_mask)


@inline_kernel
def _look_up(slots: Slots, entry_mask: int, hashes: Hashes, key: np.uint64) -> tuple[int, int]:
    """This key's slot and entry, or the free slot where it belongs and -1.

    A bucket is searched in one step, since a probe for each slot would be a mispredicted branch.
    """
    slot, mark = _home_of(slots, key), _mark_of(key, entry_mask)
    while True:
        offset = first_free_or_alike(slots, slot, mark, entry_mask)
        slot += offset
        if offset < BUCKET:
            entry = (np.int64(slots[np.uint64(slot)]).item() & entry_mask) - 1
            if entry < 0 or hashes[np.uint64(entry)] == key:
                return slot, entry
            slot += 1
        if slot > len(slots) - BUCKET:
            slot = 0


@borrowing_kernel
def _tally(
    keys: Hashes,
    tape: Bytes,
    picks: Picks,
    slots: Slots,
    entry_mask: int,
    columns: tuple[Hashes, Floats, Integers, Picks],
) -> int:
    """Returns how many entries it made."""
    (hashes, sums, times, first_picks), size = columns, 0
    for index in range(len(picks)):
        at, key = picked(tape, picks, index), keys[index]
        prefetch(slots, _home_of(slots, keys[np.uint64(min(index + _LOOK_AHEAD, len(keys) - 1))]))
        delta, p = weight_at(tape, at)
        if delta == 0:
            continue
        time = time_at(tape, at)
        slot, found = _look_up(slots, entry_mask, hashes, key)
        if found < 0:
            entry = np.uint64(size)
            size += 1
            slots[np.uint64(slot)] = _mark_of(key, entry_mask) | size
            hashes[entry], first_picks[entry] = key, at
            times[entry, NEGATED_FIRST_TIME], times[entry, LAST_TIME] = -time, time
        else:
            entry = np.uint64(found)
            times[entry, NEGATED_FIRST_TIME] = max(times[entry, NEGATED_FIRST_TIME], -time)
            times[entry, LAST_TIME] = max(times[entry, LAST_TIME], time)
        add_update(sums, entry, delta, p)
    return size


@kernel
def _find(slots: Slots, entry_mask: int, hashes: Hashes, wanted: Hashes) -> Integers:
    entries = np.empty(len(wanted), np.int64)
    size = 0
    for key in wanted:
        entries[size] = _look_up(slots, entry_mask, hashes, key)[1]
        size += int(entries[size] >= 0)
    return entries[:size]
