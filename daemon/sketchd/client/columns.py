"""From the arguments of `send` to request bodies of protocol lines."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain, repeat
from typing import Any

from sketchd.model.columns import Columns, Fields, field_names, in_slices, text_of, unicode_of
from sketchd.model.messages import SketchdError
from sketchd.model.update_lines import LineWriter, encode_lines

BATCH_UPDATES = 20_000
_BATCH_BYTES = 1 << 20


def bodies(
    stream: str,
    labels: Mapping[str, str],
    fields: Fields | None,
    keys: object,
    deltas: object,
    p: object,
    t: object,
    groups: object,
) -> Iterator[bytes]:
    writer = LineWriter(stream, list(labels), field_names(fields))
    label_values = [unicode_of(text_of(value)) for value in labels.values()]

    def lines(part: Columns) -> Iterator[str]:
        spellers = (unicode_of, _number, _number, _number, unicode_of)
        parts = [_spelled(column, spell) for column, spell in zip(part[:-1], spellers, strict=True)]
        values = [_spelled(column, unicode_of) for column in part.fields]
        return map(
            writer.line, *parts, repeat(label_values), zip(*values, strict=False) if values else repeat(())
        )

    slices = in_slices(BATCH_UPDATES, keys, deltas, p, t, groups, fields)
    return in_batches(chain.from_iterable(map(lines, slices)))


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


def _spelled(column: Any, spell: Callable[[Any], Any]) -> Iterator[Any]:
    if column is None or isinstance(column, float | str | bytes):
        return repeat(None if column is None else spell(column))
    return map(spell, column if isinstance(column, list) else column.tolist())


def _number(value: float | None) -> float | None:
    return int(value) if value is not None and value % 1 == 0 else value
