"""Invertible cells: the tables that the deletion-proof levels are made of.

A cell is four sums modulo a prime, over the keys that use it:

    weight | weight x hash | weight x first word | weight x second word

A key of up to 15 bytes is its two words. A longer one has a checksum of its hash there, and a mark.
Each key uses one cell in each quarter of a table. Dividing a cell by its weight gives a key whose
words match its hash only if that key is alone there. Taking it out of its other cells may leave
further keys alone. This peeling empties a table that holds up to about 0.77 keys for each cell.
"""

import numpy as np
from numpy.typing import NDArray

from sketchd.model.batch import Bytes
from sketchd.native.hashing import HASH_BITS, hash_span, mix
from sketchd.native.intrinsics import add_four_residues, leading_zeros, load_byte, prefetch
from sketchd.native.jit import borrowing_kernel, inline_kernel, kernel
from sketchd.sketches import modular
from sketchd.sketches.arrays import Floats, Hashes, Integers
from sketchd.sketches.tape import LONGEST_SHORT_KEY, Picks, hash_at, key_at, picked, short_key_at
from sketchd.sketches.texts import WORD_PAIR, Texts

Cells = NDArray[np.uint64]
"""Indexed by level, cell and word."""

CELL_WORDS = 4
QUARTERS = 4  # With three cells a key, one decode in a few hundred gets stuck.

_WORD_BITS = 60
_WORD_MASK = np.uint64((1 << _WORD_BITS) - 1)
_LONG_KEY = 1 << _WORD_BITS
_HALF = np.uint64(32)
# Hashes are random already, so an odd multiplier for each quarter is enough to tell them apart.
_MULTIPLIERS = np.array(
    [0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5], np.uint64
)
_BLOCK = 256
_LOOK_AHEAD = 8
_CELL_BYTES = 8 * CELL_WORDS


