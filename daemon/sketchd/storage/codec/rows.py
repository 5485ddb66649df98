"""Raw updates, packed for the journal and for a series' latest rows. A plain one takes its key and 2 bytes.

    | flags u8 | series u32 | time i64 | delta i64 | p f64 | key | group | length u16, fields |

Each of the four numbers is there only if its flag is set, and otherwise is that of the row before.
The group and the fields are there only if their flags are set. A key or a group is:

    | length - 1 u8 | text | hash u64 |

The hash is there only for a text of 256 bytes, which may have been cut. Others are hashed again.
"""

import math

import numpy as np

from sketchd.db.panes.recent import NO_ROWS
from sketchd.model.batch import MAX_DELTA, MAX_TEXT_BYTES, RECORD, Bytes, Records, Rows, Slots
from sketchd.model.fields import MAX_FIELDS_BYTES
from sketchd.native.copying import WORD_PAIR, copy_text
from sketchd.native.decimals import parse_decimal
from sketchd.native.hashing import HASH_RANGE, hash_span
from sketchd.native.intrinsics import load_byte, load_word, store_word
from sketchd.native.jit import borrowing_kernel, inline_kernel
from sketchd.sketches.arrays import Mask
from sketchd.sketches.field_table import are_well_formed
from sketchd.storage.codec import schema
from sketchd.storage.codec.frames import require
from sketchd.storage.codec.schema import END_OF_TIME

_SERIES, _TIME, _DELTA, _P, _GROUP, _FIELDS = 1, 2, 4, 8, 16, 32
_NUMBERS = _SERIES | _TIME | _DELTA | _P
_LARGEST_DELTA = MAX_DELTA + 1  # A StatsD counter's remainder may add one.
_SHORTEST_ROW, _USUAL_ROW = 3, 24
_LONGEST_ROW = 1 + 4 + 3 * 8 + 2 * (1 + MAX_TEXT_BYTES + 8) + 2 + MAX_FIELDS_BYTES
_ROOM = _LONGEST_ROW + WORD_PAIR
"""Kernels check for this much room once a row, and then read and write freely."""


class RowPacker:
    """Gathers the rows of many batches."""

    def __init__(self) -> None:
        self._packed: Bytes = np.empty(_ROOM, np.uint8)
        self.size = 0
        self.count = 0

    def add(self, rows: Rows, numbers: Slots) -> None:
        """`numbers` has the series of each row. A row with a negative one is passed over."""
        done = 0
        self._reserve(len(numbers))
        while True:
            done, self.size, count = _pack(*rows, numbers, done, self._packed, self.size)
            self.count += count
            if done == len(numbers):
                return
            self._reserve(len(numbers) - done)

    def take(self) -> schema.Rows:
        taken = schema.Rows(self.count, self._packed[: self.size].copy().data)
        self.size = self.count = 0
        return taken

    def _reserve(self, rows: int) -> None:
        """Room for one row of any size, and most likely for them all."""
        if (wanted := self.size + rows * _USUAL_ROW + _ROOM) > len(self._packed):
            larger = np.empty(2 * wanted, np.uint8)
            larger[: self.size] = self._packed[: self.size]
            self._packed = larger


def store_rows(rows: Rows) -> schema.Rows:
    """The rows of one series."""
    packer = RowPacker()
    packer.add(rows, np.zeros(len(rows.records), np.int32))
    return packer.take()


def load_rows(stored: schema.Rows, seed: int, numeric: Mask) -> Rows:
    """`numeric` has an entry for each series that a row may name: whether its keys must be numbers."""
    size = stored.data.nbytes
    require(stored.count * _SHORTEST_ROW <= size < (1 << 32) - _ROOM, "some rows do not match their count")
    text = np.zeros(size + _ROOM, np.uint8)
    text[:size] = np.frombuffer(stored.data, np.uint8)
    records = np.empty(stored.count, RECORD)
    require(_unpack(text, size, np.uint64(seed), numeric, records), "a row is malformed")
    return Rows(records, text[: size + WORD_PAIR])


def warm_up() -> None:
    load_rows(store_rows(NO_ROWS), 0, np.zeros(1, np.bool_))


@inline_kernel
def _put_text(packed: Bytes, at: int, text: Bytes, start: int, length: int, text_hash: np.uint64) -> int:
    packed[np.uint64(at)] = length - 1
    copy_text(text, start, length, packed, at + 1)
    if length < MAX_TEXT_BYTES:
        return at + 1 + length
    store_word(packed, at + 1 + length, text_hash)
    return at + 1 + length + 8


