"""Compact copies of raw updates, for `[last N]`."""

from collections.abc import Sequence

import numpy as np

from sketchd.model.batch import RECORD, Rows
from sketchd.sketches.tape import rows_on, tape_of

NO_ROWS = Rows(np.empty(0, RECORD), np.empty(0, np.uint8))


def compact(rows: Rows) -> Rows:
    """A copy without the text that these records do not point to."""
    return rows_on(*tape_of(rows))


def latest(pieces: Sequence[Rows], count: int) -> list[Rows]:
    """The last `count` rows of these pieces, in order."""
    chosen: list[Rows] = []
    for piece in reversed(pieces):
        if count <= 0:
            break
        chosen.insert(0, Rows(piece.records[-count:], piece.text))
        count -= len(piece.records)
    return chosen


def concatenate(pieces: Sequence[Rows]) -> Rows:
    records = np.empty(sum(len(piece.records) for piece in pieces), RECORD)
    row = offset = 0
    for piece in pieces:
        moved = records[row : row + len(piece.records)]
        moved.view(np.uint8)[:] = piece.records.view(np.uint8)  # Far quicker than field by field.
        for start in ("key_start", "group_start", "fields_start"):
            moved[start] += offset
        row, offset = row + len(moved), offset + len(piece.text)
    return Rows(records, np.concatenate([NO_ROWS.text, *(piece.text for piece in pieces)]))
