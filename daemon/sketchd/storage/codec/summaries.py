"""Summaries and their sketches, to and from their stored form."""

from typing import NamedTuple

import numpy as np

from sketchd.model.batch import MAX_SECONDS, MAX_TEXT_BYTES
from sketchd.model.fields import MAX_FIELDS
from sketchd.native.hashing import HASH_RANGE
from sketchd.native.jit import kernel
from sketchd.sketches import ams, table
from sketchd.sketches.arrays import Floats, Hashes, Integers
from sketchd.sketches.cells import CELL_WORDS, KEY_WORDS, Cells, text_words_for
from sketchd.sketches.field_samples import FieldSamples
from sketchd.sketches.field_table import FieldTable
from sketchd.sketches.heavy import Heavy
from sketchd.sketches.levels import Levels
from sketchd.sketches.modular import PRIME
from sketchd.sketches.narrow import Narrow
from sketchd.sketches.summary import Plan, Summary
from sketchd.sketches.table import LAST_TIME, NEGATED_FIRST_TIME, KeyTable
from sketchd.sketches.texts import NO_TEXTS, Offsets, Texts
from sketchd.sketches.weights import ALL_CUMULANTS
from sketchd.storage.codec import schema
from sketchd.storage.codec.arrays import load_array, store_array
from sketchd.storage.codec.frames import CorruptError, require
from sketchd.storage.codec.schema import END_OF_TIME

_LARGEST_SUM = 2.0**128  # Far past any real count, and its sixth power is still finite.
_LEVEL_WIDTHS = frozenset(11 << shift for shift in range(7, 18))
_MOST_LEVELS = 48
_NO_SPAN = (1 << 62, -1)


class _Columns(NamedTuple):
    """What one kind of table looks like."""

    name: str
    sums: tuple[int, ...]
    maxima: tuple[int, ...]
    hashes_below: int = HASH_RANGE
    timed: bool = True
    """Whether its maxima, if it has any, start with the two times."""
    counts: bool = True
    """Whether its sums are all bounded."""
    ascends: bool = True


_KEY_SUMS = (1, 2, 7, 12)
_PANE_KEYS = _Columns("keys", _KEY_SUMS, (2,))
_WHOLE_KEYS = _Columns("keys", _KEY_SUMS, (0, 2))
_TIMELINE = _Columns("totals", (1, 2, 16), (2,), hashes_below=MAX_SECONDS + 1)
_PAIRS = _Columns("pairs", _KEY_SUMS, (3,))
_BY_KEY = _Columns("records", _KEY_SUMS, (4,), ascends=False)
_BY_WEIGHT = _Columns("records", _KEY_SUMS, (2,), ascends=False)
_BUCKETS = _Columns("buckets", (6,), (4,), hashes_below=1 << 18, counts=False)


def store_summary(summary: Summary) -> schema.Summary:
    """Refers to the summary's arrays until it is encoded."""
    plan = summary.plan
    return schema.Summary(
        k=plan.k,
        whole=plan.whole,
        lean=plan.lean,
        numeric=plan.numeric,
        deletion_proof=plan.levels,
        key_bytes=plan.key_bytes,
        span=store_span(summary.first, summary.last),
        has_deletions=bool(summary.has_deletions),
        sample=_store_table(summary.sample),
        timeline=_store_table(summary.timeline),
        heavy=None if summary.heavy is None else _store_heavy(summary.heavy),
        ams=None if summary.ams is None else _floats(summary.ams),
        pairs=_store_table(summary.pairs),
        buckets=_store_table(summary.buckets),
        levels=tuple(map(store_levels, summary.levels)),
        texts=tuple(map(_store_texts, summary.texts)),
        fields=tuple(map(_store_fields, summary.fields)),
    )


