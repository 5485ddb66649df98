"""Adds up the levels of some summaries and a tail, less those of some others, and decodes the sum."""

from collections.abc import Iterator, Sequence

from sketchd.db.reader.merging import expect_rows
from sketchd.db.reader.parts import Sketches
from sketchd.db.reader.tail import Tail
from sketchd.sketches import cells, levels, table
from sketchd.sketches.chunk import WeightedKeys
from sketchd.sketches.levels import Levels
from sketchd.sketches.table import KeyTable
from sketchd.work.pacing import paced, take_bytes

Side = tuple[Sequence[Sketches], Tail]

_PARTS_AT_ONCE = 8


def decoded(sides: Sequence[Side], kind: int, k: int, seed: int, piece_rows: int) -> KeyTable:
    """A second side is subtracted from the first. `kind` is a place in `Summary.levels`.

    The sides combine at the smaller `key_bytes`.
    """
    key_bytes = min(tail.key_bytes for _, tail in sides)
    text_words = cells.text_words_for(key_bytes)
    take_bytes(2 * 8 * text_words * sum(min(tail.rows, 2 * piece_rows) for _, tail in sides))
    parts = [
        (part.levels[kind], bool(place))
        for place, (summaries, _) in enumerate(sides)
        for part in summaries
        if kind < len(part.levels)
    ]
    if parts:
        expect_rows(k, 8 * (cells.CELL_WORDS + text_words) * 4)
    size = sum(part.cells.size + part.text_cells.size + len(part.sparse) for part, _ in parts)
    if all(tail.whole is not None for _, tail in sides) and size < 32 * piece_rows:
        recent = table.merge([levels.listed(*keys) for keys in _arrivals(sides, kind, key_bytes)])
        return levels.decode(_signed(parts), recent, seed)
    total = Levels.empty(k, key_bytes)
    for keys in _arrivals(sides, kind, key_bytes):
        total = total.plus(*keys, in_place=True)
    for start in paced(range(0, len(parts), _PARTS_AT_ONCE)):
        total = Levels.merge([total, *_signed(parts[start : start + _PARTS_AT_ONCE])], k)
    return levels.decode([total], table.EMPTY, seed)


def _signed(parts: list[tuple[Levels, bool]]) -> list[Levels]:
    return [part.negated() if is_subtracted else part for part, is_subtracted in parts]


def _arrivals(sides: Sequence[Side], kind: int, key_bytes: int) -> Iterator[WeightedKeys]:
    for place, (_, tail) in enumerate(sides):
        for piece in tail:
            for keys in piece.weighted_keys(key_bytes)[kind : kind + 1]:
                yield keys._replace(weights=-keys.weights) if place else keys
