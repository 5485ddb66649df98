"""What must hold of the columns of a file, since kernels check no bounds.

Checksums show that a file is as it was written, but a backup can bring one that something else wrote. Columns
are read as they are needed, so each rule runs once all of its columns are there.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np

from sketchd.db.history import columns
from sketchd.db.history.checkpoints import ending
from sketchd.db.history.columns import CHECKPOINT, FIELDS, LEAN, Columns
from sketchd.db.history.contents import Name, Step, labels_in
from sketchd.db.history.index import Kind
from sketchd.db.panes.recent import NO_ROWS
from sketchd.db.settings import MAX_K, MIN_K
from sketchd.model.batch import MAX_DELTA, MAX_SECONDS, MAX_TEXT_BYTES
from sketchd.model.durations import SECOND
from sketchd.model.fields import check_field_names
from sketchd.native.hashing import HASH_RANGE
from sketchd.sketches import ams
from sketchd.sketches.field_samples import FieldSamples
from sketchd.sketches.field_table import NO_RECORDS, all_well_formed
from sketchd.sketches.summary import Plan

Rule = tuple[tuple[str, ...], Callable[..., Any]]

_END_OF_TIME = MAX_SECONDS * SECOND
_LARGEST_SUM = 2.0**128
_KEY_SUMS = (1, 2, 7, 12)
_TABLES = {
    "keys": (HASH_RANGE, _KEY_SUMS),
    "totals": (MAX_SECONDS + 1, (1, 2, 16)),
    "heavy": (HASH_RANGE, _KEY_SUMS),
    "pairs": (HASH_RANGE, _KEY_SUMS),
    "buckets": (1 << 18, (6,)),
}
"""What the hashes of each are below, and how many sums a row may have."""


class DamageError(Exception):
    """A file is not as sketchd wrote it."""


class CheckedColumns:
    """Reads some rows of one row group. Raises DamageError."""

    def __init__(self, kind: Kind, read: Callable[[Sequence[str]], Columns]) -> None:
        self._kind, self._read, self._known = kind, read, Columns()

    def __call__(self, names: Sequence[str]) -> Columns:
        found = self._read(names)
        for name, column in found.items():
            if _type_of(column) != _types(self._kind)[name]:
                raise DamageError(f"its column `{name}` has another type")
        known = self._known | found
        for needed, holds in _rules(self._kind):
            is_due = not found.keys().isdisjoint(needed) and all(name in known for name in needed)
            if is_due and not np.all(holds(*(known[name] for name in needed))):
                raise DamageError(f"its column `{needed[0]}` is malformed")
        if self._kind == "steps":  # Updates are read all at once.
            self._known = known
        return found


def check_names(names: Sequence[Name]) -> None:
    if not all(one < other for one, other in pairwise(names)):
        raise DamageError("its series are out of order")
    try:
        for _, text in names:
            labels_in(text)
    except (msgspec.DecodeError, UnicodeError):
        raise DamageError("its column `labels` is malformed") from None


@functools.cache
def _types(kind: Kind) -> dict[str, object]:
    plan = Plan(k=MIN_K, whole=True, lean=False, numeric=False, levels=False)
    step = Step(0, 0, msgspec.structs.replace(ending(plan, 0), fields=(FieldSamples(NO_RECORDS),)))
    blank = columns.columns_of_updates(NO_ROWS) if kind == "updates" else columns.columns_of_steps([step])
    return {name: _type_of(column) for name, column in blank.items()}


def _type_of(column: Any) -> object:
    return [_type_of(column[1])] if isinstance(column, tuple) else column.dtype


@functools.cache
def _rules(kind: Kind) -> list[Rule]:
    return list(_update_rules() if kind == "updates" else _step_rules())


def _update_rules() -> Iterator[Rule]:
    yield _range("time", 0, _END_OF_TIME)
    yield _range("late_to", 0, 2 * _END_OF_TIME)
    yield _range("delta", -MAX_DELTA - 1, MAX_DELTA + 1)  # A StatsD counter's remainder may add one.
    yield ("p",), lambda p: (p > 0) & (p <= 1)
    yield ("key",), lambda key: _within(_lengths(key), 1, MAX_TEXT_BYTES)
    yield ("group",), lambda group: _within(_lengths(group), 0, MAX_TEXT_BYTES)
    yield ("fields",), lambda fields: all_well_formed(*fields)
    yield from (_range(name, 0, HASH_RANGE - 1) for name in ("key_hash", "group_hash"))


def _step_rules() -> Iterator[Rule]:
    yield from (_range(name, 0, 2 * _END_OF_TIME) for name in ("first", "last", "late_to"))
    yield ("last", "first"), np.greater_equal
    yield _range("k", MIN_K, MAX_K)
    yield _range("flags", 0, 2 * FIELDS - 1)
    yield from (_range(name, -_LARGEST_SUM, _LARGEST_SUM) for name in ("count", "ams", "heavy_spared"))
    yield _range("floor", 0, _LARGEST_SUM)
    for name, (below, widths) in _TABLES.items():
        yield (f"{name}_hash",), functools.partial(_ascends, below=below)
        yield (f"{name}_hash", f"{name}_threshold"), _are_below
        yield from _table_rules(name, widths)
    for name in columns.FIELD_TABLES:
        yield _range(f"{name}_hash", 0, HASH_RANGE - 1)
        yield from _table_rules(name, _KEY_SUMS)
        yield (f"{name}_names",), _are_field_names
        yield (f"{name}_text", f"{name}_names", f"{name}_hash"), _fill_their_rows
    yield _range("unit", -1, _LARGEST_SUM * 2.0**64)
    yield _range("records_capped", 0, 1)
    yield ("records_capped", "records_hash"), _pair_up
    yield ("heavy_spared", "heavy_hash"), _pair_up
    yield ("ams", "k", "flags", "keys_threshold"), _fits_k
    yield ("others_hash",), functools.partial(_ascends, below=HASH_RANGE)
    for name in ("keys", "others", *columns.FIELD_TABLES):
        yield (f"{name}_text",), lambda texts: _within(_lengths(texts[1]), 0, MAX_TEXT_BYTES)
    for name in ("keys", "others"):
        yield (f"{name}_text", f"{name}_hash"), _pair_up


def _table_rules(name: str, widths: tuple[int, ...]) -> Iterator[Rule]:
    def has_times(times: Any, hashes: Any, flags: Any) -> Any:
        may_lack = (flags & CHECKPOINT > 0) & (name in ("keys", "heavy"))
        return _pair_up(times, hashes) | (may_lack & (_lengths(times) == 0))

    yield _range(f"{name}_threshold", 1, HASH_RANGE)
    yield (f"{name}_sums", f"{name}_hash"), functools.partial(_pair_up, widths=widths)
    if name != "buckets":  # Squares of values may be of any size.
        yield _range(f"{name}_sums", -_LARGEST_SUM, _LARGEST_SUM)
    yield _range(f"{name}_first", -2 * MAX_SECONDS, MAX_SECONDS)
    yield _range(f"{name}_lasted", 0, MAX_SECONDS)
    yield (f"{name}_first", f"{name}_hash", "flags"), has_times
    yield (f"{name}_lasted", f"{name}_first"), _pair_up
    if name in columns.MORE_MAXIMA:
        yield (
            (f"{name}_more", f"{name}_hash"),
            functools.partial(_pair_up, widths=(columns.MORE_MAXIMA[name],)),
        )


def _range(name: str, least: float, most: float) -> Rule:
    return (name,), lambda column: _within(column[1] if isinstance(column, tuple) else column, least, most)


def _within(values: Any, least: float, most: float) -> bool:
    """Not so of a NaN."""
    return not len(values) or bool(least <= values.min().item() and values.max().item() <= most)


def _lengths(column: Any) -> Any:
    return np.diff(column[0])


def _pair_up(column: Any, other: Any, widths: tuple[int, ...] = (1,)) -> Any:
    """Whether each list of the one has so many items for each of the other's."""
    return (_lengths(column)[:, None] == _lengths(other)[:, None] * widths).any(axis=1)


def _ascends(column: Any, below: int) -> bool:
    offsets, hashes = column
    descents = np.flatnonzero(hashes[1:] <= hashes[:-1]) + 1
    return bool((offsets[offsets.searchsorted(descents)] == descents).all()) and _within(hashes, 0, below - 1)


def _are_below(column: Any, thresholds: Any) -> Any:
    (offsets, hashes), has_any = column, _lengths(column) > 0
    return hashes[offsets[1:][has_any] - 1].astype(np.int64) < thresholds[has_any]


def _are_field_names(column: Any) -> bool:
    try:
        for names in {tuple(columns.names_in(column, row)) for row in range(len(column[0]) - 1)}:
            check_field_names(names)
            if list(names) != sorted(names):
                return False
    except ValueError:
        return False
    return True


def _fill_their_rows(texts: Any, names: Any, hashes: Any) -> Any:
    return _lengths(texts) == (_lengths(names) + 1) * _lengths(hashes)


def _fits_k(sketches: Any, k: Any, flags: Any, thresholds: Any) -> Any:
    has_one = (thresholds < HASH_RANGE) & (flags & LEAN == 0)
    return _lengths(sketches)[has_one] == [ams.ROWS * ams.width_for(one) for one in k[has_one].tolist()]
