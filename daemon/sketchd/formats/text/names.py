"""From a series' name as a line spells it to its index in a SeriesTable, without leaving the kernel.

The cache is an open-addressed table over an arena of words. An entry in the arena is

    | series | form, and both lengths | first span, zero-padded | second span, zero-padded |

Whole spellings are compared, so a hash collision costs time and never confuses two names. A kernel enters
a spelling that is new, and passes over its lines. Python then reads all of those, and the kernel runs again.
"""

import secrets
from array import array
from collections.abc import Callable, Sequence
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchd.model.batch import Bytes, SeriesName, SeriesTable
from sketchd.native.columns import lengthened
from sketchd.native.hashing import mix
from sketchd.native.intrinsics import load_word
from sketchd.native.jit import borrowing_kernel, inline_kernel

UNKNOWN = -1
"""Lower numbers than this are names that are not allowed."""

BUDGET_BYTES = 32 << 20
"""What names that lead to no series may take before all are forgotten."""

_BYTES_PER_SERIES = 1000  # What each series in use adds to the budget.
_NAME_BYTES = 200
_LENGTH_BITS = 30
_BIAS = 1 << 32  # So that the number of a series, which may be negative, fits an unsigned word.
_SLOT = np.dtype([("check", np.uint32), ("entry", np.uint32)])
_STATE = np.dtype(
    [
        ("seed", np.uint64),
        ("entries", np.int64),
        ("words", np.int64),
        ("following", np.int64),
        ("lacks", np.int64),
    ]
)
"""`lacks` is the size of an entry that found no room. The seed keeps crafted names from colliding."""

_pack, _unpack = msgspec.msgpack.Encoder().encode, msgspec.msgpack.Decoder(SeriesName).decode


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
    state: NDArray[np.void]


NameReader = Callable[[int, bytes, bytes], SeriesName]


class _PackedNames(Sequence[SeriesName]):
    """In one run of bytes, which takes a tenth of the memory, and which the cycle collector passes over."""

    def __init__(self, each_once: bool) -> None:
        self._packed, self._ends = bytearray(), array("q", [0])
        self._indexes: dict[bytes, int] | None = {} if each_once else None

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __getitem__(self, index: int) -> SeriesName:  # type: ignore[override]
        return _unpack(self._packed[self._ends[index] : self._ends[index + 1]])

    def add(self, name: SeriesName) -> int:
        packed, index = _pack(name), len(self._ends) - 1
        if self._indexes is not None and (known := self._indexes.setdefault(packed, index)) != index:
            return known
        self._packed += packed
        self._ends.append(len(self._packed))
        return index


class Names:
    """Owns the cache and the table. Both only grow, until the owner replaces the whole."""

    def __init__(self, budget_bytes: int, each_once: bool) -> None:
        """With `each_once`, all spellings of a name get one index. That takes memory."""
        self._budget_bytes = budget_bytes
        self._names = _PackedNames(each_once)
        self.table = SeriesTable(self._names)
        self._faults: list[str] = []
        self._learnt = 1  # Entry 0 marks an empty slot.
        state = np.array([(secrets.randbits(64), 0, self._learnt, 1, 0)], _STATE)
        self.cache = Cache(np.zeros(256, _SLOT), np.zeros(1024, np.uint64), state)

    @property
    def full(self) -> bool:
        """Only names of no use fill it, so learning the others again never costs more than those did."""
        size = _NAME_BYTES * int(self.cache.state[0]["entries"]) + 16 * self._learnt
        return size > self._budget_bytes + _BYTES_PER_SERIES * self.table.in_use

    @property
    def has_unknown(self) -> bool:
        _, _, words, _, lacks = self.cache.state[0].item()
        return bool(lacks or words > self._learnt)

    def fault(self, series: int) -> str:
        """Why the name that was given this number is not allowed."""
        return self._faults[UNKNOWN - 1 - series]

    def learn(self, read: NameReader) -> None:
        """Gives each new entry its series, and makes room for more."""
        slots, arena, state = self.cache
        _, entries, end, _, lacks = state[0].item()
        words, raw = arena.view(np.int64).data, arena.view(np.uint8).data
        while (entry := self._learnt) < end:
            form, lengths = divmod(words[entry + 1], 1 << 2 * _LENGTH_BITS)
            first_length, second_length = divmod(lengths, 1 << _LENGTH_BITS)
            second = entry + 2 + (first_length + 7) // 8
            first = raw[8 * entry + 16 : 8 * entry + 16 + first_length].tobytes()
            try:
                name = read(form, first, raw[8 * second : 8 * second + second_length].tobytes())
                words[entry] = _BIAS + self._names.add(name)
            except ValueError as error:
                words[entry] = _BIAS + UNKNOWN - 1 - len(self._faults)
                self._faults.append(str(error))
            self._learnt = second + (second_length + 7) // 8
        if 2 * entries >= len(slots):
            _move(slots, slots := np.zeros(2 * len(slots), _SLOT))
        state["lacks"] = 0
        self.cache = Cache(slots, lengthened(arena, end + lacks), state)


