"""All that a series holds from before its tail, and how a full tail joins it."""

from collections.abc import Iterator
from itertools import groupby, pairwise

import msgspec
import numpy as np
from msgspec.structs import replace

from sketchd.db.history.checkpoints import Mark, checkpoints_in
from sketchd.db.history.edges import minute_of
from sketchd.db.history.unsealed import Unsealed
from sketchd.db.layout import Layout
from sketchd.db.panes import methods, recent
from sketchd.db.panes.boundaries import pane_edges
from sketchd.model.batch import Bytes, Rows
from sketchd.model.durations import SECOND
from sketchd.sketches.arrays import Integers, bytes_held
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.methods.base import Sketch
from sketchd.sketches.summary import Summary
from sketchd.sketches.tape import Picks, rows_on

_FEW_PANES = 4
_FLEETING_AGE = 30 * SECOND


class Folded(msgspec.Struct, frozen=True, eq=False):
    whole: Summary
    panes: tuple[Summary, ...] = ()
    """Oldest first. One that a fold does not change stays the same object."""
    recent: tuple[Rows, ...] = ()
    """The latest rows."""
    forgotten_until: int = -1
    """The time of the latest update that is in no pane any more."""
    methods: dict[str, Sketch] = {}
    methods_fed: int = 0
    """How many of the series' updates those have had."""
    incomplete: bool = False
    """Whether a fold failed, so that some updates are missing for good."""
    caught_up: dict[str, tuple[int, Sketch]] = {}
    """What `method_after` last worked out, which spares the next call and the fold that work."""
    unsealed: Unsealed | None = None
    mark: Mark = Mark()
    """Neither is stored. History takes the one before each snapshot."""

    @property
    def bytes(self) -> int:
        summaries = sum(part.bytes for part in (self.whole, *self.panes))
        return summaries + bytes_held((self.recent, self.unsealed, self.methods, dict(self.caught_up)))

    def plus(self, layout: Layout, tail: Chunk, updates: int, uncut: int, *, in_place: bool) -> "Folded":
        """With the tail that brought the series to this many `updates`. `in_place` spends `self`.

        History lacks the last `uncut` of them.
        """
        made, mark = (
            checkpoints_in(self.whole, tail, updates, self.mark, layout) if layout.history else ([], Mark())
        )
        unsealed = (self.unsealed or Unsealed()).with_others(made) if made else self.unsealed
        whole = self.whole.plus(tail, in_place=in_place)
        panes, forgotten_until = self._panes_with(layout, tail, whole.last, in_place)
        arrivals = [rows_on(tail.tape, tail.picks[-layout.last :])] if layout.last else []
        latest = tuple(recent.latest([*self.recent, *arrivals], layout.last))
        sketches = {
            name: self.method_after(name, updates, tail.tape, tail.picks, in_place=in_place)
            for name in self.methods
        }
        fed = updates if sketches else 0
        if layout.history and uncut > 0:
            news = tail if uncut >= len(tail) else Chunk(tail.tape, tail.picks[-uncut:])
            unsealed = (unsealed or Unsealed()).plus(news, minute_of(max(self.whole.last, 0)), layout)
        return Folded(
            whole, panes, latest, forgotten_until, sketches, fed, self.incomplete, {}, unsealed, mark
        )

    def without_the_tail(self, updates: int) -> "Folded":
        """What is left where `plus` fails. Trying that again could count some updates twice."""
        return replace(self, methods_fed=updates if self.methods else 0, incomplete=True, caught_up={})

    def method_after(
        self, name: str, updates: int, tape: Bytes, tail: Picks, *, in_place: bool = False
    ) -> Sketch:
        """That method's sketch, as of the tail that brought the series to this many `updates`."""
        known = self.caught_up.get(name)
        fed, sketch = known if known and known[0] <= updates else (self.methods_fed, self.methods[name])
        if fed < updates:
            sketch = methods.fed(sketch, rows_on(tape, tail[fed - updates :]), fed, in_place=in_place)
            self.caught_up[name] = updates, sketch
        return sketch

    def forgetting_before(self, time: int) -> "Folded":
        gone = [pane.last for pane in self.panes if pane.last < time]
        return replace(
            self, panes=self.panes[len(gone) :], forgotten_until=max([self.forgotten_until, *gone])
        )

    def _panes_with(
        self, layout: Layout, tail: Chunk, latest: int, in_place: bool
    ) -> tuple[tuple[Summary, ...], int]:
        if not layout.horizon:
            return (), latest
        edges = pane_edges(latest // SECOND, layout.reach, layout.resolution, layout.zone)
        kept = self.forgetting_before(int(edges[0]))
        places = edges.searchsorted([pane.last for pane in kept.panes], "right").tolist()
        panes, forgotten_until = {}, kept.forgotten_until
        for place, placed in groupby(zip(places, kept.panes, strict=True), key=lambda pair: pair[0]):
            together = [pane for _, pane in placed]
            panes[place] = together[0] if len(together) == 1 else Summary.merge(together)
        for place, piece in _pieces(tail, edges):
            if place == 0:
                forgotten_until = max(forgotten_until, piece.last)
            else:
                panes[place] = (panes.get(place) or Summary(plan=layout.pane)).plus(piece, in_place=in_place)
        # The newest is spared packing, since the next fold all but always adds to it. So are small panes
        # of a few seconds, which soon merge.
        ordered, unchanged = [panes[place] for place in sorted(panes)], set(kept.panes)
        closed = (
            pane if pane in unchanged or _is_fleeting(pane, latest) else pane.packed()
            for pane in ordered[:-1]
        )
        return (*closed, *ordered[-1:]), forgotten_until


def _is_fleeting(pane: Summary, latest: int) -> bool:
    return pane.sample.complete and latest - pane.last < _FLEETING_AGE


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
