"""Deletion-proof levels: a sample of the keys that are left, however many others came and went.

This is the 2-level hash sketch (Ganguly, Garofalakis and Rastogi, "Processing Set Expressions over
Continuous Update Streams") with two changes: a key goes to one copy, and cells can be inverted.

Level n takes the hashes with n leading zeros. The dense levels are tables of cells. The sparse
ones, which together have at most k keys, are a plain list. All of it is linear in the weights, so a
deleted key leaves no trace, order does not matter, and sketches merge by addition.

Decoding peels from the sparsest level on, until one holds too many keys. That gives every key whose
weight is not 0 below some threshold: between k and 2k of them, or all if there are at most k.

Cost: 44 k bytes for each doubling of the keys beyond k, and 11 k more for each text word.
"""

from collections.abc import Sequence

import msgspec
import numpy as np

from sketchd.native.hashing import HASH_BITS, HASH_RANGE
from sketchd.sketches import table
from sketchd.sketches.arrays import Floats, Hashes, Integers, order_of, power_of_two_from, rows_below
from sketchd.sketches.cells import (
    CELL_WORDS,
    KEY_WORDS,
    Cells,
    add_cells,
    add_keys,
    first_words,
    grown,
    peel,
    text_words_for,
    verified,
)
from sketchd.sketches.modular import PRIME
from sketchd.sketches.table import KeyTable

_LEAST_CAPACITY = 1024  # Smaller tables get stuck too often.
_DEEPEST = 48


class Levels(msgspec.Struct, frozen=True, eq=False):
    cells: Cells
    text_cells: Cells
    """Shaped as `cells`, but with the text words, of which there are none by default."""
    sparse: KeyTable
    """The keys below the last table: their weight as the one sum, their words as the maxima."""
    stale: int = 0
    """How many of the densest tables are unknown, in a copy that a busy site sent without them."""

    @classmethod
    def empty(cls, k: int, key_bytes: int) -> "Levels":
        return cls(*_tables(0, _width_for(k), text_words_for(key_bytes)), table.EMPTY)

    @property
    def text_words(self) -> int:
        return int(self.text_cells.shape[2])

    @classmethod
    def merge(cls, parts: Sequence["Levels"], k: int) -> "Levels":
        """Sized for k, or as the narrowest tables among the parts. It has the fewest text words of any."""
        depth = max(len(part.cells) for part in parts)
        width = min([_width_for(k), *(part.cells.shape[1] for part in parts if len(part.cells))])
        text_words = min(part.text_words for part in parts)
        cells, text_cells = (grown(empty, depth) for empty in _tables(0, width, text_words))
        for part in parts:
            add_cells(cells, part.cells)
            add_cells(text_cells, part.text_cells)
        keys = table.merge([part.sparse for part in parts])
        words = first_words(keys.maxima, text_words)
        merged = cls(cells, text_cells, table.EMPTY).plus(
            keys.hashes, keys.sums.ravel(), words, in_place=True
        )
        return msgspec.structs.replace(merged, stale=max(part.stale for part in parts))

    def plus(self, hashes: Hashes, weights: Floats, words: Integers, *, in_place: bool = False) -> "Levels":
        """With these distinct keys added. `in_place` spares a copy of the cells, and spends `self`."""
        if not in_place:
            copy = Levels(grown(self.cells, len(self.cells)), self.text_cells.copy(), self.sparse, self.stale)
            return copy.plus(hashes, weights, words, in_place=True)
        add_keys(self.cells, self.text_cells, 0, hashes, weights, words)
        rows = rows_below(hashes, HASH_RANGE >> len(self.cells))
        if not len(rows):
            return self
        return self._split(listed(hashes.take(rows), weights.take(rows), words.take(rows, axis=0)))

    def negated(self) -> "Levels":
        """What takes these keys out of a sum."""
        sparse = msgspec.structs.replace(self.sparse, held_sums=-self.sparse.sums)
        return Levels(PRIME - self.cells % PRIME, PRIME - self.text_cells % PRIME, sparse, self.stale)

    def _split(self, arrivals: KeyTable) -> "Levels":
        """Gives the densest listed levels tables of their own, until the rest fit the list."""
        sparse = _without_zeros(table.merge([self.sparse, arrivals]))
        old_depth, width, _ = self.cells.shape
        depth = _depth_for(sparse, width)
        if depth <= old_depth:
            return Levels(self.cells, self.text_cells, sparse)
        cells, text_cells = grown(self.cells, depth), grown(self.text_cells, depth)
        add_keys(cells, text_cells, 0, sparse.hashes, sparse.sums.ravel(), sparse.maxima)
        return Levels(cells, text_cells, sparse.take(sparse.hashes < np.uint64(HASH_RANGE >> depth)))