@inline_kernel
def find_series(cache: Cache, text: Bytes, spelling: Spelling) -> int:
    state = cache.state[0]
    # Senders tend to go through their series in one order, and then no lookup misses the processor's cache.
    entry = state["following"]
    if entry >= state["words"] or not _matches(cache.arena, entry + 1, text, spelling):
        entry = _look_up(cache, text, spelling)
    state["following"] = entry + _words_of(spelling) if entry else 1
    return np.int64(cache.arena[np.uint64(entry)]).item() - _BIAS if entry else UNKNOWN


@inline_kernel
def _look_up(cache: Cache, text: Bytes, spelling: Spelling) -> int:
    """Its entry, or 0 if it is new."""
    check = _hash(cache.state[0]["seed"], text, spelling) >> np.uint64(32)
    position, last = check, np.uint64(len(cache.slots) - 1)
    while True:
        slot = cache.slots[position & last]
        entry = np.int64(slot["entry"]).item()
        if not entry:
            break
        if slot["check"] == check and _matches(cache.arena, entry + 1, text, spelling):
            return entry
        position += np.uint64(1)
    _enter(cache, text, spelling, position & last, check)
    return 0


@borrowing_kernel
def _enter(cache: Cache, text: Bytes, spelling: Spelling, position: np.uint64, check: np.uint64) -> None:
    state = cache.state[0]
    entry, words = state["words"], _words_of(spelling)
    if 2 * state["entries"] >= len(cache.slots) or entry + words > len(cache.arena):
        state["lacks"] = max(state["lacks"], words)
        return
    cache.slots[position]["check"], cache.slots[position]["entry"] = check, entry
    cache.arena[entry], cache.arena[entry + 1] = UNKNOWN + _BIAS, _header(spelling)
    entry += 2
    for start, end in ((spelling.start, spelling.end), (spelling.second_start, spelling.second_end)):
        for at in range(start, end, 8):
            cache.arena[entry] = word_before(text, at, end)
            entry += 1
    state["entries"], state["words"] = state["entries"] + 1, entry


@borrowing_kernel
def _move(slots: NDArray[np.void], larger: NDArray[np.void]) -> None:
    for old in range(len(slots)):
        position = np.int64(slots[old]["check"]).item()
        while slots[old]["entry"] and larger[position % len(larger)]["entry"]:
            position += 1
        if slots[old]["entry"]:
            larger[position % len(larger)] = slots[old]


@inline_kernel
def word_before(text: Bytes, at: int, end: int) -> np.uint64:
    """The word at `at`, with zeros for its bytes from `end` on. It holds at least one byte."""
    return load_word(text, at) & (np.uint64(0xFFFFFFFFFFFFFFFF) >> np.uint64(8 * max(at + 8 - end, 0)))


@inline_kernel
def _words_of(spelling: Spelling) -> int:
    return (
        2 + (spelling.end - spelling.start + 7 >> 3) + (spelling.second_end - spelling.second_start + 7 >> 3)
    )


@inline_kernel
def _header(spelling: Spelling) -> np.uint64:
    lengths = (spelling.end - spelling.start) << _LENGTH_BITS | (spelling.second_end - spelling.second_start)
    return np.uint64(spelling.form << 2 * _LENGTH_BITS | lengths)


@inline_kernel
def _hash(seed: np.uint64, text: Bytes, spelling: Spelling) -> np.uint64:
    state = _hash_words(seed ^ _header(spelling), text, spelling.start, spelling.end)
    return _hash_words(state, text, spelling.second_start, spelling.second_end)


@inline_kernel
def _hash_words(state: np.uint64, text: Bytes, at: int, end: int) -> np.uint64:
    while at < end:
        state = mix(state ^ word_before(text, at, end))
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