@borrowing_kernel
def _pack(
    records: Records, text: Bytes, numbers: Slots, start: int, packed: Bytes, at: int
) -> tuple[int, int, int]:
    """Stops when `packed` is full. Returns how far it got, the bytes in use and the rows added."""
    number, time, delta, p = -1, -1, 1 << 62, 0.0  # No row has these, so the first states them all.
    count = 0
    for index in range(start, len(numbers)):
        record, series = records[np.uint64(index)], np.int64(numbers[np.uint64(index)]).item()
        if series < 0:
            continue
        if at + _ROOM > len(packed):
            return index, at, count
        flags_at, flags = at, 0
        at += 1
        if series != number:
            number = series
            store_word(packed, at, np.uint64(number))
            flags, at = flags | _SERIES, at + 4
        if record["time"] != time:
            time = record["time"]
            store_word(packed, at, np.uint64(time))
            flags, at = flags | _TIME, at + 8
        if record["delta"] != delta:
            delta = record["delta"]
            store_word(packed, at, np.int64(delta).view(np.uint64))
            flags, at = flags | _DELTA, at + 8
        if record["p"] != p:
            p = record["p"]
            store_word(packed, at, np.float64(p).view(np.uint64))
            flags, at = flags | _P, at + 8
        key_start, key_length = np.int64(record["key_start"]).item(), np.int64(record["key_length"]).item()
        at = _put_text(packed, at, text, key_start, key_length, record["hash"])
        if record["group_length"]:
            group_start = np.int64(record["group_start"]).item()
            group_length = np.int64(record["group_length"]).item()
            flags |= _GROUP
            at = _put_text(packed, at, text, group_start, group_length, record["group_hash"])
        if record["fields_length"]:
            length = np.int64(record["fields_length"]).item()
            store_word(packed, at, np.uint64(length))
            copy_text(text, np.int64(record["fields_start"]).item(), length, packed, at + 2)
            flags, at = flags | _FIELDS, at + 2 + length
        packed[np.uint64(flags_at)] = flags
        count += 1
    return len(numbers), at, count


@inline_kernel
def _take_text(text: Bytes, at: int, seed: np.uint64) -> tuple[int, np.uint64, int]:
    """The length and hash of the text that starts after `at`, and where the next field is."""
    length = load_byte(text, at) + 1
    end = at + 1 + length
    if length < MAX_TEXT_BYTES:
        return length, hash_span(text, at + 1, end, seed), end
    return length, load_word(text, end), end + 8


@borrowing_kernel
def _unpack(text: Bytes, size: int, seed: np.uint64, numeric: Mask, records: Records) -> bool:
    """Whether `size` bytes held just these records, each of them valid. Their texts stay in place."""
    at, number, time, delta, p = 0, 0, 0, 0, 0.0
    for index in range(len(records)):
        record, flags = records[index], load_byte(text, at)
        if flags > _NUMBERS | _GROUP | _FIELDS or (index == 0 and flags & _NUMBERS != _NUMBERS):
            return False
        at += 1
        if flags & _SERIES:
            number, at = np.int64(load_word(text, at) & np.uint64(0xFFFFFFFF)).item(), at + 4
        if flags & _TIME:
            time, at = np.uint64(load_word(text, at)).view(np.int64).item(), at + 8
        if flags & _DELTA:
            delta, at = np.uint64(load_word(text, at)).view(np.int64).item(), at + 8
        if flags & _P:
            p, at = np.uint64(load_word(text, at)).view(np.float64).item(), at + 8
        if not (
            number < len(numeric)
            and 0 <= time <= END_OF_TIME
            and -_LARGEST_DELTA <= delta <= _LARGEST_DELTA
            and 0 < p <= 1
        ):
            return False
        record["series"], record["time"], record["delta"], record["p"] = number, time, delta, p
        record["line"] = index + 1
        start = at + 1
        key_length, record["hash"], at = _take_text(text, at, seed)
        record["key_start"], record["key_length"] = start, key_length
        record["group_start"], record["group_length"], record["group_hash"] = at + 1, 0, 0
        if flags & _GROUP:
            record["group_length"], record["group_hash"], at = _take_text(text, at, seed)
        record["fields_start"], record["fields_length"] = at + 2, 0
        if flags & _FIELDS:
            length = load_byte(text, at) | load_byte(text, at + 1) << 8
            record["fields_length"], at = length, at + 2 + length
            if at > size or not are_well_formed(text, at - length, at):
                return False
        if at > size or max(record["hash"], record["group_hash"]) >= np.uint64(HASH_RANGE):
            return False
        if numeric[number] and math.isnan(parse_decimal(text, start, start + key_length)):
            return False
    return at == size
