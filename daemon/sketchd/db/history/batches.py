"""What some series have that is in no file yet. It is frozen, so a thread seals it while queries read it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchd.db.head.series import settled
from sketchd.db.head.tails import FrozenTails
from sketchd.db.history.checkpoints import ending
from sketchd.db.history.contents import Contents, Name, Step, name_of
from sketchd.db.history.edges import minute_of
from sketchd.db.history.index import Hole
from sketchd.db.history.unsealed import LATE_TO, Unsealed
from sketchd.db.labels import LabelIndex
from sketchd.db.layout import Layout
from sketchd.db.panes import recent
from sketchd.db.reader.series import SeriesSet
from sketchd.db.reader.tail import runs_of
from sketchd.model.batch import Rows, Slots
from sketchd.model.durations import MINUTE
from sketchd.native.caching import cached_property
from sketchd.sketches.arrays import Integers
from sketchd.sketches.summary import Summary
from sketchd.sketches.tape import rows_on

_ROWS_AT_ONCE = 1 << 18
_SERIES_WEIGHT = 8


class Home(NamedTuple):
    """A stream, as far as a batch needs it."""

    name: str
    labels: LabelIndex
    layout: Layout


@dataclass(frozen=True, eq=False)
class Batch:
    """Each column has a place for each series."""

    number: int
    tails: FrozenTails
    facts: NDArray[np.void]
    unsealed: NDArray[np.object_]
    """An `Unsealed` or None. No other sketch is held, so that a series which shrinks frees its memory."""
    stream_of: Slots
    homes: dict[int, Home]
    ended_at: int | None = None
    """If the series were removed."""
    copied: tuple[int, int] | None = None
    """If they are copies from another site, the span of their panes and tails that counts."""
    followed: dict[str, int] = field(default_factory=dict)
    """That site, and the end of that span."""

    @classmethod
    def of(cls, number: int, series: SeriesSet, copied: tuple[int, int] | None = None) -> "Batch":
        """What these series of a version have."""
        held, places = series.columns, series.places
        tails, homes = held.tails.take(places), {0: Home(held.stream, held.index, held.layout)}
        unsealed, stream_of = unsealed_of(held.latest[places], copied), np.zeros(len(places), np.int32)
        return cls(number, tails, held.facts[places], unsealed, stream_of, homes, copied=copied)

    @cached_property
    def raw_rows(self) -> Integers:
        states = self.tails.states
        if self.copied:
            return np.asarray(states["rows"] * (states["last_time"] >= self.copied[0]))
        return np.asarray(np.clip(states["updates"] - self.facts["sealed"], 0, states["rows"]))

    @cached_property
    def entries(self) -> int:
        """About how many it would have in files."""
        return int(self.raw_rows.sum()) + sum(one.entries for one in self.unsealed[self.unsealed.nonzero()])

    def places_of(self, stream: str) -> Integers:
        numbers = [number for number, home in self.homes.items() if home.name == stream]
        return np.flatnonzero(self.stream_of == (numbers or [-1])[0])

    def contents(self, places: Integers) -> Contents:
        (whole,) = self._pieces_of(places, math.inf)
        return whole

    def pieces(self, most_rows: int) -> Iterator[Contents]:
        """All of it. A backfill can give one series many pieces."""
        for run in runs_of(self.raw_rows + _SERIES_WEIGHT, most_rows):
            yield from self._pieces_of(np.arange(run.start, run.stop), most_rows)

    def _pieces_of(self, places: Integers, most_rows: float) -> Iterator[Contents]:
        counts, names = self.raw_rows[places], self._names(places)
        rows = rows_on(self.tails.tape, self.tails.picks(places, counts))
        late_before = self.facts["late_before"][places].repeat(counts) * (not self.copied)
        rows.records["series"] = np.arange(len(places)).repeat(counts)
        rows.records[LATE_TO] = late_before * (rows.records["time"] < late_before)
        pieces, steps, size = [rows], [], len(rows.records)
        for name in self.unsealed[places].nonzero()[0].tolist():
            made, home = self.unsealed[places[name]], self.homes[self.stream_of[places[name]]]
            steps += [Step(name, late_to, step) for (_, late_to), step in made.steps.items()]
            steps += [Step(name, 0, _fitted(one, home.layout)) for one in made.others]
            for updates in made.updates:
                if size >= most_rows:
                    yield Contents(names, recent.concatenate(pieces), [])
                    pieces, size = [], 0
                pieces.append(Rows(updates.records.copy(), updates.text))
                pieces[-1].records["series"] = name
                size += len(updates.records)
        if self.ended_at is not None:
            marks = {number: ending(home.layout.step, self.ended_at) for number, home in self.homes.items()}
            steps += [Step(name, 0, marks[one]) for name, one in enumerate(self.stream_of[places].tolist())]
        last = Contents(names, recent.concatenate(pieces) if pieces[1:] else pieces[0], steps)
        if self.copied:  # Which are one piece.
            last = last.take(
                (last.column("first") >= self.copied[0]) & (last.column("last") < self.copied[1])
            )
        yield last

    def as_holes(self, cause: str) -> Iterator[Hole]:
        """What history lacks without it."""
        names = [home.name for home in self.homes.values()]
        for contents in self.pieces(_ROWS_AT_ONCE):
            if len(first := contents.column("first")):
                yield Hole(
                    (min(names), max(names)),
                    minute_of(int(first.min())),
                    minute_of(int(contents.column("last").max())) + MINUTE,
                    cause,
                )

    def _names(self, places: Integers) -> list[Name]:
        names: list[Name] = []
        for run in (
            np.split(places, np.flatnonzero(np.diff(self.stream_of[places])) + 1) if len(places) else ()
        ):
            stream, index, _ = self.homes[self.stream_of[run[0]]]
            rows = self.facts["row"][run]
            labelled = index.labels_of(rows) if len(rows) > 1 else [index.labels_at(rows[0])]
            names += [name_of(stream, labels) for labels in labelled]
        return names


def unsealed_of(latest: NDArray[np.object_], copied: tuple[int, int] | None = None) -> NDArray[np.object_]:
    """A copy makes nothing for history, so its panes in that span stand in."""
    unsealed = np.full(len(latest), None)
    for place in latest.nonzero()[0].tolist():
        folded = settled(latest[place])
        if copied:
            panes = (pane for pane in folded.panes if copied[0] <= pane.first and pane.last < copied[1])
            unsealed[place] = Unsealed(others=tuple(panes))
        else:
            unsealed[place] = folded.unsealed
    return unsealed


def holes_in_copies(series: SeriesSet, start: int, end: int) -> list[Hole]:
    """Where their panes are gone, or are too wide to be cut at the span's ends."""
    last = -1
    # Not `series.folded`, which may pause in the middle of a change.
    for folded in map(settled, filter(None, series.columns.latest[series.places])):
        cut = [one.last for one in folded.panes if any(one.first < at <= one.last for at in (start, end))]
        last = max(last, folded.forgotten_until, *cut)
    cause = "another site's panes were gone or too wide before they came here"
    return [Hole.of(series.columns.stream, start, last + 1, cause)] if last >= start else []


def _fitted(summary: Summary, layout: Layout) -> Summary:
    """A pane becomes a step by being cut down to that size."""
    return summary if summary.plan.step else summary.as_step(layout.step)
