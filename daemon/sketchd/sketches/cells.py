"""Invertible cells: the tables that the deletion-proof levels are made of.

A cell is four sums modulo a prime, over the keys that use it:

    weight | weight x hash | weight x first word | weight x second word

A key of up to 15 bytes is its two words. A longer one has a checksum of its hash there, and a mark.
Each key uses one cell in each quarter of a table. Dividing a cell by its weight gives a key whose
words match its hash only if that key is alone there. Taking it out of its other cells may leave
further keys alone. This peeling empties a table that holds up to about 0.77 keys for each cell.

Where `key_bytes` is over 15, a marked key also has text words: 7 of its bytes and then a byte of 1 in
each, and 0 past its end. Their sums are in text cells, a second array that peeling never depends on.
No word depends on how many are kept, so dropping the last gives the sketch of a smaller `key_bytes`.
"""

import numpy as np
from numpy.typing import NDArray

from sketchd.model.batch import Bytes
from sketchd.native.copying import WORD_PAIR
from sketchd.native.hashing import HASH_BITS, hash_span, load_bytes, mix
from sketchd.native.intrinsics import add_four_residues, leading_zeros, load_byte, load_word, prefetch
from sketchd.native.jit import borrowing_kernel, inline_kernel, kernel
from sketchd.sketches import modular
from sketchd.sketches.arrays import Floats, Hashes, Integers
from sketchd.sketches.tape import LONGEST_SHORT_KEY, Picks, hash_at, key_at, picked, short_key_at
from sketchd.sketches.texts import Texts

Cells = NDArray[np.uint64]
"""Indexed by level, cell and word."""

CELL_WORDS = 4
KEY_WORDS = 2
"""How many words of a key come before its text words."""
QUARTERS = 4  # With three cells a key, one decode in a few hundred gets stuck.

_WORD_BITS = 60
_WORD_MASK = np.uint64((1 << _WORD_BITS) - 1)
_LONG_KEY = 1 << _WORD_BITS
_TEXT_WORD_BYTES = 7
_HALF = np.uint64(32)
# Hashes are random already, so an odd multiplier for each quarter is enough to tell them apart.
_MULTIPLIERS = np.array(
    [0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5], np.uint64
)
_BLOCK = 256
_LOOK_AHEAD = 8
_CELL_BYTES = 8 * CELL_WORDS


