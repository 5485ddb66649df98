"""Python lists and numpy arrays to batches, for the engine as a library."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sketchd.formats.column_text import Keys, Offsets, Spelled, spell_column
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
from sketchd.model.durations import SECOND
from sketchd.model.messages import Reject, SketchdError
from sketchd.native.hashing import hash_spans
from sketchd.native.jit import borrowing_kernel

_SLICE = 8192  # Small enough that a slice's records stay in the processor's cache.


def decode_columns(
    table: SeriesTable,
    seed: int,
    keys: Keys,
    deltas: ArrayLike | None,
    p: ArrayLike | None,
    t: ArrayLike | None,
    groups: Keys | None,
) -> Iterator[Decoded]:
    """Updates of the table's one series. A number in place of a column is for every key."""
    if isinstance(keys, str | bytes) or (isinstance(keys, np.ndarray) and keys.ndim != 1):
        raise SketchdError("bad_argument", "`keys` must be a list or a flat array")
    if isinstance(groups, str | bytes):
        groups = [groups] * len(keys)
    if groups is not None and len(groups) != len(keys):
        raise SketchdError("bad_argument", f"there are {len(keys)} keys, but {len(groups)} groups")
    numbers = {
        name: _numbers(name, given, len(keys))
        for name, given in (("deltas", deltas), ("p", p), ("t", t))
        if given is not None
    }
    for start in range(0, len(keys), _SLICE):
        part = slice(start, start + _SLICE)
        text, starts, ends = spell_column(keys[part])
        records, hashes = np.empty(len(starts), RECORD), hash_spans(text, starts, ends, np.uint64(seed))
        empty_keys = _fill_keys(records, hashes, starts, ends, start + 1)
        if groups is not None:
            text = _fill_groups(records, text, spell_column(groups[part]), seed)
        faults = _fill_numbers(records, {name: column[part] for name, column in numbers.items()})
        if empty_keys:
            faults.insert(0, (records["key_length"] == 0, "empty_key", "the key is empty"))
        records, rejects = _without_faults(records, faults) if faults else (records, Rejects())
        yield Decoded(Batch(table, records, text), rejects)


def _numbers(name: str, given: ArrayLike, count: int) -> NDArray[np.float64]:
    try:
        return np.broadcast_to(np.asarray(given, np.float64), count)
    except (TypeError, ValueError, OverflowError):
        raise SketchdError(
            "bad_argument", f"`{name}` must be a number, or one for each of the {count} keys"
        ) from None


def _fill_numbers(records: Records, columns: dict[str, NDArray[np.float64]]) -> list[tuple[Any, str, str]]:
    """Returns which rows are at fault, with the code and the reason."""
    faults = []
    if (deltas := columns.get("deltas")) is not None:
        good = (np.abs(deltas) <= MAX_DELTA) & (deltas == np.rint(deltas))
        records["delta"] = np.where(good, deltas, 0)
        faults.append((~good, "bad_delta", "the delta must be a whole number, at most 2^40 in size"))
    if (chances := columns.get("p")) is not None:
        records["p"] = chances
        faults.append(
            (~((chances > 0) & (chances <= 1)), "bad_probability", "p must be above 0 and at most 1")
        )
    if (times := columns.get("t")) is not None:
        good = (times >= 0) & (times < MAX_SECONDS)
        records["time"] = np.rint(np.where(good, times, 0) * SECOND)
        faults.append((~good, "bad_time", "t must be Unix seconds, from 0 to below 10^11"))
    return faults


def _without_faults(records: Records, faults: list[tuple[Any, str, str]]) -> tuple[Records, Rejects]:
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
        record["key_start"], record["key_length"] = start, min(length, MAX_TEXT_BYTES)
        empty += int(length == 0)
    return empty


def _fill_groups(records: Records, text: Bytes, groups: Spelled, seed: int) -> Bytes:
    """Returns the text, with that of the groups after it."""
    records["group_hash"] = hash_spans(*groups, np.uint64(seed))
    records["group_start"] = groups.starts + len(text)
    records["group_length"] = np.minimum(groups.ends - groups.starts, MAX_TEXT_BYTES)
    return np.concatenate([text, groups.text])
