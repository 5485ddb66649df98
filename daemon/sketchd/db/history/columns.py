"""Updates and steps as the columns of their files, and back.

A step has a list in each column for each of its tables. Their times are rounded outwards to whole seconds,
which takes a quarter of the room.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from sketchd.db.history.checkpoints import is_ending
from sketchd.db.history.contents import Step
from sketchd.db.history.unsealed import LATE_TO
from sketchd.model.batch import MAX_TEXT_BYTES, RECORD, Bytes, Rows
from sketchd.model.durations import SECOND
from sketchd.native.hashing import HASH_RANGE, hash_spans
from sketchd.sketches import ams, table, weights
from sketchd.sketches.arrays import Floats, Integers
from sketchd.sketches.field_samples import FieldSamples, Pieces
from sketchd.sketches.field_table import IS_CAP, KEY, NO_RECORDS, FieldTable
from sketchd.sketches.heavy import Heavy
from sketchd.sketches.summary import Plan, Summary
from sketchd.sketches.table import LAST_TIME, NEGATED_FIRST_TIME, KeyTable
from sketchd.sketches.texts import NO_TEXTS, Texts, packed_texts
from sketchd.work.pacing import pause_point, take_bytes

Columns = dict[str, Any]
"""Each is an array, or is ragged: where each list or text starts and the last ends, and all their items."""

UPDATE_COLUMNS = ("time", "key", "delta", "p", "group", "late_to", "key_hash", "group_hash", "fields")
CHECKPOINT, LEAN, NUMERIC, DELETIONS, UNCERTAIN, GROUPED, ENDING, FIELDS = (1 << bit for bit in range(8))

_TABLES: dict[str, Callable[[Summary], KeyTable]] = {
    "keys": lambda step: step.sample,
    "totals": lambda step: step.timeline,
    "heavy": lambda step: step.heavy.table if step.heavy else table.EMPTY,
    "pairs": lambda step: step.pairs,
    "buckets": lambda step: step.buckets,
}
MORE_MAXIMA = {"pairs": 1, "buckets": 2}
FIELD_TABLES = ("records", "weighted")
"""`by_key` and `by_weight`. A file has their columns only if some step of it has fields."""


def columns_of_updates(rows: Rows) -> Columns:
    records = rows.records
    columns: Columns = {name: records[name] for name in ("time", "delta", "p")} | {
        "late_to": records[LATE_TO]
    }
    for name in ("key", "group", "fields"):
        starts, lengths = (records[f"{name}_{part}"].astype(np.int64) for part in ("start", "length"))
        offsets, text = packed_texts(rows.text, starts, lengths)
        columns[name] = offsets.astype(np.int64), text
    for name, field in (("key", "hash"), ("group", "group_hash")):  # Only a text so long may have been cut.
        columns[f"{name}_hash"] = records[field] * (records[f"{name}_length"] == MAX_TEXT_BYTES)
    return {name: columns[name] for name in UPDATE_COLUMNS}


def updates_of(columns: Columns, seed: int) -> Rows:
    records = np.zeros(len(columns["time"]), RECORD)
    for name in ("time", "delta", "p"):
        records[name] = columns[name]
    records[LATE_TO], text, base = (
        columns["late_to"],
        np.concatenate([columns["key"][1], columns["group"][1], columns["fields"][1]]),
        0,
    )
    for name, field in (("key", "hash"), ("group", "group_hash")):
        offsets = columns[name][0] + base
        records[f"{name}_start"], records[f"{name}_length"] = offsets[:-1], (lengths := np.diff(offsets))
        if offsets[-1] > base:
            hashes = hash_spans(text, offsets[:-1], offsets[1:], np.uint64(seed))
            records[field] = np.where(lengths == MAX_TEXT_BYTES, columns[f"{name}_hash"], hashes)
        base = offsets[-1]
    if len(text) > base:
        offsets = columns["fields"][0] + base
        records["fields_start"], records["fields_length"] = offsets[:-1], np.diff(offsets)
    return Rows(records, text)


def columns_of_steps(steps: Sequence[Step]) -> Columns:
    summaries = [step.summary for step in steps]
    first, last, late_to, k, flags = np.array([outline_of(step) for step in steps], np.int64).T
    columns: Columns = {"first": first, "last": last, "late_to": late_to, "k": k, "flags": flags}
    columns["count"] = np.array([weights.expected(weights.net(one.totals[None]))[0] for one in summaries])
    columns["floor"] = np.array([one.heavy.floor if one.heavy else 0.0 for one in summaries])
    for name, table_of in _TABLES.items():
        columns |= _columns_of_tables(name, [table_of(one) for one in summaries], first // SECOND)
    columns["heavy_spared"] = _lists([one.heavy.spared if one.heavy else () for one in summaries], np.float64)
    columns["ams"] = _lists([() if one.ams is None else np.ravel(one.ams) for one in summaries], np.float64)
    if any(one.fields for one in summaries):
        columns |= _columns_of_fields([one.with_fields_merged().fields for one in summaries], first // SECOND)
    return columns | _columns_of_texts(summaries)


def outline_of(step: Step) -> tuple[int, int, int, int, int]:
    """Its `first`, `last`, `late_to`, `k` and `flags`."""
    summary, plan = step.summary, step.summary.plan
    flags = (
        CHECKPOINT * plan.whole | LEAN * plan.lean | NUMERIC * plan.numeric | GROUPED * bool(summary.pairs)
    )
    flags |= DELETIONS * summary.has_deletions | UNCERTAIN * (
        summary.timeline.sums.shape[1] > weights.WITH_DELETIONS
    )
    flags |= ENDING * is_ending(summary) | FIELDS * bool(summary.fields)
    return summary.first, summary.last, step.late_to, plan.k, flags


class StepColumns:
    """Some steps of a file. Each column is read when it is first needed."""

    def __init__(self, read: Callable[[Sequence[str]], Columns], seed: int) -> None:
        self._read, self._seed, self._columns, self.bytes = read, seed, Columns(), 0
        *outlines, self.counts = self._get("first", "last", "late_to", "k", "flags", "count")
        self.outlines: Integers = np.column_stack(outlines)
        """A row for each step, as `outline_of` gives it."""

    def plan(self, row: int) -> Plan:
        *_, k, flags = self.outlines[row].tolist()
        whole, lean, numeric = (bool(flags & flag) for flag in (CHECKPOINT, LEAN, NUMERIC))
        return Plan(k=k, whole=whole, lean=lean, numeric=numeric, levels=False, step=True)

    def table(self, name: str, row: int, *, timed: bool = True) -> KeyTable:
        (hashes, sums, thresholds) = self._get(f"{name}_hash", f"{name}_sums", f"{name}_threshold")
        hashes, threshold = _item(hashes, row), int(thresholds[row])
        if not len(hashes):
            return KeyTable(hashes, table.EMPTY.sums, table.EMPTY.maxima, threshold)
        maxima = self._maxima(name, row, len(hashes)) if timed else np.empty((len(hashes), 0), np.int64)
        return KeyTable(hashes, _item(sums, row).reshape(len(hashes), -1), maxima, threshold)

    def heavy(self, row: int, *, timed: bool = True) -> Heavy | None:
        """None while the sample has every key."""
        if not self._has_overflowed(row):
            return None
        spared, floors = self._get("heavy_spared", "floor")
        return Heavy(self.table("heavy", row, timed=timed), _item(spared, row), float(floors[row]))

    def ams(self, row: int) -> Floats | None:
        return _item(self._get("ams")[0], row).reshape(ams.ROWS, -1) if self._has_overflowed(row) else None

    def texts(self, row: int) -> tuple[Texts, ...]:
        pieces = []
        for hashes, (lists, (offsets, text)) in (
            self._get("keys_hash", "keys_text"),
            self._get("others_hash", "others_text"),
        ):
            own = offsets[lists[row] : lists[row + 1] + 1]
            known = np.flatnonzero(np.diff(own))
            ends = (np.append(own[known], own[-1]) - own[0]).astype(np.uint32)
            pieces.append(Texts(_item(hashes, row)[known], ends, text[own[0] : own[-1]]))
        return tuple(piece for piece in pieces if len(piece))

    def fields(self, row: int) -> Pieces:
        if not self.outlines[row, -1] & FIELDS:
            return ()
        by_key, by_weight = (self._field_table(name, row) for name in FIELD_TABLES)
        by_key, (caps, units) = by_key.identified(), self._get("records_capped", "unit")
        by_key.rows.maxima[:, IS_CAP] = _item(caps, row)
        return (
            FieldSamples(by_key) if units[row] < 0 else FieldSamples(by_key, by_weight, float(units[row])),
        )

    def summary(self, row: int) -> Summary:
        first, last, *_, flags = self.outlines[row].tolist()
        return Summary(
            plan=self.plan(row),
            first=first,
            last=last,
            has_deletions=bool(flags & DELETIONS),
            sample=self.table("keys", row),
            timeline=self.table("totals", row),
            heavy=self.heavy(row),
            ams=self.ams(row),
            pairs=self.table("pairs", row),
            buckets=self.table("buckets", row),
            texts=self.texts(row),
            fields=self.fields(row),
        )

    def _field_table(self, name: str, row: int) -> FieldTable:
        rows, (names, texts) = self.table(name, row), self._get(f"{name}_names", f"{name}_text")
        if not len(rows):
            return replace(NO_RECORDS, rows=rows)
        offsets, text = texts[1][0][texts[0][row] : texts[0][row + 1] + 1], texts[1][1]
        starts, lengths = offsets[:-1].reshape(-1, len(rows)).copy(), np.diff(offsets).reshape(-1, len(rows))
        spelled = np.maximum.accumulate(np.arange(len(rows)) * ((lengths[0] > 0) | (rows.hashes > 0)))
        starts[0], lengths[0] = starts[0, spelled], lengths[0, spelled]
        hashes = hash_spans(text, starts[0], starts[0] + lengths[0], np.uint64(self._seed))
        hashes, starts, lengths = (
            np.where(rows.hashes, rows.hashes, hashes),
            starts.T.ravel(),
            lengths.T.ravel(),
        )
        by_rows = lengths.reshape(len(rows), -1), packed_texts(text, starts, lengths)[1]
        return FieldTable(replace(rows, hashes=hashes), (KEY, *names_in(names, row)), *by_rows)

    def _has_overflowed(self, row: int) -> bool:
        return bool(self._get("keys_threshold")[0][row] < HASH_RANGE and not self.outlines[row, -1] & LEAN)

    def _maxima(self, name: str, row: int, size: int) -> Integers:
        first, lasted = (
            _item(one, row).astype(np.int64) for one in self._get(f"{name}_first", f"{name}_lasted")
        )
        if not len(first):
            return np.empty((size, 0), np.int64)
        first += self.outlines[row, 0] // SECOND
        more = _item(self._get(f"{name}_more")[0], row).reshape(size, -1) if name in MORE_MAXIMA else None
        times = [-first * SECOND, (first + lasted + 1) * SECOND - 1]
        return np.column_stack(times if more is None else [*times, more])

    def _get(self, *names: str) -> list[Any]:
        if lacking := [name for name in names if name not in self._columns]:
            pause_point()
            read = self._read(lacking)
            self.bytes += (size := _bytes_of(tuple(read.values())))
            self._columns.update(read)
            take_bytes(size)
        return [self._columns[name] for name in names]


def names_in(column: Any, row: int) -> list[str]:
    lists, (offsets, text) = column
    return [
        text[start:end].tobytes().decode()
        for start, end in pairwise(offsets[lists[row] : lists[row + 1] + 1])
    ]


def _item(column: Any, row: int) -> NDArray[Any]:
    offsets, items = column
    found: NDArray[Any] = items[offsets[row] : offsets[row + 1]]
    return found


def _bytes_of(column: Any) -> int:
    return sum(map(_bytes_of, column)) if isinstance(column, tuple) else int(column.nbytes)


def _lists(lists: Sequence[Any], dtype: type) -> tuple[Integers, NDArray[Any]]:
    items: NDArray[Any] = np.concatenate(
        [np.zeros(0, dtype), *(one for one in lists if len(one))], dtype=dtype
    )
    return offsets_of([len(one) for one in lists]), items


def offsets_of(lengths: Any) -> Integers:
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def _columns_of_tables(name: str, tables: list[KeyTable], seconds: Integers) -> Columns:
    maxima = [one.maxima if len(one) and one.held_maxima.shape[1] else table.EMPTY.maxima for one in tables]
    offsets, negated_first = _lists([one[:, NEGATED_FIRST_TIME] for one in maxima], np.int64)
    first, last = (
        -negated_first // SECOND,
        _lists([one[:, LAST_TIME] for one in maxima], np.int64)[1] // SECOND,
    )
    columns = {
        f"{name}_threshold": np.array([one.threshold for one in tables], np.int64),
        f"{name}_hash": _lists([one.hashes for one in tables], np.uint64),
        f"{name}_sums": _lists([one.sums.ravel() for one in tables], np.float64),
        f"{name}_first": (offsets, first - seconds.repeat(np.diff(offsets))),
        f"{name}_lasted": (offsets, last - first),
    }
    if name in MORE_MAXIMA:
        columns[f"{name}_more"] = _lists(
            [one[:, 2 : 2 + MORE_MAXIMA[name]].ravel() for one in maxima], np.int64
        )
    return columns


def _columns_of_texts(steps: list[Summary]) -> Columns:
    """Those of sampled keys are in line with the sample, and empty where they are not known."""
    keys, others, lengths = [], [], []
    for step in steps:
        named = step.named_hashes() if step.texts else NO_TEXTS.hashes
        sampled = table.locate(step.sample.hashes, named) >= 0
        keys.append(Texts.gather(step.texts, named[sampled]) if step.texts else NO_TEXTS)
        others.append(Texts.gather(step.texts, named[~sampled]) if step.texts else NO_TEXTS)
        lengths.append(np.zeros(len(step.sample), np.int64))
        lengths[-1][table.locate(step.sample.hashes, keys[-1].hashes)] = np.diff(keys[-1].offsets)

    return {
        "keys_text": _lists_of_texts(lengths, [one.text for one in keys]),
        "others_hash": _lists([one.hashes for one in others], np.uint64),
        "others_text": _lists_of_texts(
            [np.diff(one.offsets) for one in others], [one.text for one in others]
        ),
    }


def _columns_of_fields(merged: list[Pieces], seconds: Integers) -> Columns:
    """Texts go field by field, since they compress better beside their like.

    A hash is 0 where the key's text gives it back. If that is empty too, the key is that of the row before.
    """
    samples = [pieces[0] if pieces else FieldSamples(NO_RECORDS) for pieces in merged]
    by_key, by_weight = [one.by_key for one in samples], [one.by_weight or NO_RECORDS for one in samples]
    by_weight = [one.take(np.argsort(one.rows.maxima[:, LAST_TIME], kind="stable")) for one in by_weight]
    columns: Columns = {
        "records_capped": _lists([one.rows.maxima[:, IS_CAP] for one in by_key], np.int64),
        "unit": np.array([-1.0 if one.by_weight is None else one.unit for one in samples]),
    }
    for name, tables in zip(FIELD_TABLES, (by_key, by_weight), strict=True):
        rows, lengths, texts = [], [], []
        for one in tables:
            sizes = one.lengths.copy()
            starts = (sizes.cumsum().reshape(sizes.shape) - sizes).T.ravel()
            is_spelled, hashes = sizes[:, 0] % MAX_TEXT_BYTES > 0, one.rows.hashes
            repeats = np.flatnonzero((hashes[1:] == hashes[:-1]) & is_spelled[1:] & is_spelled[:-1]) + 1
            sizes[repeats, 0] = 0
            rows.append(replace(one.rows, hashes=hashes * ~is_spelled))
            lengths.append(sizes.T.ravel())
            texts.append(packed_texts(one.text, starts, lengths[-1])[1])
        names = [[field.encode() for field in one.names[1:]] for one in tables]
        columns |= _columns_of_tables(name, rows, seconds)
        columns[f"{name}_text"] = _lists_of_texts(lengths, texts)
        columns[f"{name}_names"] = _lists_of_texts(
            [list(map(len, one)) for one in names], [np.frombuffer(b"".join(one), np.uint8) for one in names]
        )
    return columns


def _lists_of_texts(lengths: Sequence[Any], texts: Sequence[Bytes]) -> Any:
    lists, flat = _lists(lengths, np.int64)
    return lists, (offsets_of(flat), _lists(texts, np.uint8)[1])
