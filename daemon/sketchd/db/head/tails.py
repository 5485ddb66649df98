"""The latest updates of every series, as they came.

One kernel deals a batch out to the tails of its series. Python runs only when a tail is full and
folds into the sketches, so a thousand interleaved series cost little more than one. A quiet series
holds nothing but its tail, and answers from it are exact.

Tails are chains of pages in one arena, and each page is a piece of tape. A page is only ever appended to,
so a copy of a tail's state says what the tail held then, for as long as its `Lease` keeps the pages.
"""

import contextlib
import mmap
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchd.model.batch import Batch, Bytes, Records, Slots
from sketchd.native.intrinsics import prefetch
from sketchd.native.jit import borrowing_kernel, inline_kernel, kernel
from sketchd.sketches.arrays import Integers
from sketchd.sketches.tape import PLAIN_BYTES, Picks, following, room_for, write

PAGE_BYTES = 4096
_LEAST_PAGES = 4096
_SMALL_ARENA_BYTES = 4 << 20  # Past this, huge pages spare many faults and waste little.
_NO_PAGE = -1
_LOOK_AHEAD_BYTES = 768


class TailState(NamedTuple):
    first_page: int
    last_page: int
    end: int
    page_end: int
    """Offsets into the arena: of the free part of the last page, and of its end."""
    rows: int
    most_rows: int
    pages: int
    began: int
    ended: int
    """The times of its first and its latest update."""
    latest_hash: int
    # The rest cover the series' whole life.
    updates: int
    deletions: int
    uncertain: int
    grouped: int
    first_time: int
    last_time: int


TAIL = np.dtype([(name, np.uint64 if name == "latest_hash" else np.int64) for name in TailState._fields])
_PAGE = np.dtype([("next", np.int64), ("rows", np.int32), ("bytes", np.int32)])


class Lease:
    """Keeps the pages of one tail from being used again. They are freed with the last reference to it."""

    __slots__ = ("ended", "returned")

    def __init__(self, returned: deque[TailState]) -> None:
        self.returned = returned
        self.ended: TailState | None = None

    def __del__(self) -> None:
        if self.ended:
            self.returned.append(self.ended)  # Not freed here, since any thread may run this at any time.


class FrozenTails:
    """Some tails as they were at one instant. Read them only while you hold their leases."""

    def __init__(self, states: NDArray[np.void], pages: NDArray[np.void], tape: Bytes, pin: object) -> None:
        self._states, self._pages, self.tape, self._pin = states, pages, tape, pin

    def state(self, place: int) -> TailState:
        return TailState._make(self._states[place].item())

    def picks(self, places: list[int]) -> Picks:
        """The updates of these tails, each tail in order of arrival."""
        return _picks(self._states, self._pages, self.tape, np.array(places, np.int64))


