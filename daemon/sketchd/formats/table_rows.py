"""Rows of a database's table, as columns of text, to batches. A row gives the same update in either sign."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sketchd.formats.column_text import Spelled
from sketchd.formats.columns import records_of, without_faults
from sketchd.formats.row_keys import NULL, joined, whole_rows
from sketchd.formats.table_mappings import TableMapping
from sketchd.model.batch import MAX_DELTA, Batch, Decoded, Labels, SeriesName, SeriesTable
from sketchd.native.intrinsics import BLOCK

Integers = NDArray[np.int64]

_EMPTY = '""'
"""A key cannot be empty, and an empty text is a value all the same."""
_WHOLE_NUMBER = r"^-?[0-9]{1,13}(\.0*)?$"


class TableRows(NamedTuple):
    cells: pa.RecordBatch
    signs: Integers
    times: Integers


def decode_rows(mapping: TableMapping, rows: TableRows, primary_key: Sequence[str], seed: int) -> Decoded:
    cells, signs, times = _kept(mapping, rows)

    def text_of(columns: Sequence[str]) -> pa.Array:
        return joined([cells[column] for column in columns])

    if mapping.is_whole_row:
        keys = whole_rows(dict(zip(cells.schema.names, cells.columns, strict=True)), primary_key)
    else:
        keys = _never_empty(text_of(mapping.key))
    groups = _spelled(_never_empty(text_of(mapping.group).fill_null(NULL))) if mapping.group else None
    fields = {name: _spelled(text_of(columns).fill_null("")) for name, columns in mapping.fields.items()}
    records, text, _ = records_of(_spelled(keys), groups, fields, seed, 1)
    labels = {name: text_of(columns).fill_null("") for name, columns in sorted(mapping.labels.items())}
    table, records["series"] = _series(mapping, labels, len(records))
    records["delta"], records["time"], faults = signs, times, []
    if mapping.weight:
        weights = cells[mapping.weight]
        is_whole = pc.match_substring_regex(weights, _WHOLE_NUMBER)
        numbers = pc.if_else(is_whole, weights, "inf").cast(pa.float64()).to_numpy()
        is_bad = np.abs(numbers) > MAX_DELTA
        records["delta"] = np.where(is_bad, 0, numbers) * signs
        reason = f"the weight `{mapping.weight}` must be a whole number, at most 2^40 in size"
        faults.append((is_bad, "bad_delta", reason))
    records, rejects = without_faults(records, faults)
    return Decoded(Batch(table, records, text), rejects)


def _kept(mapping: TableMapping, rows: TableRows) -> TableRows:
    """As in SQL's `count` and `sum`, a NULL key or weight gives nothing."""
    cells = rows.cells
    needed = [*mapping.key] if len(mapping.key) == 1 and not mapping.is_whole_row else []
    needed += [mapping.weight] if mapping.weight else []
    tests = [cells[column].is_valid() for column in needed if cells[column].null_count]
    tests += [pc.is_in(cells[column], pa.array(texts)) for column, texts in mapping.where.items()]
    if not tests:
        return rows
    kept = np.all([test.to_numpy(zero_copy_only=False) for test in tests], axis=0)
    return TableRows(cells.filter(kept), rows.signs[kept], rows.times[kept])


def _series(mapping: TableMapping, labels: dict[str, pa.Array], count: int) -> tuple[SeriesTable, Integers]:
    """The names, and each row's place among them."""
    names: list[Labels] = [()]
    places = np.zeros(count, np.int64)
    if labels:
        codes = joined(list(labels.values())).dictionary_encode().indices.to_numpy()
        _, firsts, places = np.unique(codes, return_index=True, return_inverse=True)
        values = zip(*(column.take(firsts).to_pylist() for column in labels.values()), strict=True)
        names = [tuple(pair for pair in zip(labels, one, strict=True) if pair[1]) for one in values]
    fields = tuple(mapping.fields)
    return SeriesTable([SeriesName(mapping.stream, one, fields=fields) for one in names]), places


def _never_empty(texts: pa.Array) -> pa.Array:
    is_empty = pc.equal(pc.binary_length(texts), 0)
    return pc.if_else(is_empty, _EMPTY, texts) if is_empty.true_count else texts


def _spelled(texts: pa.Array) -> Spelled:
    _, offsets, data = texts.buffers()
    edges = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset).astype(np.int64)
    text = np.frombuffer(bytearray().join([data or b"", bytes(BLOCK)]), np.uint8)
    return Spelled(text, edges[:-1], edges[1:])
