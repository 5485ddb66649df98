"""PostgreSQL's logical replication stream, in version 1 of `pgoutput`, as whole transactions.

    w  lsn u64, lsn u64, time i64, then one of:
       B  begin      lsn u64, time of the commit i64, xid u32
       C  commit     flags u8, lsn u64, the lsn after it u64, time i64
       R  relation   oid u32, schema, name, identity u8, count u16, and for each: flags u8, name, 8 bytes
       I, U, D       oid u32, then tuples: `O` the old row, `K` only its key, `N` the new row
       T  truncate   count u32, flags u8, oids u32
    k  keepalive     lsn u64 up to which all was sent, time i64, whether to reply u8

A tuple is a count u16 and its cells: `n` NULL, `u` an unchanged TOAST value, or `t`, a length u32 and text.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv

from sketchd.formats.table_mappings import TableMapping
from sketchd.formats.table_rows import Integers, TableRows, decode_rows
from sketchd.model.batch import Bytes
from sketchd.model.durations import SECOND
from sketchd.model.messages import SketchdError
from sketchd.native.jit import inline_kernel, kernel

EPOCH = 946_684_800 * SECOND
"""PostgreSQL counts microseconds from 2000."""
ORDINARY_BYTES = 16 << 20
"""A larger transaction comes in parts."""

_HEADER = 25
_KEEPALIVE, _BEGIN, _COMMIT, _RELATION, _TRUNCATE, _INSERT, _UPDATE, _DELETE = b"kBCRTIUD"
_OLD, _NEW, _TEXT, _UNCHANGED = b"ONtu"
_PADDING = bytes(64)  # So that any field of a header can be read from every message.


class Wanted(NamedTuple):
    table: str
    columns: list[str]


class Changed(NamedTuple):
    oid: int
    rows: TableRows


class Truncated(NamedTuple):
    oids: frozenset[int]


class Place(NamedTuple):
    lsn: int
    """Every transaction that committed before this is done."""
    part: int = 0
    """So are this many changes of the next."""
    commit: tuple[int, int] = (0, 0)
    """Where the latest of those transactions ended, and the server's time then."""


