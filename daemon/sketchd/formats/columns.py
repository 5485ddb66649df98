"""Columns to batches, for the engine as a library."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchd.formats.column_text import Offsets, Spelled, spell_column
from sketchd.formats.fields import put_name, put_value
from sketchd.model.batch import (
    MAX_DELTA,
    MAX_SECONDS,
    MAX_TEXT_BYTES,
    NO_TIME,
    RECORD,
    Batch,
    Bytes,
    Decoded,
    Records,
    Rejects,
    SeriesTable,
)
from sketchd.model.columns import Columns, Fields, Figures, field_names, in_slices
from sketchd.model.durations import SECOND
from sketchd.model.fields import MAX_VALUE_BYTES
from sketchd.model.messages import Reject
from sketchd.native.copying import WORD_PAIR
from sketchd.native.hashing import hash_spans
from sketchd.native.jit import borrowing_kernel

_SLICE = 8192  # Small enough that a slice's records stay in the processor's cache.


def decode_columns(
    table: SeriesTable,
    seed: int,
    keys: object,
    deltas: object,
    p: object,
    t: object,
    groups: object,
    fields: Fields | None = None,
) -> Iterator[Decoded]:
    """Updates of the table's one series."""
    names = field_names(fields)
    parts = in_slices(_SLICE, keys, _broadcast(deltas), _broadcast(p), _broadcast(t), groups, fields)
    for number, part in enumerate(parts):
        spelled = {
            name: spell_column([each] if isinstance(each, str | bytes) else each)
            for name, each in zip(names, part.fields, strict=True)
        }
        spelled_groups = None if part.groups is None else spell_column(part.groups)
        records, text, empty_keys = records_of(
            spell_column(part.keys), spelled_groups, spelled, seed, number * _SLICE + 1
        )
        faults = _fill_numbers(records, part)
        if empty_keys:
            faults.insert(0, (records["key_length"] == 0, "empty_key", "the key is empty"))
        records, rejects = without_faults(records, faults)
        yield Decoded(Batch(table, records, text, names), rejects)


def records_of(
    keys: Spelled, groups: Spelled | None, fields: Mapping[str, Spelled], seed: int, first_line: int
) -> tuple[Records, Bytes, int]:
    """Plain insertions into series 0, their text, and how many keys are empty."""
    records, text = np.empty(len(keys.starts), RECORD), keys.text
    empty_keys = _fill_keys(records, hash_spans(*keys, np.uint64(seed)), keys.starts, keys.ends, first_line)
    if groups is not None:
        text = _fill_groups(records, text, groups, seed)
    return records, _fill_fields(records, text, fields) if fields else text, empty_keys


def _broadcast(numbers: Any) -> object:
    """As in numpy, a list or an array of one number is for every key."""
    is_lone = len(numbers) == 1 if isinstance(numbers, list | tuple) else getattr(numbers, "shape", 0) == (1,)
    return number if is_lone and np.isscalar(number := next(iter(numbers))) else numbers


def _fill_numbers(records: Records, part: Columns) -> list[tuple[Any, str, str]]:
    """Returns which rows are at fault, with the code and the reason."""
    faults = []
    if part.deltas is not None:
        deltas, _ = _floats(part.deltas, 1)
        good = (np.abs(deltas) <= MAX_DELTA) & (deltas == np.rint(deltas))
        records["delta"] = np.where(good, deltas, 0)
        faults.append((~good, "bad_delta", "the delta must be a whole number, at most 2^40 in size"))
    if part.p is not None:
        records["p"] = chances = _floats(part.p, 1)[0]
        faults.append(
            (~((chances > 0) & (chances <= 1)), "bad_probability", "p must be above 0 and at most 1")
        )
    if part.t is not None:
        times, unset = _floats(part.t, 0)
        good = (times >= 0) & (times < MAX_SECONDS)
        records["time"] = np.rint(np.where(good, times, 0) * SECOND)
        records["time"][unset] = NO_TIME
        faults.append((~good, "bad_time", "t must be Unix seconds, from 0 to below 10^11"))
    return faults


def _floats(figures: "Figures | float", default: float) -> tuple[NDArray[np.float64], list[int]]:
    """With the rows that got the default."""
    floats, unset = np.asarray(figures, np.float64), []
    if isinstance(figures, list):
        unset = [row for row in np.isnan(floats).nonzero()[0].tolist() if figures[row] is None]
        floats[unset] = default
    return floats, unset


def without_faults(records: Records, faults: list[tuple[Any, str, str]]) -> tuple[Records, Rejects]:
    rejects, bad = Rejects(), np.zeros(len(records), np.bool_)
    for at_fault, code, reason in faults:
        for line in records["line"][at_fault & ~bad].tolist():
            rejects.add(Reject(line=line, code=code, reason=reason))
        bad |= at_fault
    return (records[~bad] if rejects.counts else records), rejects


@borrowing_kernel
def _fill_keys(
    records: Records, hashes: NDArray[np.uint64], starts: Offsets, ends: Offsets, first_line: int
) -> int:
    """Returns how many keys are empty."""
    empty = 0
    for row in range(len(records)):
        record, start, length = records[row], starts[row], ends[row] - starts[row]
        record["hash"], record["line"] = hashes[row], first_line + row
        record["delta"], record["time"], record["p"] = 1, NO_TIME, 1.0
        record["group_hash"] = record["group_start"] = record["group_length"] = record["series"] = 0
        record["fields_start"] = record["fields_length"] = 0
        record["key_start"], record["key_length"] = start, min(length, MAX_TEXT_BYTES)
        empty += int(length == 0)
    return empty


def _fill_groups(records: Records, text: Bytes, groups: Spelled, seed: int) -> Bytes:
    """Returns the text, with that of the groups after it."""
    records["group_hash"] = hash_spans(*groups, np.uint64(seed))
    records["group_start"] = groups.starts + len(text)
    records["group_length"] = np.minimum(groups.ends - groups.starts, MAX_TEXT_BYTES)
    return np.concatenate([text, groups.text])


def _fill_fields(records: Records, text: Bytes, fields: Mapping[str, Spelled]) -> Bytes:
    """Returns the text, with the fields after it."""
    names = list(fields)
    spelled = [spell_column([*names]), *fields.values()]
    spans, offset = np.empty((len(names), 2, len(records)), np.int64), len(spelled[0].text)
    for (starts, ends), column in zip(spans, spelled[1:], strict=True):
        starts[:], ends[:] = column.starts + offset, column.ends + offset
        offset += len(column.text)
    values = int(np.minimum(spans[:, 1] - spans[:, 0], MAX_VALUE_BYTES).sum())
    name_bytes = len(records) * (2 * len(names) + int(spelled[0].ends[-1]))
    longer = np.empty(len(text) + name_bytes + values + WORD_PAIR, np.uint8)
    longer[: len(text)] = text
    source = np.concatenate([column.text for column in spelled])
    _put_fields(records, source, spelled[0].starts, spelled[0].ends, spans, longer, len(text))
    return longer


@borrowing_kernel
def _put_fields(
    records: Records,
    source: Bytes,
    name_starts: Offsets,
    name_ends: Offsets,
    spans: Offsets,
    text: Bytes,
    at: int,
) -> None:
    for row in range(len(records)):
        first = at
        for field in range(len(spans)):
            value_at = put_name(source, name_starts[field], name_ends[field], text, at)
            at = put_value(source, spans[field, 0, row], spans[field, 1, row], text, at, value_at)
        records[row]["fields_start"], records[row]["fields_length"] = first, at - first
