"""All that a series holds from before its tail, and how a full tail joins it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import groupby, pairwise

import numpy as np

from sketchd.db.layout import Layout
from sketchd.db.panes import recent
from sketchd.db.panes.boundaries import pane_edges
from sketchd.model.batch import Rows
from sketchd.model.durations import SECOND
from sketchd.sketches.arrays import Integers, bytes_held
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.summary import Summary
from sketchd.sketches.tape import rows_on

_FEW_PANES = 4


@dataclass(eq=False, slots=True)
class Folded:
    whole: Summary
    panes: list[Summary] = field(default_factory=list)
    """Oldest first."""
    recent: list[Rows] = field(default_factory=list)
    """The latest rows."""
    forgotten_until: int = -1
    """The time of the latest update that is in no pane any more."""

    @property
    def bytes(self) -> int:
        return sum(part.bytes for part in (self.whole, *self.panes)) + bytes_held(self.recent)

    def add(self, layout: Layout, chunk: Chunk) -> None:
        self.whole = self.whole.plus(chunk)
        self._add_to_panes(layout, chunk)
        arrivals = [rows_on(chunk.tape, chunk.picks[-layout.last :])] if layout.last else []
        self.recent = recent.latest([*self.recent, *arrivals], layout.last)

    def forget_before(self, time: int) -> None:
        while self.panes and self.panes[0].last < time:
            self.forgotten_until = max(self.forgotten_until, self.panes.pop(0).last)

    def _add_to_panes(self, layout: Layout, chunk: Chunk) -> None:
        if not layout.horizon:
            self.panes, self.forgotten_until = [], self.whole.last
            return
        edges = pane_edges(self.whole.last // SECOND, layout.reach, layout.resolution, layout.zone)
        self.forget_before(int(edges[0]))
        places = edges.searchsorted([pane.last for pane in self.panes], "right").tolist()
        panes = {}
        for place, placed in groupby(zip(places, self.panes, strict=True), key=lambda pair: pair[0]):
            together = [pane for _, pane in placed]
            panes[place] = together[0] if len(together) == 1 else Summary.merge(together)
        for place, piece in _pieces(chunk, edges):
            if place == 0:
                self.forgotten_until = max(self.forgotten_until, piece.last)
            else:
                panes[place] = (panes.get(place) or Summary(plan=layout.pane)).plus(piece)
        self.panes = [panes[place] for place in sorted(panes)]


def _pieces(chunk: Chunk, edges: Integers) -> Iterator[tuple[int, Chunk]]:
    """The chunk's updates by pane, each pane named by the index of its end. 0 is before them all."""
    first, last = edges.searchsorted([chunk.first, chunk.last], "right").tolist()
    if last - first < _FEW_PANES:
        ends = [chunk.first, *edges[first:last].tolist(), chunk.last + 1]
        pieces = (chunk.between(start, end) for start, end in pairwise(ends))
        yield from ((place, piece) for place, piece in enumerate(pieces, first) if len(piece))
        return
    places = edges.searchsorted(chunk.times, "right")
    for place in np.bincount(places).nonzero()[0].tolist():
        yield place, Chunk(chunk.tape, chunk.picks[places == place])
