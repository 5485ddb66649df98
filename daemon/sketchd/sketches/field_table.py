"""Some *records*: each is a key with one combination of fields, and what its updates add up to.

The key and the values of a row lie one after another in `text`, in the order of `names`. Those are sorted, so
tables with different fields join without moving a byte.
"""

from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec.structs import replace

from sketchd.model.batch import MAX_TEXT_BYTES, Bytes
from sketchd.model.fields import MAX_FIELD_NAME_BYTES, MAX_FIELDS, MAX_VALUE_BYTES, check_field_names
from sketchd.native.hashing import HASH_RANGE, hash_key, hash_span, hash_spans
from sketchd.native.intrinsics import load_byte
from sketchd.native.jit import inline_kernel, kernel
from sketchd.sketches.arrays import NO_HASHES, Floats, Hashes, Integers, order_of
from sketchd.sketches.narrow import Narrow, narrowed
from sketchd.sketches.table import LAST_TIME, NEGATED_FIRST_TIME, KeyTable, end_to_end
from sketchd.sketches.tape import Picks, extras_at, hash_at, key_at, picked, time_at, weight_at
from sketchd.sketches.texts import NO_TEXTS, Texts, packed_texts
from sketchd.sketches.weights import add_update

KEY = ""
"""The name of the column of keys. Where a key's text is not known, it is empty."""
RECORD_HASH, IS_CAP = 2, 3
"""The maxima of a sample of keys, after the times. The second marks the last record of a capped key."""

_LAST_HASH = np.uint64(HASH_RANGE - 1)


class FieldTable(msgspec.Struct, frozen=True, eq=False):
    rows: KeyTable
    """Its hashes are those of the keys, so they repeat, and need not be sorted."""
    names: tuple[str, ...]
    held_lengths: Integers | Narrow
    """A column for each name."""
    text: Bytes

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def of_updates(cls, tape: Bytes, picks: Picks, width: int, names: Sequence[str] = (KEY,)) -> "FieldTable":
        """A row for each. It is quicker if their `names` are known."""
        while (split := _split(tape, picks, np.array(list(map(_tag_of, names)), np.uint64)))[2]:
            if len(names) > MAX_FIELDS:
                raise ValueError(f"the updates of one stream have more than {MAX_FIELDS} fields")
            name = tape[split[2] + 2 :][: tape[split[2]]].tobytes()
            names = sorted([*names, name.decode()])
        starts, lengths, _ = split
        text = packed_texts(tape, starts.ravel(), lengths.ravel())[1]
        return cls(KeyTable(*_rows_of(tape, picks, width)), tuple(names), lengths, text)

    @classmethod
    def of_keys(cls, rows: KeyTable, texts: Texts = NO_TEXTS) -> "FieldTable":
        """Without any field. `texts` are of some of the keys, which must then be sorted."""
        lengths = np.zeros((len(rows), 1), np.int64)
        lengths[rows.hashes.searchsorted(texts.hashes), 0] = np.diff(texts.offsets)
        return cls(rows, (KEY,), lengths, texts.text)

    @classmethod
    def joined(cls, tables: Sequence["FieldTable"]) -> "FieldTable":
        """One after another, with the lowest threshold."""
        threshold = min((one.rows.threshold for one in tables), default=HASH_RANGE)
        tables = [one for one in tables if len(one)] or [NO_RECORDS]
        if len(tables) == 1:
            return replace(tables[0], rows=replace(tables[0].rows, threshold=threshold))
        names = tuple(sorted({name for one in tables for name in one.names}))
        lengths, start = np.zeros((sum(map(len, tables)), len(names)), np.int64), 0
        for one in tables:
            columns = slice(None) if one.names == names else list(map(names.index, one.names))
            lengths[start : (start := start + len(one)), columns] = one.lengths
        rows = replace(end_to_end([one.rows for one in tables]), threshold=threshold)
        return cls(rows, names, lengths, np.concatenate([one.text for one in tables]))

    @property
    def lengths(self) -> Integers:
        return np.asarray(self.held_lengths)

    def spans(self, name: str) -> tuple[Integers, Integers]:
        """The start and the end of each row's value."""
        if name not in self.names:
            return np.zeros(len(self), np.int64), np.zeros(len(self), np.int64)
        lengths, column = self.lengths, self.names.index(name)
        ends = lengths.cumsum()[column :: len(self.names)].copy()
        return ends - lengths[:, column], ends

    def value_hashes(self, name: str) -> Hashes:
        """As `value_hash` gives them."""
        starts, ends = self.spans(name)
        return hash_spans(self.text, starts, ends, np.uint64(_tag_of(name))) * (ends > starts)

    def record_hashes(self) -> Hashes:
        return np.asarray(sum(map(self.value_hashes, self.names[1:]), self.rows.hashes) & _LAST_HASH)

    def identified(self, hashes: Hashes | None = None) -> "FieldTable":
        """With the hash of each record among its maxima, and no cap. They are worked out, if not given."""
        hashes = self.record_hashes() if hashes is None else hashes
        maxima = np.zeros((len(self), IS_CAP + 1), np.int64)
        maxima[:, :RECORD_HASH], maxima[:, RECORD_HASH] = self.rows.maxima[:, :RECORD_HASH], hashes
        return replace(self, rows=replace(self.rows, held_maxima=maxima))

    def take(self, places: Integers) -> "FieldTable":
        return self.with_rows(places, self.rows.take(places))

    def with_rows(self, places: Integers, rows: KeyTable) -> "FieldTable":
        """The texts at these places, beside other figures."""
        return FieldTable(rows, self.names, *_taken(self.lengths, self.text, places))

    def head(self, count: int) -> "FieldTable":
        lengths = self.held_lengths[:count]
        return FieldTable(self.rows.take(slice(count)), self.names, lengths, self.text[: lengths.sum()])

    def is_sound(self) -> bool:
        lengths, names = self.lengths, self.names
        try:
            check_field_names(names[1:])
        except ValueError:
            return False
        if names != (KEY, *sorted(names[1:])) or lengths.shape != (len(self), len(names)):
            return False
        return bool(((lengths >= 0) & (lengths <= MAX_TEXT_BYTES)).all() and lengths.sum() == len(self.text))

    def packed(self) -> "FieldTable":
        return FieldTable(
            self.rows.packed(), self.names, narrowed(self.held_lengths, len(self.names)), self.text
        )