class Changes:
    """Raises SketchdError for a change that cannot be counted, and is then of no more use."""

    def __init__(self, wanted: Mapping[int, Wanted], start: Place) -> None:
        """`wanted` is by oid. Other tables are passed over."""
        self.place = start
        """After all that `feed` has given."""
        self.committed_at = 0
        """When the latest whole transaction of that did."""
        self.clock_offset = 0
        """Added to the server's times."""
        self.has_relations = False
        """Whether `feed` has met a table's description, which may be a new one. Its caller resets this."""
        self._wanted, self._to_skip = wanted, start.part
        self._columns: dict[int, list[str]] = {}
        self._data, self._sizes = bytearray(), list[int]()
        self._open_at: int | None = None
        """The time of the transaction that `_data` begins inside of."""

    def feed(self, data: bytes | bytearray, sizes: Sequence[int]) -> list[Changed | Truncated]:
        """Takes whole messages, and gives what those up to the last commit did, in order."""
        self._data += data
        self._sizes += sizes
        padded, lengths = np.frombuffer(self._data + _PADDING, np.uint8), np.array(self._sizes, np.int64)
        starts = lengths.cumsum() - lengths
        kinds = np.where(padded[starts] == _KEEPALIVE, _KEEPALIVE, padded[starts + _HEADER])
        is_open = ((kinds == _BEGIN).cumsum() + (self._open_at is not None)) > (kinds == _COMMIT).cumsum()
        done = int(np.flatnonzero(~is_open).max(initial=-1)) + 1
        if not done and len(self._data) > ORDINARY_BYTES:
            done = len(starts)
        if not done:
            return []
        del self._data[: lengths[:done].sum()], self._sizes[:done]
        starts, kinds, is_open = starts[:done], kinds[:done], is_open[:done]

        begun = _numbers(padded, starts[kinds == _BEGIN] + _HEADER + 9, 8) + EPOCH + self.clock_offset
        times = np.r_[self._open_at or 0, begun][(kinds == _BEGIN).cumsum()]
        self._open_at = int(times[-1]) if is_open[-1] else None
        changes = np.flatnonzero(np.isin(kinds, (_INSERT, _UPDATE, _DELETE, _TRUNCATE)))
        skipped, changes = changes[: self._to_skip], changes[self._to_skip :]
        kinds[skipped], self._to_skip = 0, self._to_skip - len(skipped)

        commits = np.flatnonzero(kinds == _COMMIT)
        ends = np.r_[starts[commits] + _HEADER + 10, starts[(kinds == _KEEPALIVE) & ~is_open] + 1]
        lsn = int(_numbers(padded, ends, 8).max(initial=self.place.lsn))
        if len(commits):
            self.place = Place(
                lsn, 0, struct.unpack_from(">qq", padded.data, starts[commits[-1]] + _HEADER + 10)
            )
        else:  # A part is given only when no commit waits.
            self.place = Place(lsn, self.place.part + len(changes), self.place.commit)
        self.committed_at = int(times[commits].max(initial=self.committed_at))
        return list(self._steps(padded, starts + _HEADER, kinds, times))

    def _steps(
        self, data: Bytes, starts: Integers, kinds: NDArray[np.uint8], times: Integers
    ) -> Iterator[Changed | Truncated]:
        is_row, first = np.isin(kinds, (_INSERT, _UPDATE, _DELETE)), 0
        for stop in [*np.flatnonzero((kinds == _RELATION) | (kinds == _TRUNCATE)).tolist(), len(kinds)]:
            rows = first + np.flatnonzero(is_row[first:stop])
            oids = _numbers(data, starts[rows] + 1, 4)
            for oid in filter(self._wanted.__contains__, np.unique(oids).tolist()):
                chosen = rows[oids == oid]
                yield Changed(oid, self._rows(oid, data, starts[chosen], times[chosen]))
            if stop < len(kinds) and kinds[stop] == _RELATION:
                self._describe(data[starts[stop] :].data)
            elif stop < len(kinds):
                (count,) = struct.unpack_from(">I", data.data, starts[stop] + 1)
                yield Truncated(frozenset(struct.unpack_from(f">{count}I", data.data, starts[stop] + 6)))
            first = stop + 1

    def _describe(self, message: memoryview) -> None:
        def after_name(at: int) -> int:
            return at + bytes(message[at : at + 1024]).index(0) + 1

        at, names = after_name(after_name(5)) + 3, []
        for _ in range(int.from_bytes(message[at - 2 : at])):
            end = after_name(at + 1)
            names.append(str(message[at + 1 : end - 1], "utf-8"))
            at = end + 8
        self._columns[int.from_bytes(message[1:5])], self.has_relations = names, True

    def _rows(self, oid: int, data: Bytes, starts: Integers, times: Integers) -> TableRows:
        (table, wanted), present = self._wanted[oid], self._columns[oid]
        for column in (column for column in wanted if column not in present):
            raise lost_column(table, column)
        places = np.array([wanted.index(name) if name in wanted else -1 for name in present], np.int64)
        spans, signs, messages, is_whole = _cells(data, starts, places, len(wanted))
        if not is_whole:
            remedy = f"run `ALTER TABLE {table} REPLICA IDENTITY FULL;`"
            raise SketchdError("no_old_row", f"a change of {table} came without its old row; {remedy}")
        columns = [_column(data, one[: len(signs)]) for one in spans]
        return TableRows(pa.record_batch(columns, list(wanted)), signs, times[messages])


