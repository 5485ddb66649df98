"""From the arguments of `send` to request bodies of protocol lines."""

from collections.abc import Iterable, Iterator, Mapping, Sized
from itertools import repeat
from typing import Any

from sketchd.model.messages import SketchdError
from sketchd.model.update_lines import LineWriter, encode_lines

BATCH_UPDATES = 20_000
_BATCH_BYTES = 1 << 20

Key = str | bytes | int | float


def bodies(
    stream: str, keys: Key | Iterable[Key], labels: Mapping[str, str], **columns: object
) -> Iterator[bytes]:
    """`columns` are deltas, p, t and groups, in that order: each None, one value, or a value for each key."""
    keys = [keys] if isinstance(keys, str | bytes) or not isinstance(keys, Iterable) else keys
    for name, column in columns.items():
        if not _is_single(column) and isinstance(column, Sized) and isinstance(keys, Sized):
            _check_length(name, len(column), len(keys))
    writer = LineWriter(stream, list(labels))
    label_values = [_text(value) for value in labels.values()]
    spellers = (_number, _number, _number, _text)
    fields = [_values(*column, spell) for column, spell in zip(columns.items(), spellers, strict=True)]
    lines = map(writer.line, map(_text, _plain(keys)), *fields, repeat(label_values))
    return in_batches(lines)


def in_batches(lines: Iterable[str]) -> Iterator[bytes]:
    batch: list[str] = []
    size = 0
    for line in lines:
        batch.append(line)
        size += len(line)
        if size >= _BATCH_BYTES or len(batch) == BATCH_UPDATES:
            yield _encoded(batch)
            batch, size = [], 0
    if batch:
        yield _encoded(batch)


def _encoded(lines: list[str]) -> bytes:
    try:
        return encode_lines(lines)
    except UnicodeEncodeError:
        raise SketchdError("bad_argument", "an update holds a lone surrogate, which is not text") from None


def _check_length(name: str, length: int, keys: int) -> None:
    if length != keys:
        raise SketchdError("bad_argument", f"`{name}` has {length} values for {keys} keys")


def _is_single(column: object) -> bool:
    return isinstance(column, str | bytes) or not isinstance(column, Iterable)


def _values(name: str, column: Any, spell: Any) -> Iterator[Any]:
    if _is_single(column):
        return repeat(None if column is None else spell(column))
    return _never_short(name, (None if value is None else spell(value) for value in _plain(column)))


def _never_short(name: str, values: Iterator[Any]) -> Iterator[Any]:
    yield from values
    raise SketchdError("bad_argument", f"`{name}` has fewer values than there are keys")


def _plain(column: Any) -> Iterator[Any]:
    """The items as Python objects. An array is converted a slice at a time, without importing numpy."""
    if not hasattr(column, "__array_interface__"):
        yield from column
        return
    if column.ndim != 1:
        raise SketchdError("bad_argument", f"an array must have one dimension, not {column.ndim}")
    if column.dtype.kind in "mM":
        raise SketchdError("bad_argument", "give times as Unix seconds, not as datetime64")
    for start in range(0, len(column), BATCH_UPDATES):
        yield from column[start : start + BATCH_UPDATES].tolist()


def _text(value: object) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, bytes):
        return value.decode("utf-8", "surrogateescape")
    if value is None or value != value:
        return ""  # None and NaN mark missing values, and the daemon rejects an empty key.
    return str(value)


def _number(value: Any) -> float:
    if not hasattr(value, "__float__"):
        raise SketchdError("bad_argument", f"deltas, p and t must be numbers, not {value!r}")
    return int(value) if value % 1 == 0 else float(value)
