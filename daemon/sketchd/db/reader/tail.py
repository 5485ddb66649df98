"""The raw updates of a view, in pieces of whole series.

A few are read once and kept, with all that is tallied from them. Many are read anew for each pass, since
a tally takes several times the memory of its updates.
"""

from collections.abc import Iterator

import numpy as np

from sketchd.db.reader.edges import ALL_TIME, Extent, LastUpdates
from sketchd.db.reader.series import SeriesSet
from sketchd.sketches.arrays import Integers
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.tape import tape_of
from sketchd.work.pacing import paced, take_bytes

TALLIED_ROW_BYTES = 64

SharedTails = dict[tuple[SeriesSet, int], Chunk]
"""By their series and their end, so that windows which end together tally them once."""


class Tail:
    def __init__(self, series: SeriesSet, extent: Extent, piece_rows: int, shared: SharedTails) -> None:
        self._extent = extent
        self.key_bytes = series.key_bytes
        sizes = raw_rows(series, extent)
        self.rows = largest = int(sizes.sum())
        """At most."""
        self._pieces = [series]
        if self.rows > 2 * piece_rows:
            series, sizes = series[sizes > 0], sizes[sizes > 0]
            pieces = list(runs_of(sizes, piece_rows))
            self._pieces, largest = [series[one] for one in pieces], max(sizes[one].sum() for one in pieces)
        elif self.rows < series.state("rows").sum() - piece_rows:
            self._pieces = [series[sizes > 0]]
        take_bytes(2 * TALLIED_ROW_BYTES * int(largest))  # For keys, and for pairs or the piece before.
        self.whole = self._read(self._pieces[0], shared) if len(self._pieces) == 1 else None
        """All of them, if they are few."""

    def __iter__(self) -> Iterator[Chunk]:
        if self.whole is not None:
            return iter([self.whole])
        return (self._read(piece, {}) for piece in paced(self._pieces))

    def _read(self, series: SeriesSet, shared: SharedTails) -> Chunk:
        extent = self._extent
        if isinstance(extent, LastUpdates):
            return Chunk(*tape_of(series.latest_rows(extent.rows)[0]))
        if not series.is_live:
            return Chunk(*series.raw(extent))
        if (chunk := shared.get((series, extent.end))) is None:
            chunk = Chunk(*series.raw(ALL_TIME)).between(ALL_TIME.start, extent.end)
            shared[series, extent.end] = chunk
        return chunk.between(*extent)


def raw_rows(series: SeriesSet, extent: Extent) -> Integers:
    """For each series, at most how many of its raw updates are in the window."""
    if isinstance(extent, LastUpdates):
        return np.minimum(series.rows_kept, extent.rows)
    return series.raw_rows(extent)


def runs_of(sizes: Integers, most: int) -> Iterator[slice]:
    """Neighbours that add up to no more than `most`, or else one alone."""
    ends, start = sizes.cumsum(), 0
    while start < len(sizes):
        stop = max(start + 1, int(ends.searchsorted(ends[start] - sizes[start] + most, "right")))
        yield slice(start, stop)
        start = stop
