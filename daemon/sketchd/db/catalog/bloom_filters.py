"""`only_in` and `not_in`: each stream's Bloom filter, and the updates that they hold back."""

from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

from sketchd.db.values import BloomFilter
from sketchd.model.batch import Records, Slots
from sketchd.native.jit import kernel
from sketchd.sketches import bloom
from sketchd.sketches.arrays import Hashes, Integers

NO_FILTER = -1
EMPTY_FILTER = -2
"""That of a stream which does not exist yet."""

HELD_BACK = -1
"""The slot of an update that a filter stopped. It is no reject."""


class BloomFilters:
    def __init__(self) -> None:
        self.bits: Hashes = np.zeros(0, np.uint64)
        self.shapes: Integers = np.zeros((0, 4), np.int64)
        self.streams: list[str] = []
        self._frozen: WeakSet[BloomFilter] = WeakSet()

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

    def freeze(self, stream: str) -> BloomFilter:
        """It shares the bits, which the next update copies if it is still alive then."""
        first, words, probes, keys = self.shapes[self.streams.index(stream)].tolist()
        self._frozen.add(frozen := BloomFilter(self.bits[first : first + words], probes, keys))
        return frozen

    def fill(self, stream: str, stored: BloomFilter) -> bool:
        """Returns whether the stream has a filter of that shape."""
        if stream not in self.streams:
            return False
        shape = self.shapes[self.streams.index(stream)]
        if fits := (len(stored.bits), stored.probes) == (shape[bloom.WORDS], shape[bloom.PROBES]):
            self.bits[shape[bloom.FIRST_WORD] :][: len(stored.bits)] = stored.bits
            shape[bloom.KEYS] = stored.keys
        return fits

    def apply(
        self,
        records: Records,
        slots: Slots,
        stream_of: Slots,
        traits: NDArray[np.void],
        *,
        passed: bool = False,
    ) -> None:
        """In order of arrival, so that a key passes from the moment it joins the other stream.

        Updates that have `passed` once, as those of a journal have, only feed filters.
        """
        if self._frozen:
            self.bits = self.bits.copy()
            self._frozen.clear()
        _apply(records, slots, stream_of, traits, passed, self.bits, self.shapes)


@kernel
def _apply(
    records: Records,
    slots: Slots,
    stream_of: Slots,
    traits: NDArray[np.void],
    passed: bool,
    bits: Hashes,
    shapes: Integers,
) -> None:
    for index in range(len(records)):
        if slots[index] < 0:
            continue
        key, stream = records[index]["hash"], traits[stream_of[slots[index]]]
        wanted = stream["only_in"] == NO_FILTER or bloom.holds(bits, shapes, stream["only_in"], key)
        if not passed and (not wanted or bloom.holds(bits, shapes, stream["not_in"], key)):
            slots[index] = HELD_BACK
        elif stream["feeds"] >= 0 and records[index]["delta"] > 0:
            bloom.visit(bits, shapes, stream["feeds"], key, True)
