"""The memory of tails. A tail is a chain of strips of tape, and each strip lies in one page of the arena.

    | the strip before: its start u32, its rows u16, its bytes u16 | updates |

Each strip is a quarter as long as all that its series has had so far, up to a whole page. So a quiet series
shares pages with others, and a page is free once its last strip is. Nothing that is written ever changes.
"""

import contextlib
import mmap

import numpy as np
from numpy.typing import NDArray

from sketchd.model.batch import Bytes
from sketchd.native.intrinsics import load_word, prefetch, store_word
from sketchd.native.jit import borrowing_kernel, inline_kernel, kernel
from sketchd.sketches.arrays import Integers
from sketchd.sketches.tape import PLAIN_BYTES, Picks, following

PAGE_BYTES = 4096
_HEADER_BYTES = 8
_LEAST_ROWS, _GROWTH = 4, 4
_LEAST_PAGES = 4096
_SMALL_ARENA_BYTES = 4 << 20  # Past this, huge pages spare many faults and waste little.
_NONE = -1

_CURSOR = np.dtype([("free_page", np.int64), ("freed", np.int64), ("shared", np.int64), ("room", np.int64)])
"""The head of the free list, how many joined it lately, and the page that is being shared, with its room."""

Pages = NDArray[np.int32]
"""For a page in use, how many strips it has. For a free one, the next free page."""


class Arena:
    def __init__(self, pages: int) -> None:
        self._memory = _reserve(pages)
        if len(self._memory) > _SMALL_ARENA_BYTES:
            self._advise("MADV_HUGEPAGE", _SMALL_ARENA_BYTES)
        self.tape: Bytes = np.frombuffer(self._memory, np.uint8)
        self.pages: Pages = np.zeros(0, np.int32)
        self.cursor: NDArray[np.void] = np.array([(_NONE, 0, _NONE, 0)], _CURSOR)

    def grow(self) -> bool:
        """Call it when no page is free."""
        old = len(self.pages)
        new = min(max(16, 2 * old), len(self.tape) // PAGE_BYTES)
        if new > old:
            self.pages = np.r_[self.pages, old + 1 : new, _NONE].astype(np.int32)
            self.cursor["free_page"] = old
        return new > old

    def free(self, tails: NDArray[np.void]) -> None:
        _free(tails, self.tape, self.pages, self.cursor)

    def release_free_pages(self) -> None:
        """Gives the pages that were freed since the last call back to the system. They head the free list."""
        page, freed, *_ = self.cursor[0].item()
        if mmap.PAGESIZE != PAGE_BYTES or not freed:
            return
        self._advise("MADV_NOHUGEPAGE", 0)  # Or the system would fill the holes again.
        while freed and page != _NONE:
            self._memory.madvise(mmap.MADV_DONTNEED, page * PAGE_BYTES, PAGE_BYTES)
            page, freed = int(self.pages[page]), freed - 1
        self.cursor["freed"] = 0

    def _advise(self, advice: str, start: int) -> None:
        with contextlib.suppress(AttributeError, OSError):  # Not every system has huge pages.
            self._memory.madvise(getattr(mmap, advice), start)


def _reserve(pages: int) -> mmap.mmap:
    """Address space, which takes memory only where it is written to. So the arena never has to move."""
    try:
        return mmap.mmap(-1, pages * PAGE_BYTES, access=mmap.ACCESS_COPY)
    except OSError:
        if pages <= _LEAST_PAGES:
            raise
        return _reserve(pages // 4)  # A small machine, or a limit on address space.


@inline_kernel
def add_strip(tail: np.void, room: int, tape: Bytes, pages: Pages, cursor: np.void) -> bool:
    """One with room for an update of this size. False if that takes a page, and none is free."""
    size = _HEADER_BYTES + room * max(_LEAST_ROWS, min(tail["updates"], PAGE_BYTES) // _GROWTH)
    is_shared = size <= PAGE_BYTES // 2
    if is_shared and cursor["room"] >= _HEADER_BYTES + room:
        page = cursor["shared"]
    elif cursor["free_page"] == _NONE:
        return False
    else:
        page = cursor["free_page"]
        cursor["free_page"], pages[page] = pages[page], 0
        if is_shared:
            cursor["shared"], cursor["room"] = page, PAGE_BYTES
    if is_shared:
        start, size = (page + 1) * PAGE_BYTES - cursor["room"], min(size, cursor["room"])
        cursor["room"] -= size
    else:
        start, size = page * PAGE_BYTES, PAGE_BYTES
    pages[page] += 1
    used = tail["end"] - tail["strip"]
    store_word(tape, start, np.uint64(tail["strip"] | tail["strip_rows"] << 32 | used << 48))
    tail["strip"], tail["end"], tail["strip_end"] = start, start + _HEADER_BYTES, start + size
    tail["strip_rows"], tail["bytes"] = 0, tail["bytes"] + size
    return True


@inline_kernel
def _strip_before(tape: Bytes, strip: int) -> tuple[int, int, int]:
    """Its start, its rows and its bytes. Before the first, there is one with no rows."""
    header = np.int64(load_word(tape, strip)).item()
    return header & 0xFFFFFFFF, header >> 32 & 0xFFFF, header >> 48


@borrowing_kernel
def _free(tails: NDArray[np.void], tape: Bytes, pages: Pages, cursors: NDArray[np.void]) -> None:
    cursor = cursors[0]
    for index in range(len(tails)):
        strip, rows = tails[index]["strip"], tails[index]["strip_rows"]
        while rows:
            page = strip // PAGE_BYTES
            strip, rows, _ = _strip_before(tape, strip)
            pages[page] -= 1
            if not pages[page]:
                pages[page], cursor["free_page"] = cursor["free_page"], page
                cursor["freed"] += 1
                if page == cursor["shared"]:
                    cursor["shared"], cursor["room"] = _NONE, 0


@kernel
def picks_of(tails: NDArray[np.void], tape: Bytes, places: Integers, counts: Integers) -> Picks:
    """The last so many updates of each of these tails, in order of arrival."""
    size = 0
    for count in counts:
        size += count
    picks = np.empty(size, np.uint32)
    for index in range(len(places) - 1, -1, -1):
        tail, floor = tails[places[index]], size - counts[index]
        strip, rows, used = tail["strip"], tail["strip_rows"], tail["end"] - tail["strip"]
        while size > floor:
            at, size = strip + _HEADER_BYTES, size - rows
            earlier, skipped = _strip_before(tape, strip), max(floor - size, 0)
            if used == _HEADER_BYTES + rows * PLAIN_BYTES:
                for row in range(skipped, rows):
                    picks[np.uint64(size + row)] = at + row * PLAIN_BYTES
            else:
                for row in range(rows):
                    prefetch(tape, at + earlier[0] - strip)
                    picks[np.uint64(max(size + row, floor))], at = at, following(tape, at)
            strip, rows, used = earlier
        size = floor
    return picks
