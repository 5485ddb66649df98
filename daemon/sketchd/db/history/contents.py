"""Some history in memory, on its way into a file or from one file to another."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from sketchd.db.history.checkpoints import is_ending
from sketchd.db.history.edges import hours_of, starts_of
from sketchd.db.history.index import Erasure
from sketchd.db.history.unsealed import LATE_TO
from sketchd.db.panes import recent
from sketchd.model.batch import Labels, Rows
from sketchd.sketches.arrays import Integers, Mask
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.summary import Plan, Summary
from sketchd.sketches.tape import tape_of

Name = tuple[str, bytes]
"""A stream, and the labels of one of its series as a JSON object."""


class Keeping(NamedTuple):
    """How one stream's history is kept."""

    plan: Plan
    length: int
    coarse_until: int


class Step(NamedTuple):
    """If its summary's plan is `whole`, it is a checkpoint."""

    name: int
    late_to: int
    summary: Summary


class Contents(NamedTuple):
    names: list[Name]
    rows: Rows
    """Their `series`, like a step's `name`, is a place in `names`."""
    steps: list[Step]

    @classmethod
    def join(cls, parts: Sequence["Contents"]) -> "Contents":
        """With its names in order."""
        names = sorted({name for part in parts for name in part.names})
        places, steps = {name: place for place, name in enumerate(names)}, []
        rows, start = recent.concatenate([part.rows for part in parts]), 0
        for part in parts:
            moved = np.array([places[name] for name in part.names], np.int32)
            rows.records["series"][start : start + len(part.rows.records)] = moved[
                part.rows.records["series"]
            ]
            steps += [step._replace(name=int(moved[step.name])) for step in part.steps]
            start += len(part.rows.records)
        return cls(names, rows, steps)

    @property
    def entries(self) -> int:
        return len(self.rows.records) + sum(entries_of(step.summary) for step in self.steps)

    def column(self, field: str) -> Integers:
        """For the updates and then the steps: `name`, `first`, `last` or `late_to`."""
        of_rows = self.rows.records[{"name": "series", "late_to": LATE_TO}.get(field, "time")]
        holders = self.steps if field in Step._fields else [step.summary for step in self.steps]
        return np.concatenate([of_rows, np.array([getattr(one, field) for one in holders], np.int64)])

    def take(self, chosen: Integers | Mask) -> "Contents":
        """By their places in a `column`."""
        if chosen.dtype == np.bool_:
            return self if chosen.all() else self.take(chosen.nonzero()[0])
        count = len(self.rows.records)
        rows = Rows(self.rows.records.take(chosen[chosen < count]), self.rows.text)
        return Contents(
            self.names, rows, [self.steps[one - count] for one in chosen[chosen >= count].tolist()]
        )

    def without(self, erasures: Sequence[Erasure]) -> "Contents":
        return self.take(self.column("last") >= erased_before(self.names, erasures)[self.column("name")])

    def reduced(self, keeping_of: Callable[[str], Keeping], now: int, zone: ZoneInfo) -> "Contents":
        """Without what is too old, and with one step for each series and span that has many updates.

        It spends `self`.
        """
        by_stream = {stream: keeping_of(stream) for stream in {stream for stream, _ in self.names}}
        keepings = [by_stream[stream] for stream, _ in self.names]
        lengths, coarse_until, k = (
            np.array([(*one[1:], one.plan.k) for one in keepings], np.int64).reshape(-1, 3).T
        )
        kept = self.take(self.column("last") >= now - lengths[self.column("name")])
        names, first, last, late_to = map(kept.column, ("name", "first", "last", "late_to"))
        starts, count = starts_of(first, coarse_until[names], zone), len(kept.rows.records)
        is_coarse = first < coarse_until[names]
        if is_coarse.any():  # No checkpoint is left inside an hour for them to be late to.
            late_to[is_coarse] *= hours_of(late_to[is_coarse], zone) > starts[is_coarse]
            kept.rows.records[LATE_TO] = late_to[:count]

        cells: defaultdict[tuple[int, ...], list[Summary]] = defaultdict(list)
        ends, afters = (
            starts_of(last[count:] + later, coarse_until[names[count:]] + later, zone) for later in (0, 1)
        )
        steps = []
        for place, (step, end, after) in enumerate(zip(kept.steps, ends, afters, strict=True), count):
            if not step.summary.plan.whole and end == starts[place]:
                cells[step.name, int(starts[place]), int(late_to[place])].append(step.summary)
            elif not step.summary.plan.whole or is_ending(step.summary) or after > last[place]:
                steps.append(step)
        raw = _absorb(kept.rows, starts[:count], k, [one.plan for one in keepings], cells)
        for (name, _, late), parts in cells.items():
            steps.append(Step(name, late, parts[0] if len(parts) == 1 else Summary.merge(parts)))
        return Contents(self.names, Rows(kept.rows.records[raw], kept.rows.text), steps)


NOTHING = Contents([], recent.NO_ROWS, [])


def name_of(stream: str, labels: Labels) -> Name:
    return stream, msgspec.json.encode(dict(labels))


def labels_in(text: bytes) -> Labels:
    return tuple(msgspec.json.decode(text, type=dict[str, str]).items())


def entries_of(step: Summary) -> int:
    """About as many updates would take as much room."""
    records = sum(piece.rows for piece in step.fields)
    return 8 + records + len(step.sample) + len(step.timeline) + len(step.pairs) + len(step.buckets)


def erased_before(names: Sequence[Name], erasures: Sequence[Erasure]) -> Integers:
    """For each series, the time before which it has no history."""
    times = np.full(len(names), -1)
    for erasure in erasures:
        places = [place for place, (stream, _) in enumerate(names) if erasure.covers(stream)]
        if erasure.labels:
            places = [place for place in places if erasure.matches(labels_in(names[place][1]))]
        times[places] = np.maximum(times[places], erasure.before)
    return times


def _absorb(
    rows: Rows, starts: Integers, k: Integers, plans: list[Plan], cells: dict[tuple[int, ...], list[Summary]]
) -> Mask:
    """Adds updates to the `cells` that exist or would have more than k. Returns those that stay raw."""
    records = rows.records
    keys = np.column_stack([records["series"], starts, records[LATE_TO]])
    order = np.lexsort(keys.T[::-1])
    firsts = np.flatnonzero(np.diff(keys[order], axis=0, prepend=-1).any(axis=1))
    sizes, keys, raw = np.diff(firsts, append=len(order)), keys[order[firsts]], np.ones(len(order), np.bool_)
    is_large = sizes > k[keys[:, 0]]
    for place in np.flatnonzero(is_large | np.isin(keys[:, 0], [cell[0] for cell in cells])).tolist():
        if (cell := tuple(keys[place].tolist())) in cells or is_large[place]:
            chosen = order[firsts[place] : firsts[place] + sizes[place]]
            chunk, raw[chosen] = Chunk(*tape_of(Rows(records.take(chosen), rows.text))), False
            cells[cell].append(Summary(plan=plans[cell[0]]).plus(chunk))
    return raw
