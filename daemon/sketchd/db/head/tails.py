"""The latest updates of every series, as they came.

One kernel deals a batch out to the tails of its series. Python runs only when a tail is full and
folds into the sketches, so many interleaved series cost little more than one. A quiet series
holds nothing but its tail, and answers from it are exact.

A tail is only ever appended to, so a copy of its state says what it held then, for as long as a `Lease`
keeps its strips.
"""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import NamedTuple
from weakref import WeakSet

import numpy as np
from numpy.typing import NDArray

from sketchd.db.head.strips import Arena, Pages, add_strip, picks_of
from sketchd.model.batch import Batch, Bytes, Records, Slots
from sketchd.native.columns import lengthened
from sketchd.native.intrinsics import prefetch
from sketchd.native.jit import borrowing_kernel, inline_kernel
from sketchd.sketches.arrays import Integers
from sketchd.sketches.tape import PLAIN_BYTES, Picks, room_for, write

_LOOK_AHEAD_BYTES = 768
_LOOK_AHEAD_ROWS = 8


class TailState(NamedTuple):
    strip: int = 0
    end: int = 0
    strip_end: int = 0
    """Offsets into the arena: of its last strip, of the free part of that, and of its end."""
    strip_rows: int = 0
    rows: int = 0
    bytes: int = 0
    most_rows: int = 0
    began: int = 0
    ended: int = 0
    """The times of its first and its latest update."""
    latest_hash: int = 0
    # The rest cover the series' whole life.
    updates: int = 0
    deletions: int = 0
    uncertain: int = 0
    grouped: int = 0
    first_time: int = 1 << 62
    last_time: int = -1


TAIL = np.dtype([(name, np.uint64 if name == "latest_hash" else np.int64) for name in TailState._fields])
_UNUSED = TailState()
_EMPTIED = TailState._fields.index("most_rows")


class Lease:
    """Keeps the strips of some tails that have ended. They are freed with the last reference to it."""

    __slots__ = ("_ended", "_returned")

    def __init__(self, ended: NDArray[np.void], returned: deque[NDArray[np.void]]) -> None:
        self._ended, self._returned = ended, returned

    def __del__(self) -> None:
        self._returned.append(self._ended)  # Not freed here, since any thread may run this at any time.


class FrozenTails:
    """Some tails as they were at one instant. Whoever ends one of them must name this among its readers."""

    def __init__(self, states: NDArray[np.void], tape: Bytes) -> None:
        self.states, self.tape = states, tape
        self.leases: dict[object, Lease | None] = {}
        self.readers: WeakSet[FrozenTails] | None = None
        """Those of its stream, which so stay known for as long as any of them lives."""

    def take(self, places: Integers) -> "FrozenTails":
        some = FrozenTails(self.states[places], self.tape)
        some.leases[self] = None  # It holds the leases of them all.
        return some

    def state(self, place: int) -> TailState:
        return TailState._make(self.states[place].item())

    def picks(self, places: Integers | list[int], counts: Integers | None = None) -> Picks:
        """The updates of these tails, or the last so many of each, in order of arrival."""
        counts = self.states["rows"][places] if counts is None else counts
        return picks_of(self.states, self.tape, np.asarray(places, np.int64), counts)


Readers = Sequence[Iterable[FrozenTails]]
"""In sets, which hold on to none of them."""


