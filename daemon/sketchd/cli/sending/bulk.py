"""From whole columns to protocol lines: the lines that `conversion` makes, without an object for each row.

What needs thought is still left to `conversion`'s functions, once for each distinct value of a column.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import pyarrow as pa
import pyarrow.compute as pc

from sketchd.cli.sending.conversion import Converter
from sketchd.formats.row_keys import joined
from sketchd.formats.tables.dates import TimeReader
from sketchd.formats.tables.numbers import parse_probability
from sketchd.formats.tables.regular import bytes_of, text, texts
from sketchd.formats.tables.rows import AmbiguousError, CellError, Regular, TableRow
from sketchd.model.update_lines import word

_BARE = bytes(byte for byte in range(0x100) if byte > 0x7F or word(chr(byte)) == chr(byte))
_PLAIN_MICROS = range(10**6, 2**32 * 10**6)  # Where a float of seconds keeps every microsecond.
_NOTHING = text("")
_NULL = pa.nulls(1, pa.string())[0]


def body_of(
    rows: Regular, converters: Sequence[Converter], refuse: Callable[[Converter, TableRow], object]
) -> bytes:
    """A line for each row and converter, in that order. A row that gives no update has an empty line.

    Raises AmbiguousError before it has called `refuse`.
    """
    lines = [_lines(rows.columns, converter) for converter in converters]
    faults = (
        (index, number)
        for number, column in enumerate(lines)
        if column.null_count
        for index in pc.indices_nonzero(column.is_null()).to_pylist()
    )
    for index, number in sorted(faults):
        refuse(converters[number], rows.row(index))
    lines = [pc.coalesce(column, text("\n")) if column.null_count else column for column in lines]
    return bytes_of(_concatenated(lines))


def _lines(columns: list[pa.Array], converter: Converter) -> pa.Array:
    """Null where the row gives no update."""
    mapping, respell = converter.mapping, converter.reader.respell

    def words(indexes: list[int]) -> pa.Array:
        parts = [_mapped(columns[index], respell) if respell else columns[index] for index in indexes]
        column = parts[0]
        if len(parts) > 1:
            column = pc.if_else(reduce(pc.or_, map(_is_filled, parts)), joined(parts), _NOTHING)
        is_bare = not bytes_of(column).translate(None, _BARE)
        return column if is_bare else _mapped(column, lambda cell: cell and word(cell))

    def if_filled(prefix: str, column: pa.Array) -> pa.Array:
        return pc.if_else(_is_filled(column), _concatenated([text(prefix), column]), _NOTHING)

    key = words(converter.key)
    if not pc.all(has_key := _is_filled(key)).as_py():
        key = pc.if_else(has_key, key, _NULL)
    update = [key]
    if converter.delta is not None:
        update.append(_mapped(columns[converter.delta], lambda cell: f" {converter.delta_of(cell)}"))
    if converter.p is not None:
        update.append(_mapped(columns[converter.p], lambda cell: f" p={parse_probability(cell)}"))
    if converter.time:
        parts = [columns[index] for index in converter.time]
        cells = pc.binary_join_element_wise(*parts, text(" "))
        # The times that were read bear on later ones, so those of rejected rows must stay unread.
        is_read = reduce(pc.and_, [*map(pc.is_valid, update), *map(_is_filled, parts)])
        update.append(_times(pc.if_else(is_read, cells, _NULL), converter.times))
    labels = [
        if_filled(f",{name}=", words([index]))
        for name, index in zip(mapping.labels, converter.labels, strict=True)
    ]
    for name, index in zip(mapping.fields, converter.fields, strict=True):
        update += [text(f" {name}="), words([index])]
    if converter.group:
        update.append(if_filled(" g=", words(converter.group)))
    start = [text(converter.stream), *labels, text(" ")] if labels else [text(f"{converter.stream} ")]
    return _concatenated([*start, *update, text("\n")])


def _times(cells: pa.Array, times: TimeReader) -> pa.Array:
    """Times that differ in every row are mostly ISO 8601, which pyarrow reads if all have one form."""
    # Only once `times` has met a time without a zone is it known that such times are in UTC.
    for zone in ("UTC", None) if times.assumed_utc else ("UTC",):
        if (micros := _iso_micros(cells, zone)) is not None:
            digits = partial(pc.utf8_slice_codeunits, micros.cast(pa.string()))
            whole, tenths, rest = digits(0, -6), digits(-6, -5), pc.ascii_rtrim(digits(-5), "0")
            return _concatenated([text(" t="), whole, text("."), tenths, rest])
    return _mapped(cells, lambda cell: f" t={times.seconds(cell)}")


def _iso_micros(cells: pa.Array, zone: str | None) -> pa.Array | None:
    timestamp = pa.timestamp("us", zone)
    try:
        cells.drop_null()[:1].cast(timestamp)  # One cell fails sooner than all would.
        micros = cells.cast(timestamp).cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    ends = pc.min_max(micros).as_py().values()
    return micros if all((end or 0) in _PLAIN_MICROS for end in ends) else None


def _mapped(column: pa.Array, spell: Callable[[str], str]) -> pa.Array:
    """Null where `spell` rejects the cell."""
    encoded = column.dictionary_encode()
    spelled, is_refused = [], []
    for cell in encoded.dictionary.to_pylist():
        try:
            spelled.append(spell(cell))
            is_refused.append("")
        except AmbiguousError:
            raise
        except CellError:
            spelled.append("")
            is_refused.append("yes")
    values = texts(spelled)
    if any(is_refused):
        values = pc.if_else(_is_filled(texts(is_refused)), _NULL, values)
    return values.take(encoded.indices)


def _is_filled(column: pa.Array) -> pa.Array:
    return pc.binary_length(column).cast(pa.bool_())


def _concatenated(parts: Sequence[pa.Array | pa.Scalar]) -> pa.Array:
    return parts[0] if len(parts) == 1 else pc.binary_join_element_wise(*parts, _NOTHING)