def load_summary(stored: schema.Summary) -> Summary:
    plan = Plan(
        k=stored.k,
        whole=stored.whole,
        lean=stored.lean,
        numeric=stored.numeric,
        levels=stored.deletion_proof,
        key_bytes=stored.key_bytes,
    )
    keys = _WHOLE_KEYS if plan.whole else _PANE_KEYS
    first, last = load_span(stored.span)
    sample = _load_table(stored.sample, keys)
    summary = Summary(
        plan=plan,
        first=first,
        last=last,
        has_deletions=stored.has_deletions,
        sample=sample,
        timeline=_load_table(stored.timeline, _TIMELINE),
        heavy=None if stored.heavy is None else _load_heavy(stored.heavy, keys),
        ams=None if stored.ams is None else _load_ams(stored.ams, plan.k),
        pairs=_load_table(stored.pairs, _PAIRS),
        buckets=_load_table(stored.buckets, _BUCKETS),
        levels=tuple(load_levels(one, text_words_for(plan.key_bytes)) for one in stored.levels),
        texts=tuple(_load_texts(piece, sample.hashes) for piece in stored.texts),
        fields=tuple(map(_load_fields, stored.fields)),
    )
    overflowed = not (summary.sample.complete or plan.lean)
    require(stored.span or (plan.whole and not stored.sample), "a summary has no times")
    require(len(summary.sample) <= plan.k, "a sample has more than k keys")
    require(len(summary.levels) <= 2 * plan.levels, "a summary has too many sets of levels")
    require(
        overflowed == (stored.heavy is not None) == (stored.ams is not None),
        "heavy keys and an AMS sketch belong with a full sample, and only there",
    )
    return summary.packed()


def store_levels(levels: Levels) -> schema.Levels:
    cells, text_cells = (store_array(one[levels.stale :], "u64") for one in (levels.cells, levels.text_cells))
    return schema.Levels(
        cells, _store_table(levels.sparse), levels.stale, text_cells if levels.text_words else None
    )


def load_levels(stored: schema.Levels, text_words: int) -> Levels:
    cells = load_array(stored.cells, "u64", 3)
    known, width, words = cells.shape
    depth = stored.stale + known
    require(depth <= _MOST_LEVELS and width in _LEVEL_WIDTHS and words == CELL_WORDS, "levels are misshapen")
    text_cells = load_array(stored.text_cells, "u64", 3) if stored.text_cells else cells[:, :, :0].copy()
    require(text_cells.shape == (known, width, text_words), "the text cells of the levels are misshapen")
    largest = max(cells.max(initial=0), text_cells.max(initial=0))
    require(largest <= PRIME + np.uint64(7), "a cell of the levels is out of range")
    listed = _Columns("listed keys", (1,), (KEY_WORDS + text_words,), HASH_RANGE >> depth, timed=False)
    sparse = _load_table(stored.sparse, listed)
    return Levels(_padded(cells, stored.stale), _padded(text_cells, stored.stale), sparse, stored.stale)


def store_span(first: int, last: int) -> tuple[int, int] | None:
    return None if last < 0 else (int(first), int(last))


def load_span(span: tuple[int, int] | None) -> tuple[int, int]:
    require(span is None or span[0] <= span[1], "a span of time ends before it starts")
    return span or _NO_SPAN


def warm_up() -> None:
    _load_texts(_store_texts(NO_TEXTS), NO_TEXTS.hashes)
    _is_sound(table.EMPTY.hashes, 1, table.EMPTY.sums, True, table.EMPTY.maxima, True)
    _is_bounded(np.zeros(0))


def _floats(array: Floats | Narrow) -> schema.Array:
    return store_array(array, "f64")


def _padded(cells: Cells, stale: int) -> Cells:
    if not stale:
        return cells
    padded = np.zeros((stale + len(cells), *cells.shape[1:]), np.uint64)
    padded[stale:] = cells
    return padded


def _store_table(keys: KeyTable) -> schema.Table | None:
    if not len(keys.hashes) and keys.complete:
        return None
    hashes, maxima = store_array(keys.hashes, "u64"), store_array(keys.held_maxima, "i64")
    return schema.Table(hashes, _floats(keys.held_sums), maxima, int(keys.threshold))


def _load_table(stored: schema.Table | None, columns: _Columns) -> KeyTable:
    if stored is None:
        return table.EMPTY
    hashes = load_array(stored.hashes, "u64", 1)
    most = ALL_CUMULANTS * len(hashes)
    sums, maxima = load_array(stored.sums, "f64", 2, most), load_array(stored.maxima, "i64", 2, most)
    if not len(hashes):
        return KeyTable(hashes, table.EMPTY.sums, table.EMPTY.maxima, stored.threshold)
    if not (
        len(hashes) == len(sums) == len(maxima)
        and sums.shape[1] in columns.sums
        and maxima.shape[1] in columns.maxima
    ):
        raise CorruptError(f"a table of {columns.name} is misshapen")
    below = min(stored.threshold, columns.hashes_below)
    checked = hashes if columns.ascends else hashes.max(keepdims=True)
    if not _is_sound(checked, below, sums, columns.counts, maxima, columns.timed):
        raise CorruptError(f"a table of {columns.name} is out of order, or has a number out of range")
    return KeyTable(hashes, sums, maxima, stored.threshold)