def grown(cells: Cells, depth: int) -> Cells:
    """A copy with this many tables. No cell of it straddles two cache lines."""
    size = depth * cells.shape[1] * CELL_WORDS
    words = np.zeros(size + CELL_WORDS, np.uint64)
    aligned = words[-words.ctypes.data % _CELL_BYTES // 8 :][:size].reshape(depth, *cells.shape[1:])
    aligned[: len(cells)] = cells
    return aligned


@kernel
def key_words(tape: Bytes, picks: Picks) -> Integers:
    """The two words of each picked update's key."""
    words = np.empty((len(picks), 2), np.int64)
    for index in range(len(picks)):
        at = picked(tape, picks, index)
        start, length = key_at(tape, at)
        # A final zero byte could not be told from padding.
        if length > LONGEST_SHORT_KEY or load_byte(tape, start + length - 1) == 0:
            words[index, 0], words[index, 1] = mix(hash_at(tape, at)) & _WORD_MASK, _LONG_KEY
            continue
        low, high = short_key_at(tape, at)
        words[index, 0] = low & _WORD_MASK
        words[index, 1] = (low >> np.uint64(_WORD_BITS)) | (high << np.uint64(64 - _WORD_BITS))
    return words


def texts_in(hashes: Hashes, words: Integers) -> Texts:
    """The keys that are short enough to be in their words."""
    short = (words[:, 1] != _LONG_KEY).nonzero()[0]
    text, lengths = _spell_all(words[short])
    return Texts.cut_from(text, hashes[short], np.arange(len(short)) * WORD_PAIR, lengths)


@inline_kernel
def _spell(first: np.uint64, second: np.uint64, text: Bytes, at: int) -> int:
    """Writes the key of these words, and returns its length."""
    low, high = first | (second << np.uint64(_WORD_BITS)), second >> np.uint64(64 - _WORD_BITS)
    length = 0
    for offset in range(WORD_PAIR):
        byte = ((low if offset < 8 else high) >> np.uint64(8 * (offset % 8))) & np.uint64(0xFF)
        text[at + offset] = byte
        if byte:
            length = offset + 1
    return length


@kernel
def _spell_all(words: Integers) -> tuple[Bytes, Integers]:
    text, lengths = np.empty(len(words) * WORD_PAIR, np.uint8), np.empty(len(words), np.int64)
    for row in range(len(words)):
        lengths[row] = _spell(np.uint64(words[row, 0]), np.uint64(words[row, 1]), text, row * WORD_PAIR)
    return text, lengths


@inline_kernel
def _level_of(key: np.uint64) -> int:
    """The hash's leading zeros: half of all keys are at level 0, a quarter at level 1, and so on."""
    return leading_zeros(key) - (64 - HASH_BITS)


@inline_kernel
def _cell_of(key: np.uint64, quarter: int, width: int) -> int:
    """Scaled, not masked, so that neighbouring cells add up to a table of half the width."""
    size = np.uint64(np.uint32(width // QUARTERS))  # Said to be narrow, for a cheaper multiplication.
    within = (((key * _MULTIPLIERS[quarter]) >> _HALF) * size) >> _HALF
    return np.int64(np.uint64(quarter) * size + within).item()


@inline_kernel
def _write_terms(
    terms: Hashes, row: int, weight: np.uint64, key: np.uint64, first: np.uint64, second: np.uint64
) -> None:
    at = row * CELL_WORDS
    terms[at], terms[at + 1], terms[at + 2], terms[at + 3] = weight, key, first, second


@inline_kernel
def _write_products(
    terms: Hashes, row: int, weight: np.uint64, key: np.uint64, first: np.uint64, second: np.uint64
) -> None:
    first, second = modular.multiply(weight, first), modular.multiply(weight, second)
    _write_terms(terms, row, weight, modular.multiply(weight, key), first, second)


@kernel
def add_keys(cells: Cells, top_level: int, hashes: Hashes, weights: Floats, words: Integers) -> None:
    """`cells[0]` is the table of `top_level`. Keys at a level that has no table here are passed over."""
    depth, width, flat, flat_words = cells.shape[0], cells.shape[1], cells.reshape(-1), words.reshape(-1)
    terms, residues = np.empty(_BLOCK * CELL_WORDS, np.uint64), np.empty(_BLOCK, np.uint64)
    places = np.zeros((QUARTERS, _BLOCK + _LOOK_AHEAD), np.uint32)
    # Each step is a loop of its own over a block, with no branch, so that it becomes vector code.
    for start in range(0, len(hashes) if depth else 0, _BLOCK):
        keys, counts = hashes[start : start + _BLOCK], weights[start : start + _BLOCK]
        pairs, larger = flat_words[2 * start :].view(np.uint64), 0
        for row in range(len(keys)):
            level = _level_of(keys[row]) - top_level
            wanted = np.uint64(level) < np.uint64(depth)
            for quarter in range(QUARTERS):
                cell = level * width * wanted + _cell_of(keys[row], quarter, width)
                places[quarter, row] = cell * CELL_WORDS
            residues[row] = modular.PRIME if wanted else np.uint64(0)
            larger += int(abs(counts[row]) != 1)
        if larger:
            for row in range(len(keys)):
                residues[row] &= modular.from_float(counts[row])
            for row in range(len(keys)):
                _write_products(terms, row, residues[row], keys[row], pairs[2 * row], pairs[2 * row + 1])
        else:
            for row in range(len(keys)):
                # For a residue, flipping all 61 bits negates it.
                keep, flip = residues[row], modular.PRIME if counts[row] < 0 else np.uint64(0)
                first, second = (pairs[2 * row] ^ flip) & keep, (pairs[2 * row + 1] ^ flip) & keep
                _write_terms(
                    terms, row, (np.uint64(1) ^ flip) & keep, (keys[row] ^ flip) & keep, first, second
                )
        for row in range(len(keys)):
            for quarter in range(QUARTERS):
                prefetch(flat, places[quarter, row + _LOOK_AHEAD])
            for place in (places[0, row], places[1, row], places[2, row], places[3, row]):
                add_four_residues(flat, place, terms, row * CELL_WORDS)


@borrowing_kernel
def add_cells(cells: Cells, more: Cells) -> None:
    """`more` has no more levels, and is as wide or wider by a power of two."""
    ratio = more.shape[1] // cells.shape[1]
    for level in range(len(more)):
        for cell in range(cells.shape[1]):
            for source in range(cell * ratio, (cell + 1) * ratio):
                for word in range(CELL_WORDS):
                    cells[level, cell, word] = modular.fold(
                        cells[level, cell, word] + more[level, source, word]
                    )


@kernel
def peel(cells: Cells, seed: np.uint64) -> tuple[bool, Hashes, Floats, Integers]:
    """Takes the keys out of one table. Returns whether it emptied, and their hashes, weights and words."""
    width = cells.shape[1]
    hashes, weights, words = np.empty(width, np.uint64), np.empty(width), np.empty((width, 2), np.int64)
    spelling, terms, flat = np.empty(WORD_PAIR, np.uint8), np.empty(CELL_WORDS, np.uint64), cells.reshape(-1)
    queue = np.empty(width * (1 + QUARTERS), np.int64)
    for cell in range(width):  # Assigning to a slice would take seconds to compile, for its error message.
        queue[cell] = cell
    queued, visited, found = width, 0, 0
    while visited < queued and found < width:
        cell = queue[visited]
        visited += 1
        weight = modular.canonical(cells[0, cell, 0])
        if weight == 0:
            continue
        inverse = modular.inverse(weight)
        key = modular.multiply(inverse, modular.canonical(cells[0, cell, 1]))
        if _cell_of(key, cell // (width // QUARTERS), width) != cell:
            continue
        first = modular.multiply(inverse, modular.canonical(cells[0, cell, 2]))
        second = modular.multiply(inverse, modular.canonical(cells[0, cell, 3]))
        if second == np.uint64(_LONG_KEY):
            alone = first == mix(key) & _WORD_MASK
        else:
            alone = hash_span(spelling, 0, _spell(first, second, spelling, 0), seed) == key
        if alone:
            hashes[found], weights[found] = key, modular.to_signed(weight)
            words[found, 0], words[found, 1] = first, second
            found += 1
            _write_products(terms, 0, modular.PRIME - weight, key, first, second)
            for quarter in range(QUARTERS):
                queue[queued] = neighbour = _cell_of(key, quarter, width)
                add_four_residues(flat, neighbour * CELL_WORDS, terms, 0)
                queued += 1
    emptied = True
    for word in flat:
        emptied = emptied and modular.canonical(word) == 0
    return emptied, hashes[:found], weights[:found], words[:found]
