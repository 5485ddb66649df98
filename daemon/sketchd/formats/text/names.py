"""From a series' name as a line spells it to its index in a SeriesTable, without leaving the kernel.

The cache is an open-addressed table over an arena of words. An entry in the arena is

    | form, and both lengths | first span, zero-padded | second span, zero-padded |

Whole spellings are compared, so a hash collision costs time and never confuses two names.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchd.model.batch import Bytes, SeriesName, SeriesTable
from sketchd.native.intrinsics import load_word
from sketchd.native.jit import borrowing_kernel, inline_kernel

UNKNOWN = -1
"""Lower numbers than this are names that are not allowed."""

BUDGET_BYTES = 32 << 20
"""Roughly what the names may take before all are forgotten: some 50,000 series with two labels."""

_NAME_BYTES, _LABEL_BYTES = 300, 170
_PROBES = 8  # Past this an entry is evicted, so crafted names cannot make a lookup long.
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_SLOT = np.dtype([("check", np.uint64), ("entry", np.int32), ("series", np.int32)])


class Spelling(NamedTuple):
    """Where a name is: two spans of the text, and a number that tells the format how to read them."""

    form: int
    start: int
    end: int
    second_start: int
    second_end: int


class Cache(NamedTuple):
    slots: NDArray[np.void]
    arena: NDArray[np.uint64]


NameReader = Callable[[int, bytes, bytes], SeriesName]


class Names:
    """Owns the cache and the table. Both only grow, until the owner replaces the whole."""

    cache: Cache
    _entries: int
    _words: int

    def __init__(self, budget_bytes: int) -> None:
        self._budget_bytes = budget_bytes
        self.table = SeriesTable()
        self._indexes: dict[SeriesName, int] = {}
        self._faults: list[str] = []
        self._bytes = 0
        self._start_cache(slots=256, words=1024)

    @property
    def full(self) -> bool:
        return self._bytes > self._budget_bytes

    def fault(self, series: int) -> str:
        """Why the name that was given this number is not allowed."""
        return self._faults[UNKNOWN - 1 - series]

    def learn(self, text: Bytes, spelling: Spelling, read: NameReader) -> None:
        form, start, end, second_start, second_end = spelling
        first, second = text[start:end].tobytes(), text[second_start:second_end].tobytes()
        try:
            series = self._index(read(form, first, second))
        except ValueError as error:
            series = UNKNOWN - 1 - len(self._faults)
            self._faults.append(str(error))
            self._bytes += _NAME_BYTES
        words = 3 + (len(first) + len(second)) // 8
        self._make_room(words)
        _insert(self.cache, text, spelling, series, self._words, self._entries)
        self._entries += 1
        self._words += words
        self._bytes += 16 * words

    def _index(self, name: SeriesName) -> int:
        index = self._indexes.setdefault(name, len(self._indexes))
        if index == len(self.table.names):
            self.table.names.append(name)
            self._bytes += _NAME_BYTES + _LABEL_BYTES * len(name.labels)
        return index

    def _make_room(self, words: int) -> None:
        slots, arena = self.cache
        if 4 * self._entries >= len(slots):
            # Cheaper to write than a rehash, and names that are still in use come back by themselves.
            self._start_cache(slots=4 * len(slots), words=len(arena) + words)
        elif self._words + words > len(arena):
            self.cache = Cache(slots, np.resize(arena, 2 * len(arena) + words))

    def _start_cache(self, slots: int, words: int) -> None:
        self.cache = Cache(np.zeros(slots, _SLOT), np.zeros(words, np.uint64))
        self._entries = 0
        self._words = 1  # Entry 0 marks an empty slot.


@inline_kernel
def find_series(cache: Cache, text: Bytes, spelling: Spelling) -> int:
    check = _hash(text, spelling)
    for probe in range(_PROBES):
        slot = cache.slots[_position(cache, check, probe)]
        if slot["entry"] == 0:
            break
        if slot["check"] == check and _matches(cache.arena, np.int64(slot["entry"]).item(), text, spelling):
            return np.int64(slot["series"]).item()
    return UNKNOWN


@borrowing_kernel
def _insert(cache: Cache, text: Bytes, spelling: Spelling, series: int, entry: int, turn: int) -> None:
    check = _hash(text, spelling)
    slot = cache.slots[_position(cache, check, turn % _PROBES)]
    for probe in range(_PROBES):
        if cache.slots[_position(cache, check, probe)]["entry"] == 0:
            slot = cache.slots[_position(cache, check, probe)]
            break
    slot["check"], slot["entry"], slot["series"] = check, entry, series
    cache.arena[entry] = _header(spelling)
    for start, end in ((spelling.start, spelling.end), (spelling.second_start, spelling.second_end)):
        for at in range(start, end, 8):
            entry += 1
            cache.arena[entry] = word_before(text, at, end)


@inline_kernel
def word_before(text: Bytes, at: int, end: int) -> np.uint64:
    """The word at `at`, with zeros for its bytes from `end` on. It holds at least one byte."""
    return load_word(text, at) & (np.uint64(0xFFFFFFFFFFFFFFFF) >> np.uint64(8 * max(at + 8 - end, 0)))


@inline_kernel
def _header(spelling: Spelling) -> np.uint64:
    lengths = (spelling.end - spelling.start) << 30 | (spelling.second_end - spelling.second_start)
    return np.uint64(spelling.form << 60 | lengths)


@inline_kernel
def _position(cache: Cache, check: np.uint64, probe: int) -> np.uint64:
    return ((check >> np.uint64(40)) + np.uint64(probe)) & np.uint64(len(cache.slots) - 1)


@inline_kernel
def _hash(text: Bytes, spelling: Spelling) -> np.uint64:
    state = _hash_words(_header(spelling), text, spelling.start, spelling.end)
    return _hash_words(state, text, spelling.second_start, spelling.second_end) * _MULTIPLIER


@inline_kernel
def _hash_words(state: np.uint64, text: Bytes, at: int, end: int) -> np.uint64:
    while at < end:
        state = (state ^ word_before(text, at, end)) * _MULTIPLIER
        state ^= state >> np.uint64(32)
        at += 8
    return state


@inline_kernel
def _matches(arena: NDArray[np.uint64], entry: int, text: Bytes, spelling: Spelling) -> bool:
    if arena[np.uint64(entry)] != _header(spelling):
        return False
    second = entry + 1 + ((spelling.end - spelling.start + 7) >> 3)
    return _same_words(arena, entry + 1, text, spelling.start, spelling.end) and _same_words(
        arena, second, text, spelling.second_start, spelling.second_end
    )


@inline_kernel
def _same_words(arena: NDArray[np.uint64], entry: int, text: Bytes, at: int, end: int) -> bool:
    while at < end:
        if arena[np.uint64(entry)] != word_before(text, at, end):
            return False
        entry += 1
        at += 8
    return True