def _store_fields(samples: FieldSamples) -> schema.FieldSamples:
    def stored(one: FieldTable) -> schema.FieldTable:
        texts = store_array(one.held_lengths, "i64"), store_array(one.text, "u8")
        return schema.FieldTable(_store_table(one.rows), one.names, *texts)

    by_weight = None if samples.by_weight is None else stored(samples.by_weight)
    return schema.FieldSamples(stored(samples.by_key), by_weight, samples.unit)


def _load_fields(stored: schema.FieldSamples) -> FieldSamples:
    def loaded(one: schema.FieldTable, columns: _Columns) -> FieldTable:
        rows = _load_table(one.rows, columns)
        lengths = load_array(one.lengths, "i64", 2, (MAX_FIELDS + 1) * len(rows))
        return FieldTable(rows, one.names, lengths, load_array(one.text, "u8", 1))

    by_weight = loaded(stored.by_weight, _BY_WEIGHT) if stored.by_weight else None
    samples = FieldSamples(loaded(stored.by_key, _BY_KEY), by_weight, stored.unit)
    require(samples.is_sound(), "the samples of some fields are misshapen")
    return samples


def _store_heavy(heavy: Heavy) -> schema.Heavy:
    return schema.Heavy(_store_table(heavy.table), _floats(heavy.held_spared), float(heavy.floor))


def _load_heavy(stored: schema.Heavy, columns: _Columns) -> Heavy:
    keys = _load_table(stored.table, columns)
    spared = load_array(stored.spared, "f64", 1, len(keys))
    require(len(spared) == len(keys) and keys.complete, "the heavy keys are misshapen")
    require(0 <= stored.floor <= _LARGEST_SUM and _is_bounded(spared), "a heavy key's bound is out of range")
    return Heavy(keys, spared, stored.floor)


def _load_ams(stored: schema.Array, k: int) -> Floats:
    sketch = load_array(stored, "f64", 2, ams.ROWS * ams.width_for(k))
    require(sketch.shape == (ams.ROWS, ams.width_for(k)), "an AMS sketch is misshapen")
    require(_is_bounded(sketch.ravel()), "a cell of an AMS sketch is out of range")
    return sketch


def _store_texts(texts: Texts) -> schema.Texts:
    return schema.Texts(
        store_array(texts.own_hashes, "u64"),
        store_array(texts.held_offsets, "u32"),
        store_array(texts.text, "u8"),
        len(texts.borrowed_hashes),
    )


def _load_texts(stored: schema.Texts, sample: Hashes) -> Texts:
    hashes = np.concatenate([sample[: stored.borrowed], load_array(stored.hashes, "u64", 1)])
    text = load_array(stored.text, "u8", 1)
    offsets = load_array(stored.offsets, "u32", 1, len(hashes) + 1)
    require(
        len(offsets) == len(hashes) + 1 and _ascends(hashes, HASH_RANGE) and _divides(offsets, len(text)),
        "the texts of some keys are out of order, or their offsets are wrong",
    )
    return Texts(hashes, offsets, text)


@kernel
def _ascends(hashes: Hashes, below: int) -> bool:
    faults = 0
    for row in range(1, len(hashes)):
        faults += hashes[row - 1] >= hashes[row]
    return faults == 0 and (len(hashes) == 0 or hashes[-1] < np.uint64(below))


@kernel
def _is_bounded(values: Floats) -> bool:
    within = 0
    for row in range(len(values)):
        within += abs(values[row]) <= _LARGEST_SUM
    return within == len(values)


@kernel
def _is_sound(hashes: Hashes, below: int, sums: Floats, counts: bool, maxima: Integers, timed: bool) -> bool:
    if timed and maxima.shape[1]:
        for row in range(len(maxima)):
            negated_first, last = maxima[row, NEGATED_FIRST_TIME], maxima[row, LAST_TIME]
            if not (0 <= last <= END_OF_TIME and -last <= negated_first <= 0):
                return False
    return _ascends(hashes, below) and (not counts or _is_bounded(sums.ravel()))


@kernel
def _divides(offsets: Offsets, size: int) -> bool:
    """Whether the offsets cut a text of this size into keys."""
    for row in range(1, len(offsets)):
        if not 0 < np.int64(offsets[row]) - np.int64(offsets[row - 1]) <= MAX_TEXT_BYTES:
            return False
    return bool(offsets[0] == 0 and offsets[-1] == size)