def text_words_for(key_bytes: int) -> int:
    return 0 if key_bytes <= LONGEST_SHORT_KEY else -(-key_bytes // _TEXT_WORD_BYTES)


def grown(cells: Cells, depth: int) -> Cells:
    """A copy with this many tables. No cell of it straddles two cache lines."""
    size = depth * cells.shape[1] * cells.shape[2]
    words = np.zeros(size + CELL_WORDS, np.uint64)
    aligned = words[-words.ctypes.data % _CELL_BYTES // 8 :][:size].reshape(depth, *cells.shape[1:])
    aligned[: len(cells)] = cells
    return aligned


def key_words(tape: Bytes, picks: Picks, key_bytes: int) -> Integers:
    """The two words of each picked update's key, and then its text words."""
    words, text_words = _two_words(tape, picks), text_words_for(key_bytes)
    return _with_text_words(tape, picks, words, text_words) if text_words else words


def first_words(words: Integers, text_words: int) -> Integers:
    return np.ascontiguousarray(words[:, : KEY_WORDS + text_words])


@kernel
def _two_words(tape: Bytes, picks: Picks) -> Integers:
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


@kernel
def _with_text_words(tape: Bytes, picks: Picks, two_words: Integers, text_words: int) -> Integers:
    words = np.zeros((len(picks), KEY_WORDS + text_words), np.int64)
    for index in range(len(picks)):
        words[index, 0], words[index, 1] = two_words[index, 0], two_words[index, 1]
        if two_words[index, 1] != _LONG_KEY:
            continue
        start, left = key_at(tape, picked(tape, picks, index))
        for word in range(KEY_WORDS, words.shape[1]):
            if left <= 0:
                break
            end_mark = np.uint64(1) << np.uint64(8 * min(left, _TEXT_WORD_BYTES))
            piece = load_word(tape, start) if start + 8 <= len(tape) else load_bytes(tape, start, left)
            words[index, word] = piece & (end_mark - np.uint64(1)) | end_mark
            start, left = start + _TEXT_WORD_BYTES, left - _TEXT_WORD_BYTES
    return words


def texts_in(hashes: Hashes, words: Integers) -> Texts:
    """The keys that are short enough to be in their words, which must be `verified`, as decoded ones are."""
    text, starts, lengths = _spell_all(np.ascontiguousarray(words))
    known = lengths.nonzero()[0]
    return Texts.cut_from(text, hashes[known], starts[known], lengths[known])


@kernel
def verified(hashes: Hashes, words: Integers, seed: np.uint64) -> Integers:
    """A copy without the text words that do not spell their key, as those of a longer one do not."""
    text, starts, lengths = _spell_all(words)
    kept = words.copy()
    for row in range(len(hashes)):
        if hash_span(text, starts[row], starts[row] + lengths[row], seed) != hashes[row]:
            for word in range(KEY_WORDS, words.shape[1]):
                kept[row, word] = 0
    return kept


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
def _spell_all(words: Integers) -> tuple[Bytes, Integers, Integers]:
    """A text, and each key's start and length there."""
    text = np.empty(8 * words.size, np.uint8)
    starts, lengths = np.empty(len(words), np.int64), np.empty(len(words), np.int64)
    at = 0
    for row in range(len(words)):
        starts[row] = at
        if words[row, 1] != _LONG_KEY:
            at += _spell(np.uint64(words[row, 0]), np.uint64(words[row, 1]), text, at)
        else:
            for word in range(KEY_WORDS, words.shape[1]):
                piece = words[row, word]
                while piece > 0xFF:
                    text[at] = piece & 0xFF
                    at, piece = at + 1, piece >> 8
        lengths[row] = at - starts[row]
    return text, starts, lengths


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


def add_keys(
    cells: Cells, text_cells: Cells, top_level: int, hashes: Hashes, weights: Floats, words: Integers
) -> None:
    """`cells[0]` is the table of `top_level`. Keys at a level that has no table here are passed over.

    `words` has at least as many text words as `text_cells`.
    """
    _add_two_words(cells, top_level, hashes, weights, first_words(words, 0))
    if text_cells.size:
        _add_text_words(text_cells, top_level, hashes, weights, words)


@kernel
def _add_two_words(cells: Cells, top_level: int, hashes: Hashes, weights: Floats, words: Integers) -> None:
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


@inline_kernel
def _add_text_of(
    text_cells: Cells, level: int, key: np.uint64, weight: np.uint64, words: Integers, row: int
) -> None:
    width = text_cells.shape[1]
    places = (
        _cell_of(key, 0, width),
        _cell_of(key, 1, width),
        _cell_of(key, 2, width),
        _cell_of(key, 3, width),
    )
    for word in range(text_cells.shape[2]):
        if words[row, KEY_WORDS + word] == 0:
            break
        term = modular.multiply(weight, np.uint64(words[row, KEY_WORDS + word]))
        for cell in places:
            text_cells[level, cell, word] = modular.fold(text_cells[level, cell, word] + term)


@borrowing_kernel
def _add_text_words(
    text_cells: Cells, top_level: int, hashes: Hashes, weights: Floats, words: Integers
) -> None:
    for row in range(len(hashes)):
        level = _level_of(hashes[row]) - top_level
        if 0 <= level < len(text_cells):
            _add_text_of(text_cells, level, hashes[row], modular.from_float(weights[row]), words, row)


@kernel
def add_cells(cells: Cells, more: Cells) -> None:
    """`more` has no more levels and no fewer words, and is as wide or wider by a power of two."""
    if more.shape[1:] == cells.shape[1:]:  # The usual case, as one loop that becomes vector code.
        sums, terms = cells.reshape(-1), more.reshape(-1)
        for at in range(len(terms)):
            sums[at] = modular.fold(sums[at] + terms[at])
        return
    ratio = more.shape[1] // cells.shape[1]
    for level in range(len(more)):
        for cell in range(cells.shape[1]):
            for source in range(cell * ratio, (cell + 1) * ratio):
                for word in range(cells.shape[2]):
                    cells[level, cell, word] = modular.fold(
                        cells[level, cell, word] + more[level, source, word]
                    )


@kernel
def peel(cells: Cells, text_cells: Cells, seed: np.uint64) -> tuple[bool, Hashes, Floats, Integers]:
    """Takes the keys out of one table. Returns whether it emptied, and their hashes, weights and words."""
    width = cells.shape[1]
    hashes, weights = np.empty(width, np.uint64), np.empty(width)
    words = np.empty((width, KEY_WORDS + text_cells.shape[2]), np.int64)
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
            for word in range(text_cells.shape[2]):
                total = modular.canonical(text_cells[0, cell, word])
                words[found, KEY_WORDS + word] = modular.multiply(inverse, total)
            _add_text_of(text_cells, 0, key, modular.PRIME - weight, words, found)
            found += 1
            _write_products(terms, 0, modular.PRIME - weight, key, first, second)
            for quarter in range(QUARTERS):
                queue[queued] = neighbour = _cell_of(key, quarter, width)
                add_four_residues(flat, neighbour * CELL_WORDS, terms, 0)
                queued += 1
    emptied = True
    for total in flat:
        emptied = emptied and modular.canonical(total) == 0
    return emptied, hashes[:found], weights[:found], words[:found]