NO_RECORDS = FieldTable.of_keys(KeyTable(NO_HASHES, np.empty((0, 1)), np.empty((0, 4), np.int64)))


def record_order(keys: Hashes, records: Hashes) -> Integers:
    """By the hash of the key, and then by that of the record."""
    order = order_of(records)
    return order.take(order_of(keys.take(order)))


def value_hash(name: str, value: bytes) -> int:
    return hash_key(value, _tag_of(name)) if value else 0


def _tag_of(name: str) -> int:
    return hash_key(name.encode(), 0)


@inline_kernel
def are_well_formed(text: Bytes, at: int, end: int) -> bool:
    """Whether these bytes, which come from a file, are the fields of an update."""
    for _ in range(MAX_FIELDS):
        if at + 2 <= end:
            name, value = load_byte(text, at), load_byte(text, at + 1)
            if not 0 < name <= MAX_FIELD_NAME_BYTES or value > MAX_VALUE_BYTES:
                return False
            at += 2 + name + value
    return at == end


@kernel
def all_well_formed(offsets: Integers, text: Bytes) -> bool:
    faults = 0
    for row in range(len(offsets) - 1):
        faults += not are_well_formed(text, offsets[row], offsets[row + 1])
    return faults == 0


@inline_kernel
def _field_at(tape: Bytes, at: int) -> tuple[np.uint64, int, int]:
    """The hash of its name, and the start and the end of its value."""
    start = at + 2 + load_byte(tape, at)
    return hash_span(tape, at + 2, start, np.uint64(0)), start, start + load_byte(tape, at + 1)


@kernel
def record_hashes_on(tape: Bytes, picks: Picks) -> Hashes:
    """As `record_hashes`. Each is a sum, so the order of an update's fields does not matter."""
    hashes = np.empty(len(picks), np.uint64)
    for index in range(len(picks)):
        update = picked(tape, picks, index)
        total, (at, length, _) = hash_at(tape, update), extras_at(tape, update)
        end = at + length
        while at < end:
            name, start, at = _field_at(tape, at)
            if at > start:
                total = np.uint64(total + hash_span(tape, start, at, name))
        hashes[index] = total & _LAST_HASH
    return hashes


@kernel
def _split(tape: Bytes, picks: Picks, tags: Hashes) -> tuple[Integers, Integers, int]:
    """The start and the length of each value. It stops at a name that is not in `tags`, and says where."""
    starts, lengths = np.empty((len(picks), len(tags)), np.int64), np.empty((len(picks), len(tags)), np.int64)
    for index in range(len(picks)):
        update = picked(tape, picks, index)
        for column in range(len(tags)):
            starts[index, column] = lengths[index, column] = 0
        starts[index, 0], lengths[index, 0] = key_at(tape, update)
        at, length, _ = extras_at(tape, update)
        end = at + length
        while at < end:
            (name, start, after), column = _field_at(tape, at), 0
            for place in range(1, len(tags)):
                column += place * int(tags[place] == name)
            if not column:
                return starts, lengths, at
            starts[index, column], lengths[index, column], at = start, after - start, after
    return starts, lengths, 0


@kernel
def _rows_of(tape: Bytes, picks: Picks, width: int) -> tuple[Hashes, Floats, Integers]:
    hashes, sums = np.empty(len(picks), np.uint64), np.zeros((len(picks), width))
    times = np.empty((len(picks), 2), np.int64)
    for index in range(len(picks)):
        at = picked(tape, picks, index)
        hashes[index], time, (delta, p) = hash_at(tape, at), time_at(tape, at), weight_at(tape, at)
        times[index, NEGATED_FIRST_TIME], times[index, LAST_TIME] = -time, time
        add_update(sums, np.uint64(index), delta, p)
    return hashes, sums, times


@kernel
def _taken(lengths: Integers, text: Bytes, places: Integers) -> tuple[Integers, Bytes]:
    starts, width = np.zeros(len(lengths) + 1, np.int64), lengths.shape[1]
    for row in range(len(lengths)):
        size = 0
        for column in range(width):
            size += lengths[row, column]
        starts[row + 1] = starts[row] + size
    chosen, spans = np.empty((len(places), width), np.int64), np.empty((2, len(places)), np.int64)
    for place, row in enumerate(places):
        spans[0, place], spans[1, place] = starts[row], starts[row + 1] - starts[row]
        for column in range(width):
            chosen[place, column] = lengths[row, column]
    return chosen, packed_texts(text, spans[0], spans[1])[1]
