"""The latest updates of every series, as they came.

One kernel deals a batch out to the tails of its series. Python runs only when a tail is full and
folds into the sketches, so a thousand interleaved series cost little more than one. A quiet series
holds nothing but its tail, and answers from it are exact.

Tails are chains of pages in one arena, and each page is a piece of tape.
"""

import contextlib
import mmap
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from sketchd.db.head.fold_worker import FoldWorker
from sketchd.model.batch import Batch, Bytes, Records, Rows
from sketchd.native.intrinsics import prefetch
from sketchd.native.jit import borrowing_kernel, inline_kernel, kernel
from sketchd.sketches.arrays import Integers
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.tape import PLAIN_BYTES, Picks, following, room_for, rows_on, write

PAGE_BYTES = 4096
_MOST_PAGES = (1 << 32) // PAGE_BYTES  # Picks have 32 bits.
_LEAST_PAGES = 4096
_SMALL_ARENA_BYTES = 4 << 20  # Past this, huge pages spare many faults and waste little.
_NO_PAGE = -1
_LOOK_AHEAD_BYTES = 768
_ROWS_WORTH_A_THREAD = 2048

Slots = NDArray[np.int32]
"""For each record, the number of its series' tail, or a negative number to pass it over."""

TAIL = np.dtype(
    [
        ("first_page", np.int64),
        ("last_page", np.int64),
        ("end", np.int64),  # Offsets into the arena: of the free part of the last page, and of its end.
        ("page_end", np.int64),
        ("rows", np.int64),
        ("most_rows", np.int64),
        ("pages", np.int64),
        ("began", np.int64),  # The times of its first and its latest update.
        ("ended", np.int64),
        ("latest_hash", np.uint64),
        # The rest cover the series' whole life.
        ("updates", np.int64),
        ("deletions", np.int64),
        ("uncertain", np.int64),
        ("grouped", np.int64),
        ("first_time", np.int64),
        ("last_time", np.int64),
    ]
)
_PAGE = np.dtype([("next", np.int64), ("rows", np.int32), ("bytes", np.int32)])


class Tails:
    def __init__(self) -> None:
        self.states: NDArray[np.void] = np.zeros(16, TAIL)
        self._free_slots = list(reversed(range(len(self.states))))
        self._memory = _reserve(_MOST_PAGES)
        if len(self._memory) > _SMALL_ARENA_BYTES:
            self._advise("MADV_HUGEPAGE", _SMALL_ARENA_BYTES)
        self.tape: Bytes = np.frombuffer(self._memory, np.uint8)
        """What `picks` index. A tail's updates stay as they are until it is cleared."""
        self.helper = FoldWorker()
        self.spoilt: set[int] = set()
        """The slots whose updates were drained into something that failed, as for lack of memory."""
        self._pages: NDArray[np.void] = np.zeros(0, _PAGE)
        self._free_page = _NO_PAGE
        self._freed_pages = 0

    def open(self, most_rows: int) -> int:
        if not self._free_slots:
            self._free_slots = list(reversed(range(len(self.states), 2 * len(self.states))))
            self.states = np.concatenate([self.states, np.zeros_like(self.states)])
        slot = self._free_slots.pop()
        state = self.states[slot]
        state["most_rows"], state["first_time"], state["last_time"] = most_rows, 1 << 62, -1
        return slot

    def close(self, slot: int) -> None:
        self.helper.wait_for(slot)
        self.spoilt.discard(slot)
        self.clear(slot, 0)
        self.states[slot] = 0
        self._free_slots.append(slot)

    def clear(self, slot: int, most_rows: int) -> None:
        self._free(self._detach(slot, most_rows))

    def drain(self, slot: int, most_rows: int, into: Callable[[Chunk], None]) -> None:
        """Clears a tail at once. `into` gets its updates, perhaps on the `helper`'s thread."""
        full, tape, pages = self._detach(slot, most_rows), self.tape, self._pages
        chunk = cache(lambda: Chunk(tape, _picks(full, pages, tape, np.zeros(1, np.int64))))

        def work() -> None:
            try:
                into(chunk())
            except BaseException:
                self.spoilt.add(slot)  # Trying again could count some updates twice.
                raise

        try:
            # Sooner than wait for an earlier fold, this thread takes the first steps of the next.
            for step in (chunk, lambda: chunk().keys):
                if self.helper.busy:
                    step()
        finally:
            large = full[0]["rows"] >= _ROWS_WORTH_A_THREAD
            self.helper.start(slot, work, partial(self._free, full), worth_a_thread=large)

    def release_free_pages(self) -> None:
        """Gives the pages that were freed since the last call back to the system. They head the free list."""
        if mmap.PAGESIZE != PAGE_BYTES:
            return
        self._advise("MADV_NOHUGEPAGE", 0)  # Or the system would fill the holes again.
        page, next_of = self._free_page, self._pages["next"]
        while self._freed_pages and page != _NO_PAGE:
            self._memory.madvise(mmap.MADV_DONTNEED, int(page) * PAGE_BYTES, PAGE_BYTES)
            page, self._freed_pages = next_of[page], self._freed_pages - 1
        self._freed_pages = 0

    def picks(self, slots: Integers) -> Picks:
        """The updates of these tails, each tail in order of arrival."""
        return _picks(self.states, self._pages, self.tape, slots)

    def copy(self, picks: Picks) -> Rows:
        return rows_on(self.tape, picks)

    def append(self, batch: Batch, slots: Slots, fold: Callable[[int], None]) -> None:
        """`fold` is given each tail that fills up, and must clear or drain it."""
        done = 0
        while done < len(slots):
            done, self._free_page, full = _append(
                batch.records, batch.text, slots, done, self.states, self._pages, self._free_page, self.tape
            )
            if full >= 0:
                fold(full)
            elif done < len(slots) and not self._grow():
                self._make_room(fold)

    def _make_room(self, fold: Callable[[int], None]) -> None:
        self.helper.finish()  # First, or an early fold would depend on whether anyone had waited.
        if self._free_page == _NO_PAGE:
            fold(int(self.states["pages"].argmax()))
            self.helper.finish()

    def _advise(self, advice: str, start: int) -> None:
        with contextlib.suppress(AttributeError, OSError):  # Not every system has huge pages.
            self._memory.madvise(getattr(mmap, advice), start)

    def _detach(self, slot: int, most_rows: int) -> NDArray[np.void]:
        """Returns the state that the tail had, as an array of one."""
        before, state = self.states[slot : slot + 1].copy(), self.states[slot]
        state["rows"] = state["pages"] = state["end"] = state["page_end"] = 0
        state["most_rows"] = most_rows
        return before

    def _free(self, detached: NDArray[np.void]) -> None:
        state = detached[0]
        if state["pages"]:
            self._pages[state["last_page"]]["next"] = self._free_page
            self._free_page = int(state["first_page"])
            self._freed_pages += int(state["pages"])

    def _grow(self) -> bool:
        old = len(self._pages)
        new = min(max(16, 2 * old), len(self.tape) // PAGE_BYTES)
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
        page = states[slot]["first_page"]
        for _ in range(states[slot]["pages"]):
            at, rows, next_page = page * PAGE_BYTES, pages[page]["rows"], pages[page]["next"]
            if pages[page]["bytes"] == rows * PLAIN_BYTES:
                for row in range(rows):
                    picks[np.uint64(size + row)] = at + row * PLAIN_BYTES
            else:
                for row in range(rows):
                    prefetch(tape, at + (next_page - page) * PAGE_BYTES)
                    picks[np.uint64(size + row)], at = at, following(tape, at)
            size, page = size + rows, next_page
    return picks
