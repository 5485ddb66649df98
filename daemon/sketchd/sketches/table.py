"""Rows sorted by hash: the AKMV sample, and the shape that most other sketches reuse.

Invariant: a table has one row for every hash seen below `threshold`. Rows of equal hash combine by
adding their `sums` and taking the larger of their `maxima`. So order never changes a table, and
merging two equals sketching both streams.

Cut to the k smallest hashes, the threshold is the next one. Each key then had the chance
`rate` of being kept, and a sum over the rows divided by `rate` is unbiased (Beyer, Haas, Reinwald,
Sismanis and Gemulla, "On Synopses for Distinct-Value Estimation Under Multiset Operations").
"""

from collections import deque
from collections.abc import Sequence

import msgspec
import numpy as np

from sketchd.native.hashing import HASH_RANGE
from sketchd.native.jit import kernel
from sketchd.sketches.arrays import NO_HASHES, Floats, Hashes, Integers, Mask, order_of
from sketchd.sketches.narrow import Narrow, narrowed

NO_LIMIT = 1 << 40
_FEW_TABLES = 4
_MOST_ROWS_PER_KEY = 4

# Tables that know when each row was updated start their maxima with these two columns.
NEGATED_FIRST_TIME, LAST_TIME = 0, 1


class KeyTable(msgspec.Struct, frozen=True, eq=False):
    hashes: Hashes
    held_sums: Floats | Narrow
    """Columns that a table lacks are zero."""
    held_maxima: Integers | Narrow
    """Columns that a table lacks are unknown, so a merge drops them."""
    threshold: int = HASH_RANGE

    def __len__(self) -> int:
        return len(self.hashes)

    @property
    def sums(self) -> Floats:
        """In a packed table, each use of this or of `maxima` makes a new array."""
        return np.asarray(self.held_sums)

    @property
    def maxima(self) -> Integers:
        return np.asarray(self.held_maxima)

    @property
    def complete(self) -> bool:
        return self.threshold == HASH_RANGE

    @property
    def rate(self) -> float:
        return self.threshold / HASH_RANGE

    def packed(self) -> "KeyTable":
        sums, maxima = self.held_sums, self.held_maxima
        narrow = narrowed(sums, sums.shape[1]), narrowed(maxima, maxima.shape[1])
        if narrow[0] is sums and narrow[1] is maxima:
            return self
        return KeyTable(self.hashes, *narrow, self.threshold)

    def earlier(self, by: int) -> "KeyTable":
        """For a table that starts its maxima with times, if it has any."""
        maxima = self.maxima.copy()
        if maxima.shape[1] > LAST_TIME:
            maxima[:, NEGATED_FIRST_TIME] = np.minimum(maxima[:, NEGATED_FIRST_TIME] + by, 0)
            maxima[:, LAST_TIME] = np.maximum(maxima[:, LAST_TIME] - by, 0)
        return KeyTable(self.hashes, self.held_sums, maxima, self.threshold)

    def take(self, rows: Integers | Mask | slice) -> "KeyTable":
        if isinstance(rows, slice):
            return KeyTable(self.hashes[rows], self.held_sums[rows], self.held_maxima[rows], self.threshold)
        # For rows of a matrix, `take` is several times as fast as indexing.
        places = rows.nonzero()[0] if rows.dtype == np.bool_ else rows
        sums, maxima = self.sums.take(places, axis=0), self.maxima.take(places, axis=0)
        return KeyTable(self.hashes.take(places), sums, maxima, self.threshold)

    def with_sums(self, sums: Floats | Narrow) -> "KeyTable":
        """The same keys with other sums, and no maxima."""
        return KeyTable(self.hashes, sums, np.empty((len(self), 0), np.int64), self.threshold)

    def sums_at(self, hashes: Hashes) -> Floats:
        """One contiguous row for each column of `sums`, at these sorted hashes. Absent keys get 0."""
        return _columns_at(self.sums, locate(self.hashes, hashes))


EMPTY = KeyTable(NO_HASHES, np.empty((0, 1)), np.empty((0, 4), np.int64))


def merge(tables: Sequence[KeyTable], limit: int = NO_LIMIT) -> KeyTable:
    """One table of at most `limit` rows."""
    threshold = min((table.threshold for table in tables), default=HASH_RANGE)
    pending = [table for table in tables if len(table.hashes)] or [EMPTY]
    if len(pending) == 1:
        if pending[0].threshold == threshold and len(pending[0].hashes) <= limit:
            return pending[0]
        pending.append(EMPTY)
    arrays = deque(_arrays_of(table, threshold) for table in pending)
    # Pairs in turn, as in a tournament, so that no row is copied more than log n times.
    while len(arrays) > 1:
        hashes, sums, maxima, threshold = _merge_two(*arrays.popleft(), *arrays.popleft(), threshold, limit)
        arrays.append((hashes, sums, maxima))
    return KeyTable(*arrays[0], threshold)