def copied_rows(data: bytearray, columns: list[str], time: int) -> TableRows:
    """From `COPY` as CSV in which only NULL has no quotes."""
    table = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(column_names=columns, block_size=len(data) + 1, use_threads=False),
        csv.ParseOptions(newlines_in_values=True, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types=dict.fromkeys(columns, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            quoted_strings_can_be_null=False,
        ),
    )
    (cells,) = table.combine_chunks().to_batches()
    return TableRows(cells, np.ones(len(cells), np.int64), np.full(len(cells), time))


def lost_column(table: str, column: str) -> SketchdError:
    remedy = "take it out of any mapping that names it"
    return SketchdError("lost_column", f"the column `{column}` of {table} was dropped or renamed; {remedy}")


def warm_up() -> None:
    data = np.frombuffer(bytearray(b"I0000N\0\1n"), np.uint8)
    spans, *_ = _cells(data, np.zeros(1, np.int64), np.zeros(1, np.int64), 1)
    _column(data, spans[0][:1])
    mapping = TableMapping(source="", table="", stream="", key=("a",), fields={"a": ("a",)})
    decode_rows(mapping, copied_rows(bytearray(b'"1"\n'), ["a"], 0), [], 0)


def _numbers(data: Bytes, places: Integers, size: int) -> Integers:
    everywhere = np.ndarray(len(data) - size + 1, ">i8" if size == 8 else ">u4", data, strides=(1,))
    return everywhere[places].astype(np.int64)


def _column(data: Bytes, spans: Integers) -> pa.Array:
    text, offsets, is_valid = _gathered(data, spans)
    buffers = np.packbits(is_valid, bitorder="little"), offsets, text
    return pa.Array.from_buffers(pa.string(), len(spans), list(map(pa.py_buffer, buffers)))


@inline_kernel
def _length_at(data: Bytes, at: int) -> int:
    length = 0
    for index in range(4):
        length = length << 8 | np.int64(data[at + index]).item()
    return length


@kernel
def _cells(
    data: Bytes, starts: Integers, places: Integers, count: int
) -> tuple[Integers, Integers, Integers, bool]:
    """By wanted column and row, where the text starts and its length, or -1 for NULL.

    With each row's sign and message, and whether every old row was there.
    """
    spans = np.empty((count, 2 * len(starts), 2), np.int64)
    signs, messages, row = np.empty(2 * len(starts), np.int64), np.empty(2 * len(starts), np.int64), 0
    for message in range(len(starts)):
        kind, at = data[starts[message]], starts[message] + 5
        if kind != _INSERT and data[at] != _OLD:
            return spans, signs, messages, False
        for _ in range(2 if kind == _UPDATE else 1):
            signs[row], messages[row] = 1 if data[at] == _NEW else -1, message
            at += 3
            for place in places:
                tag = data[at]
                start, length = (at + 5, _length_at(data, at + 1)) if tag == _TEXT else (at + 1, -1)
                at = start + max(length, 0)
                if place >= 0 and tag == _UNCHANGED:
                    if kind != _UPDATE or signs[row] < 0:
                        return spans, signs, messages, False
                    start, length = spans[place, row - 1, 0], spans[place, row - 1, 1]
                if place >= 0:
                    spans[place, row, 0], spans[place, row, 1] = start, length
            row += 1
    return spans, signs[:row], messages[:row], True


@kernel
def _gathered(data: Bytes, spans: Integers) -> tuple[Bytes, NDArray[np.int32], NDArray[np.bool_]]:
    offsets, is_valid = np.zeros(len(spans) + 1, np.int32), np.empty(len(spans), np.bool_)
    for row in range(len(spans)):
        offsets[row + 1], is_valid[row] = offsets[row] + max(spans[row, 1], 0), spans[row, 1] >= 0
    text = np.empty(offsets[-1], np.uint8)
    for row in range(len(spans)):
        for index in range(spans[row, 1]):
            text[offsets[row] + index] = data[spans[row, 0] + index]
    return text, offsets, is_valid
