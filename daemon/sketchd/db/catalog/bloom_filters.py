"""`only_in` and `not_in`: each stream's Bloom filter, and the updates that they hold back."""

import numpy as np

from sketchd.db.head.tails import Slots
from sketchd.model.batch import Records
from sketchd.native.jit import kernel
from sketchd.sketches import bloom
from sketchd.sketches.arrays import Hashes, Integers

FEEDS, ONLY_IN, NOT_IN = range(3)
"""The columns of a series' wiring. Each names a filter by its number."""
NO_FILTER = -1
EMPTY_FILTER = -2
"""That of a stream which does not exist yet."""

HELD_BACK = -1
"""The slot of an update that a filter stopped. It is no reject."""

_WORDS_SAMPLED = 1 << 14  # Enough to know the share of set bits within a thousandth.


class BloomFilters:
    def __init__(self) -> None:
        self.bits: Hashes = np.zeros(0, np.uint64)
        self.shapes: Integers = np.zeros((0, 4), np.int64)
        self.streams: list[str] = []

    def number_of(self, stream: str) -> int:
        return self.streams.index(stream) if stream in self.streams else EMPTY_FILTER

    def add(self, stream: str, capacity: int, false_positives: float) -> None:
        words, probes = bloom.shape_for(capacity, false_positives)
        self.shapes = np.concatenate([self.shapes, [[len(self.bits), words, probes, 0]]])
        self.bits = np.concatenate([self.bits, np.zeros(words, np.uint64)])
        self.streams.append(stream)

    def remove(self, stream: str) -> None:
        """The later filters get new numbers."""
        number = self.streams.index(stream)
        first, words = self.shapes[number, bloom.FIRST_WORD], self.shapes[number, bloom.WORDS]
        self.bits = np.concatenate([self.bits[:first], self.bits[first + words :]])
        self.shapes = np.delete(self.shapes, number, axis=0)
        self.shapes[number:, bloom.FIRST_WORD] -= words
        del self.streams[number]

    def keys_in(self, stream: str) -> int:
        return int(self.shapes[self.streams.index(stream), bloom.KEYS]) if stream in self.streams else 0

    def bytes_of(self, stream: str) -> int:
        return 8 * int(self.shapes[self.streams.index(stream), bloom.WORDS]) if stream in self.streams else 0

    def false_positives(self, stream: str) -> float:
        """The chance, as the filter is now, that it holds a key that never came."""
        if stream not in self.streams:
            return 0.0
        first, words, probes, _ = self.shapes[self.streams.index(stream)]
        sample = self.bits[first : first + min(words, _WORDS_SAMPLED)]
        return float((np.bitwise_count(sample).mean() / 64) ** probes)

    def holds(self, stream: str, key_hash: int) -> bool:
        return _holds(self.bits, self.shapes, self.number_of(stream), np.uint64(key_hash))

    def apply(self, records: Records, slots: Slots, wiring: Integers) -> None:
        """In order of arrival, so that a key passes from the moment it joins the other stream."""
        _apply(records, slots, wiring, self.bits, self.shapes)


@kernel
def _holds(bits: Hashes, shapes: Integers, number: int, key: np.uint64) -> bool:
    return number >= 0 and bloom.visit(bits, shapes, number, key, False)


@kernel
def _apply(records: Records, slots: Slots, wiring: Integers, bits: Hashes, shapes: Integers) -> None:
    for index in range(len(records)):
        if slots[index] < 0:
            continue
        key, slot = records[index]["hash"], slots[index]
        required = wiring[slot, ONLY_IN]
        passes = required == NO_FILTER or _holds(bits, shapes, required, key)
        if not passes or _holds(bits, shapes, wiring[slot, NOT_IN], key):
            slots[index] = HELD_BACK
        elif wiring[slot, FEEDS] >= 0 and records[index]["delta"] > 0:
            bloom.visit(bits, shapes, wiring[slot, FEEDS], key, True)