def _arrays_of(table: KeyTable, threshold: int) -> tuple[Hashes, Floats, Integers]:
    sums, maxima = table.held_sums, table.held_maxima
    if isinstance(sums, Narrow) or isinstance(maxima, Narrow):
        wanted = slice(table.hashes.searchsorted(np.uint64(threshold)))
        return table.hashes[wanted], sums[wanted], maxima[wanted]
    return table.hashes, sums, maxima


def merge_sums(tables: Sequence[KeyTable], limit: int, threshold: int = HASH_RANGE) -> KeyTable:
    """As `merge`, cut at `threshold` too. It drops the maxima, and is quicker for many samples."""
    threshold = min([threshold, *(table.threshold for table in tables)])
    tables = [table for table in tables if len(table.hashes)]
    if len(tables) > _FEW_TABLES and len({table.held_sums.shape[1] for table in tables}) == 1:
        # Unless they share most keys, a few rows of each fill the limit, and one sort merges those.
        density = sum(len(table.hashes) / table.threshold for table in tables)
        rows = 1.25 * limit + 30  # Some keys are shared, and a second try costs more than a few spare rows.
        while rows < _MOST_ROWS_PER_KEY * (limit + 30):
            guess = min(threshold, int(rows / density))
            merged = _sort_together(tables, guess, limit)
            if merged.threshold < guess or guess == threshold:
                return merged
            rows *= 1.15 * (limit + 1) / max(len(merged), 1)
    cut = msgspec.structs.replace(EMPTY, threshold=threshold)
    return merge([cut, *(table.with_sums(table.held_sums) for table in tables)], limit)


def _sort_together(tables: Sequence[KeyTable], threshold: int, limit: int) -> KeyTable:
    bound = np.uint64(threshold)
    ends = [table.hashes.searchsorted(bound) for table in tables]
    hashes = np.concatenate([table.hashes[:end] for table, end in zip(tables, ends, strict=True)])
    sums = np.concatenate([table.held_sums[:end] for table, end in zip(tables, ends, strict=True)])
    hashes, sums, threshold = _add_equal(hashes, sums, order_of(hashes), threshold, limit)
    return KeyTable(hashes, sums, np.empty((len(hashes), 0), np.int64), threshold)


def end_to_end(tables: Sequence[KeyTable]) -> KeyTable:
    """Unmerged, with the columns of sums that any has, and the maxima that all have."""
    width, times = (
        max(one.held_sums.shape[1] for one in tables),
        min(one.held_maxima.shape[1] for one in tables),
    )
    sums = [
        one.sums
        if one.held_sums.shape[1] == width
        else np.pad(one.sums, ((0, 0), (0, width - one.held_sums.shape[1])))
        for one in tables
    ]
    maxima = np.concatenate([one.maxima[:, :times] for one in tables])
    return KeyTable(np.concatenate([one.hashes for one in tables]), np.concatenate(sums), maxima)


def union(columns: Sequence[Hashes], threshold: int = HASH_RANGE) -> Hashes:
    """The distinct hashes of these sorted columns that are below `threshold`."""
    if len(columns) == 1:
        return columns[0][: columns[0].searchsorted(np.uint64(threshold))]
    pending = list(columns) or [NO_HASHES]
    for turn in range(len(pending) - 1):
        pending.append(_interleave(pending[2 * turn], pending[2 * turn + 1], threshold, NO_LIMIT)[0])
    return pending[-1]


def without(hashes: Hashes, unwanted: Hashes) -> Hashes:
    """Both are sorted."""
    return hashes[locate(unwanted, hashes) < 0]


@kernel
def locate(hashes: Hashes, wanted: Hashes) -> Integers:
    """The index in `hashes` of each wanted hash, or -1. Both are sorted."""
    found = np.full(len(wanted), -1, np.int64)
    if 16 * len(wanted) < len(hashes):
        for place in range(len(wanted)):
            row = count_below(hashes, wanted[place])
            if row < len(hashes) and hashes[row] == wanted[place]:
                found[place] = row
        return found
    row = place = 0
    while row < len(hashes) and place < len(wanted):
        held, sought = hashes[np.uint64(row)], wanted[np.uint64(place)]
        found[np.uint64(place)] = row if held == sought else -1
        row += int(held < sought)
        place += int(held >= sought)
    return found


