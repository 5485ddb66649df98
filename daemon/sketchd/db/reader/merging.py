"""Merging any number of tables a few at a time, so that memory follows the result and a reader can pause."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from sketchd.native.hashing import HASH_RANGE
from sketchd.sketches import table
from sketchd.sketches.arrays import Hashes
from sketchd.sketches.heavy import Heavy
from sketchd.sketches.table import NO_LIMIT, KeyTable
from sketchd.work.pacing import long_steps_ahead, paced, take_bytes

Part = TypeVar("Part")

LONG_ROWS = 1 << 17
"""Past this, sorting or merging one table outlasts a slice."""
_MOST_AT_ONCE = 128
_WORKING_COPIES = 3


def expect_rows(rows: int, bytes_each: int) -> None:
    """Call it before working on whole columns whose length the data decides."""
    if rows > LONG_ROWS:
        long_steps_ahead()
    take_bytes(rows * bytes_each)


def in_steps(
    parts: Iterable[Part],
    merge: Callable[[list[Part]], Part],
    piece_rows: int,
    table_of: Callable[[Part], KeyTable],
    limit: int = NO_LIMIT,
) -> Part:
    """As `merge(parts)`, which must be associative and give at most `limit` rows."""
    pending: list[Part] = []
    rows = held = width = kept = 0
    # A merge that is cut to a limit passes most rows over.
    enough = piece_rows if limit == NO_LIMIT else 8 * piece_rows

    def step() -> Part:
        nonlocal kept
        take_bytes(working := _WORKING_COPIES * width * min(rows, 4 * limit))
        result = merge(pending)
        before, kept = kept, width * len(table_of(result).hashes)
        take_bytes(kept - before - working)
        return result

    for part in paced(parts):
        # While the result grows, each step at least doubles it, so no row is copied very often.
        if rows >= max(enough, 2 * held) or len(pending) > max(_MOST_AT_ONCE, held // _MOST_AT_ONCE):
            pending = [step()]
            rows = held = len(table_of(pending[0]).hashes)
        keys = table_of(part)
        if min(max(held, len(keys.hashes)), limit) > LONG_ROWS:
            long_steps_ahead()
        pending.append(part)
        columns = 1 + keys.held_sums.shape[1] + keys.held_maxima.shape[1]
        rows, width = rows + len(keys.hashes), max(width, 8 * columns)
    return step()


def merged(tables: Iterable[KeyTable], piece_rows: int, limit: int = NO_LIMIT) -> KeyTable:
    return in_steps(tables, lambda some: table.merge(some, limit), piece_rows, _itself, limit)


def merged_sums(tables: Iterable[KeyTable], piece_rows: int, limit: int) -> KeyTable:
    if isinstance(tables, list) and len(tables) <= _MOST_AT_ONCE and sum(map(len, tables)) <= piece_rows // 4:
        return table.merge_sums(tables, limit)
    return in_steps(tables, lambda some: table.merge_sums(some, limit), piece_rows, _itself, limit)


def merged_heavy(parts: Iterable[Heavy], piece_rows: int, capacity: int | None = None) -> Heavy:
    def merge(some: Sequence[Heavy]) -> Heavy:
        together = Heavy.merge(some)
        return together if capacity is None else together.trimmed(capacity)

    return in_steps(parts, merge, piece_rows, lambda part: part.table)


def union_of(columns: Sequence[Hashes], threshold: int = HASH_RANGE) -> Hashes:
    """As `table.union`."""
    expect_rows(sum(map(len, columns)) if threshold == HASH_RANGE else max(map(len, columns)), 32)
    return table.union(columns, threshold)


def _itself(keys: KeyTable) -> KeyTable:
    return keys