class Tails:
    def __init__(self, arena_pages: int) -> None:
        self.states: NDArray[np.void] = np.zeros(16, TAIL)
        self._free_slots = list(reversed(range(len(self.states))))
        self._memory = _reserve(arena_pages)
        if len(self._memory) > _SMALL_ARENA_BYTES:
            self._advise("MADV_HUGEPAGE", _SMALL_ARENA_BYTES)
        self._tape: Bytes = np.frombuffer(self._memory, np.uint8)
        self._pages: NDArray[np.void] = np.zeros(0, _PAGE)
        self._free_page = _NO_PAGE
        self._freed_pages = 0
        self._leases: dict[int, Lease] = {}
        self._returned: deque[TailState] = deque()

    def open(self, most_rows: int) -> int:
        if not self._free_slots:
            self._free_slots = list(reversed(range(len(self.states), 2 * len(self.states))))
            self.states = np.concatenate([self.states, np.zeros_like(self.states)])
        slot = self._free_slots.pop()
        state = self.states[slot]
        state["most_rows"], state["first_time"], state["last_time"] = most_rows, 1 << 62, -1
        return slot

    def close(self, slot: int) -> None:
        self.clear(slot, 0)
        self.states[slot] = 0
        self._free_slots.append(slot)

    def state(self, slot: int) -> TailState:
        return TailState._make(self.states[slot].item())

    def freeze(self, slots: list[int], pin: object = None) -> FrozenTails:
        """They keep `pin` alive."""
        return FrozenTails(self.states.take(slots), self._pages, self._tape, pin)

    def lease(self, slot: int) -> Lease:
        return self._leases.get(slot) or self._leases.setdefault(slot, Lease(self._returned))

    def clear(self, slot: int, most_rows: int) -> None:
        self.lease(slot).ended = self.state(slot)
        del self._leases[slot]
        state = self.states[slot]
        state["rows"] = state["pages"] = state["end"] = state["page_end"] = 0
        state["most_rows"] = most_rows

    def release_free_pages(self) -> None:
        """Gives the pages that were freed since the last call back to the system. They head the free list."""
        self._collect_pages()
        if mmap.PAGESIZE != PAGE_BYTES:
            return
        self._advise("MADV_NOHUGEPAGE", 0)  # Or the system would fill the holes again.
        page, next_of = self._free_page, self._pages["next"]
        while self._freed_pages and page != _NO_PAGE:
            self._memory.madvise(mmap.MADV_DONTNEED, int(page) * PAGE_BYTES, PAGE_BYTES)
            page, self._freed_pages = next_of[page], self._freed_pages - 1
        self._freed_pages = 0

    def append(
        self, batch: Batch, slots: Slots, fold: Callable[[int], None], finish_folds: Callable[[], None]
    ) -> int:
        """`fold` is given each tail that fills up, and must clear it.

        Returns how many updates it got through: all, unless readers hold the pages of a full arena.
        """
        done = 0
        while done < len(slots):
            self._collect_pages()
            done, self._free_page, full = _append(
                batch.records, batch.text, slots, done, self.states, self._pages, self._free_page, self._tape
            )
            if full >= 0:
                fold(full)
            elif done < len(slots) and not (self._grow() or self._make_room(fold, finish_folds)):
                break
        return done

    def _make_room(self, fold: Callable[[int], None], finish_folds: Callable[[], None]) -> bool:
        finish_folds()  # First, or an early fold would depend on whether anyone had waited.
        if not self._returned and self.states["pages"].any():
            fold(int(self.states["pages"].argmax()))
            finish_folds()
        return bool(self._returned)

    def _advise(self, advice: str, start: int) -> None:
        with contextlib.suppress(AttributeError, OSError):  # Not every system has huge pages.
            self._memory.madvise(getattr(mmap, advice), start)

    def _collect_pages(self) -> None:
        while self._returned:
            state = self._returned.popleft()
            if state.pages:
                self._pages[state.last_page]["next"] = self._free_page
                self._free_page = state.first_page
                self._freed_pages += state.pages

    def _grow(self) -> bool:
        old = len(self._pages)
        new = min(max(16, 2 * old), len(self._tape) // PAGE_BYTES)
        if new == old:
            return False
        self._pages = np.concatenate([self._pages, np.zeros(new - old, _PAGE)])
        self._pages["next"][old:] = np.r_[old + 1 : new, _NO_PAGE]
        self._free_page = old
        return True


def _reserve(pages: int) -> mmap.mmap:
    """Address space, which takes memory only where it is written to. So the arena never has to move."""
    try:
        return mmap.mmap(-1, pages * PAGE_BYTES, access=mmap.ACCESS_COPY)
    except OSError:
        if pages <= _LEAST_PAGES:
            raise
        return _reserve(pages // 4)  # A small machine, or a limit on address space.


@borrowing_kernel
def _append(
    records: Records,
    text: Bytes,
    slots: Slots,
    start: int,
    states: NDArray[np.void],
    pages: NDArray[np.void],
    free_page: int,
    tape: Bytes,
) -> tuple[int, int, int]:
    """Stops at a full tail or when pages run out. Returns how far it got, the free page and that tail."""
    index = start
    while index < len(slots):
        slot = np.int64(slots[np.uint64(index)]).item()
        if slot < 0:
            index += 1
            continue
        state = states[np.uint64(slot)]
        if state["end"] + room_for(records[np.uint64(index)]) > state["page_end"]:
            if free_page == _NO_PAGE:
                break
            page, free_page = free_page, pages[free_page]["next"]
            if state["pages"]:
                pages[state["last_page"]]["next"] = page
            else:
                state["first_page"], state["began"] = page, records[np.uint64(index)]["time"]
            pages[page]["rows"] = 0
            state["last_page"], state["pages"] = page, state["pages"] + 1
            state["end"], state["page_end"] = page * PAGE_BYTES, (page + 1) * PAGE_BYTES
        index = _fill_page(records, text, slots, index, state, pages[np.uint64(state["last_page"])], tape)
        if state["rows"] >= state["most_rows"]:
            return index, free_page, slot
    return index, free_page, -1


@inline_kernel
def _fill_page(
    records: Records, text: Bytes, slots: Slots, start: int, state: np.void, page: np.void, tape: Bytes
) -> int:
    """Copies a run of one series' records while its page and its tail have room. Returns where it got."""
    # The state lives in locals meanwhile, since the compiler must assume that any store may change it.
    end, page_end = state["end"], state["page_end"]
    first_time, last_time = state["first_time"], state["last_time"]
    index, slot, deletions = start, slots[np.uint64(start)], 0
    stop = min(len(slots), start + state["most_rows"] - state["rows"])
    while index < stop and slots[np.uint64(index)] == slot:
        record = records[np.uint64(index)]
        room = room_for(record)
        if end + room > page_end:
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
    state["rows"] += index - start
    state["updates"] += index - start
    state["deletions"] += deletions
    page["rows"] += index - start
    page["bytes"] = end - (page_end - PAGE_BYTES)
    return index


@kernel
def _picks(states: NDArray[np.void], pages: NDArray[np.void], tape: Bytes, slots: Integers) -> Picks:
    total = 0
    for slot in slots:
        total += states[slot]["rows"]
    picks = np.empty(total, np.uint32)
    size = 0
    for slot in slots:
        state = states[slot]
        page, end = state["first_page"], size + state["rows"]
        while size < end:
            at, next_page = page * PAGE_BYTES, pages[page]["next"]
            rows, used = np.int64(pages[page]["rows"]).item(), np.int64(pages[page]["bytes"]).item()
            if page == state["last_page"]:  # It may have grown since the state was copied.
                rows, used = end - size, state["end"] - at
            if used == rows * PLAIN_BYTES:
                for row in range(rows):
                    picks[np.uint64(size + row)] = at + row * PLAIN_BYTES
            else:
                for row in range(rows):
                    prefetch(tape, at + (next_page - page) * PAGE_BYTES)
                    picks[np.uint64(size + row)], at = at, following(tape, at)
            size, page = size + rows, next_page
    return picks