@kernel
def count_below(hashes: Hashes, bound: np.uint64) -> int:
    low, high = 0, len(hashes)
    while low < high:
        middle = (low + high) // 2
        if hashes[middle] < bound:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _columns_at(sums: Floats, rows: Integers) -> Floats:
    # Absent keys read a row of zeros, since a branch on presence would be mispredicted half the time.
    padded, columns = np.zeros(len(sums) + 1), np.empty((sums.shape[1], len(rows)))
    for column in range(sums.shape[1]):
        for row in range(len(sums)):
            padded[np.uint64(row + 1)] = sums[row, column]
        for place in range(len(rows)):
            columns[column, place] = padded[np.uint64(rows[place] + 1)]
    return columns


@kernel
def _add_equal(
    hashes: Hashes, sums: Floats, order: Integers, threshold: int, limit: int
) -> tuple[Hashes, Floats, int]:
    distinct, places = np.empty(len(order) + 1, np.uint64), np.empty(len(order), np.uint64)
    size, previous = 0, np.uint64(HASH_RANGE)
    for rank in range(len(order)):
        key = hashes[np.uint64(order[rank])]
        size += int(key != previous)
        distinct[np.uint64(size - 1)], places[rank], previous = key, size - 1, key
    totals = np.zeros((size, sums.shape[1]))
    for column in range(sums.shape[1]):
        for rank in range(len(order)):
            totals[places[rank], column] += sums[np.uint64(order[rank]), column]
    if size > limit:
        size, threshold = limit, np.int64(distinct[limit]).item()
    return distinct[:size], totals[:size], threshold


@kernel
def _interleave(
    left: Hashes, right: Hashes, threshold: int, limit: int
) -> tuple[Hashes, Hashes, Hashes, int]:
    """The smallest hashes of both, where each side's rows land among them, and the new threshold."""
    left_end = count_below(left, np.uint64(threshold))
    right_end = count_below(right, np.uint64(threshold))
    hashes = np.empty(min(limit, left_end + right_end), np.uint64)
    left_places, right_places = np.empty(left_end + 1, np.uint64), np.empty(right_end + 1, np.uint64)
    past_the_end = np.uint64(threshold)
    size = on_left = on_right = 0
    while True:
        # Which side is next is a coin toss, so the loop advances by arithmetic and not by branching.
        from_left = left[np.uint64(on_left)] if on_left < left_end else past_the_end
        from_right = right[np.uint64(on_right)] if on_right < right_end else past_the_end
        smallest = min(from_left, from_right)
        if size == len(hashes) or smallest == past_the_end:
            return hashes[:size], left_places[:on_left], right_places[:on_right], np.int64(smallest).item()
        hashes[np.uint64(size)] = smallest
        left_places[np.uint64(on_left)] = right_places[np.uint64(on_right)] = size
        on_left += int(from_left <= from_right)
        on_right += int(from_right <= from_left)
        size += 1


@kernel
def _merge_two(
    left: Hashes,
    left_sums: Floats,
    left_maxima: Integers,
    right: Hashes,
    right_sums: Floats,
    right_maxima: Integers,
    threshold: int,
    limit: int,
) -> tuple[Hashes, Floats, Integers, int]:
    hashes, left_places, right_places, threshold = _interleave(left, right, threshold, limit)
    sums = np.zeros((len(hashes), max(left_sums.shape[1], right_sums.shape[1])))
    known = min(left_maxima.shape[1], right_maxima.shape[1])
    maxima = np.full((len(hashes), known), np.iinfo(np.int64).min, np.int64)
    _scatter(sums, maxima, left_places, left_sums, left_maxima)
    _scatter(sums, maxima, right_places, right_sums, right_maxima)
    return hashes.copy(), sums, maxima, threshold


@kernel
def _scatter(
    sums: Floats, maxima: Integers, places: Hashes, more_sums: Floats, more_maxima: Integers
) -> None:
    # Columns go outside, because there are too few of them to pay for an inner loop.
    for column in range(more_sums.shape[1]):
        for row in range(len(places)):
            sums[places[row], column] += more_sums[row, column]
    for column in range(maxima.shape[1]):
        for row in range(len(places)):
            maxima[places[row], column] = max(maxima[places[row], column], more_maxima[row, column])
