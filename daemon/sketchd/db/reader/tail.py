"""The raw updates of a view, in pieces of whole series.

A few are read once and kept, with all that is tallied from them. Many are read anew for each pass, since
a tally takes several times the memory of its updates.
"""

from collections.abc import Iterator, Sequence

from sketchd.db.panes import recent
from sketchd.db.reader.edges import ALL_TIME, Extent, LastUpdates
from sketchd.db.reader.version import SeriesVersion
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.tape import tape_of
from sketchd.work.pacing import paced, take_bytes

TALLIED_ROW_BYTES = 64

SharedTails = dict[tuple[tuple[SeriesVersion, ...], int], Chunk]
"""By their series and their end, so that windows which end together tally them once."""


class Tail:
    def __init__(
        self, series: Sequence[SeriesVersion], extent: Extent, piece_rows: int, shared: SharedTails
    ) -> None:
        self._extent = extent
        if isinstance(extent, LastUpdates):
            sizes = [min(extent.rows, one.rows_kept) for one in paced(series)]
        else:
            sizes = [one.state.rows for one in paced(series)]
        self.rows = sum(sizes)
        """At most."""
        self._pieces: list[list[SeriesVersion]] = [[]]
        largest = room = 0
        for one, size in zip(series, sizes, strict=True):
            if room + size > piece_rows and room and self.rows > 2 * piece_rows:
                self._pieces.append([])
                room = 0
            self._pieces[-1].append(one)
            largest = max(largest, room := room + size)
        take_bytes(2 * TALLIED_ROW_BYTES * largest)  # For keys, and for pairs or the piece before.
        self.whole = self._read(self._pieces[0], shared) if len(self._pieces) == 1 else None
        """All of them, if they are few."""

    def __iter__(self) -> Iterator[Chunk]:
        if self.whole is not None:
            return iter([self.whole])
        return (self._read(piece, {}) for piece in paced(self._pieces))

    def _read(self, series: list[SeriesVersion], shared: SharedTails) -> Chunk:
        extent = self._extent
        if isinstance(extent, LastUpdates) or not series:
            count = extent.rows if isinstance(extent, LastUpdates) else 0
            rows = recent.concatenate([piece for one in paced(series) for piece in one.latest_rows(count)])
            return Chunk(*tape_of(rows))
        key = tuple(series), extent.end
        if (chunk := shared.get(key)) is None:
            chunk = shared[key] = SeriesVersion.tails_of(series).between(ALL_TIME.start, extent.end)
        return chunk.between(*extent)