def listed(hashes: Hashes, weights: Floats, words: Integers) -> KeyTable:
    return KeyTable(hashes, weights.reshape(-1, 1), words).take(order_of(hashes))


def decode(parts: Sequence[Levels], recent: KeyTable, seed: int) -> KeyTable:
    """The sample of the sum of these sketches and some `listed` keys, in the form of `Levels.sparse`."""
    keys = _without_zeros(table.merge([recent, *(part.sparse for part in parts)]))
    text_words = [part.text_words for part in parts]
    if len(recent):
        text_words.append(recent.maxima.shape[1] - KEY_WORDS)
    fewest = min(text_words, default=0)
    if parts:
        keys = _peeled(parts, keys, fewest, seed)
    words = first_words(keys.maxima, fewest)
    if fewest:
        words = verified(keys.hashes, words, np.uint64(seed))
    return msgspec.structs.replace(keys, held_maxima=words)


def _peeled(parts: Sequence[Levels], keys: KeyTable, text_words: int, seed: int) -> KeyTable:
    """`keys` stands for the parts' lists."""
    width = min(part.cells.shape[1] for part in parts)
    # Lists that are too long together become tables too, so the sample is that of one sketch of it all.
    depth = max(_depth_for(keys, width), *(len(part.cells) for part in parts))
    threshold = HASH_RANGE >> depth
    found = [keys.take(keys.hashes < np.uint64(threshold))]
    for level in reversed(range(max(part.stale for part in parts), depth)):
        cells, text_cells = _tables(1, width, text_words)
        for part in parts:
            if level < len(part.cells):
                add_cells(cells, part.cells[level : level + 1])
                add_cells(text_cells, part.text_cells[level : level + 1])
        if len(keys):
            add_keys(cells, text_cells, level, keys.hashes, keys.sums.ravel(), keys.maxima)
        emptied, hashes, weights, words = peel(cells, text_cells, np.uint64(seed))
        if not emptied:
            break
        found.append(listed(hashes, weights, words))
        threshold *= 2
    return msgspec.structs.replace(table.merge(found), threshold=threshold)


def _tables(depth: int, width: int, text_words: int) -> tuple[Cells, Cells]:
    return np.zeros((depth, width, CELL_WORDS), np.uint64), np.zeros((depth, width, text_words), np.uint64)


def _width_for(k: int) -> int:
    """1.375 cells a key leaves a margin below the load at which peeling stops."""
    return power_of_two_from(max(k, _LEAST_CAPACITY)) * 11 // 8


def _depth_for(keys: KeyTable, width: int) -> int:
    """How many levels need tables, for the rest of these keys to fit the list."""
    capacity = width * 8 // 11
    if len(keys) <= capacity:
        return 0
    return min(_DEEPEST, HASH_BITS + 1 - int(keys.hashes[capacity]).bit_length())


def _without_zeros(keys: KeyTable) -> KeyTable:
    return keys if keys.sums.all() else keys.take(keys.sums[:, 0].nonzero()[0])