class Tails:
    def __init__(self, arena_pages: int) -> None:
        self.states: NDArray[np.void] = np.zeros(16, TAIL)
        self.slots = 0
        """No slot from this one on was ever used."""
        self._free_slots: list[int] = []
        self.arena = Arena(arena_pages)
        self._returned: deque[NDArray[np.void]] = deque()

    def open(self, most_rows: Integers) -> Slots:
        """A tail for each."""
        reused = [self._free_slots.pop() for _ in range(min(len(most_rows), len(self._free_slots)))]
        unused = range(self.slots, self.slots + len(most_rows) - len(reused))
        slots, self.slots = np.array([*reused, *unused], np.int32), unused.stop
        self.states = lengthened(self.states, self.slots)
        self.states[slots] = _UNUSED
        self.states["most_rows"][slots] = most_rows
        return slots

    def close(self, slots: Slots, readers: Readers) -> None:
        lease = Lease(self.states.take(slots), self._returned)
        for reader in chain(*readers):
            reader.leases[lease] = lease
        self.states[slots] = _UNUSED
        self._free_slots += slots[::-1].tolist()

    def clear(self, slot: int, most_rows: int, readers: Readers) -> None:
        lease = Lease(self.states.take([slot]), self._returned)
        for reader in chain(*readers):
            reader.leases.setdefault(slot, lease)  # It sees none of this slot's later tails.
        self.states[slot] = (*_UNUSED[:_EMPTIED], most_rows, *self.state(slot)[_EMPTIED + 1 :])

    def state(self, slot: int) -> TailState:
        return TailState._make(self.states[slot].item())

    def freeze(self, slots: Slots | list[int]) -> FrozenTails:
        return FrozenTails(self.states.take(slots), self.arena.tape)

    def release_free_pages(self) -> None:
        self.collect()
        self.arena.release_free_pages()

    def collect(self) -> None:
        while self._returned:
            self.arena.free(self._returned.popleft())

    def append(
        self, batch: Batch, slots: Slots, fold: Callable[[int], None], finish_folds: Callable[[], None]
    ) -> int:
        """`fold` is given each tail that fills up, and must clear it.

        Returns how many updates it got through: all, unless readers hold the pages of a full arena.
        """
        done, arena = 0, self.arena
        while done < len(slots):
            self.collect()
            done, full = _append(
                batch.records, batch.text, slots, done, self.states, arena.tape, arena.pages, arena.cursor
            )
            if full >= 0:
                fold(full)
            elif done < len(slots) and not (arena.grow() or self._make_room(fold, finish_folds)):
                break
        return done

    def _make_room(self, fold: Callable[[int], None], finish_folds: Callable[[], None]) -> bool:
        finish_folds()  # First, or an early fold would depend on whether anyone had waited.
        if not self._returned and self.states["bytes"].any():
            fold(int(self.states["bytes"].argmax()))
            finish_folds()
        return bool(self._returned)


@borrowing_kernel
def _append(
    records: Records,
    text: Bytes,
    slots: Slots,
    start: int,
    states: NDArray[np.void],
    tape: Bytes,
    pages: Pages,
    cursor: NDArray[np.void],
) -> tuple[int, int]:
    """Stops at a full tail or when pages run out. Returns how far it got, and that tail."""
    index = start
    while index < len(slots):
        slot = np.int64(slots[np.uint64(index)]).item()
        if slot < 0:
            index += 1
            continue
        _look_ahead(slots, index, states, tape)
        state, room = states[np.uint64(slot)], room_for(records[np.uint64(index)])
        if state["end"] + room > state["strip_end"]:
            if not add_strip(state, room, tape, pages, cursor[0]):
                break
            if not state["rows"]:
                state["began"] = records[np.uint64(index)]["time"]
        index = _fill_strip(records, text, slots, index, state, tape)
        if state["rows"] >= state["most_rows"]:
            return index, slot
    return index, -1


@inline_kernel
def _look_ahead(slots: Slots, index: int, states: NDArray[np.void], tape: Bytes) -> None:
    """Many series outgrow the cache. The place on the tape is known only once the state has come."""
    if index + 2 * _LOOK_AHEAD_ROWS < len(slots):
        prefetch(states, slots[np.uint64(index + 2 * _LOOK_AHEAD_ROWS)])
        prefetch(tape, states[np.uint64(max(slots[np.uint64(index + _LOOK_AHEAD_ROWS)], 0))]["end"])


@inline_kernel
def _fill_strip(records: Records, text: Bytes, slots: Slots, start: int, state: np.void, tape: Bytes) -> int:
    """Copies a run of one series' records while its strip and its tail have room. Returns where it got."""
    # The state lives in locals meanwhile, since the compiler must assume that any store may change it.
    end, strip_end = state["end"], state["strip_end"]
    first_time, last_time = state["first_time"], state["last_time"]
    index, slot, deletions = start, slots[np.uint64(start)], 0
    stop = min(len(slots), start + state["most_rows"] - state["rows"])
    while index < stop and slots[np.uint64(index)] == slot:
        record = records[np.uint64(index)]
        room = room_for(record)
        if end + room > strip_end:
            break
        deletions += int(record["delta"] < 0)
        first_time, last_time = min(first_time, record["time"]), max(last_time, record["time"])
        prefetch(tape, end + _LOOK_AHEAD_BYTES)
        end = write(tape, end, record, text)
        if room > PLAIN_BYTES:
            state["uncertain"] += int(record["p"] < 1)
            state["grouped"] += int(record["group_length"] > 0)
        index += 1
    latest = records[np.uint64(index - 1)]
    state["end"], state["ended"], state["latest_hash"] = end, latest["time"], latest["hash"]
    state["first_time"], state["last_time"] = first_time, last_time
    state["strip_rows"] += index - start
    state["rows"] += index - start
    state["updates"] += index - start
    state["deletions"] += deletions
    return index
