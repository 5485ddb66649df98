"""A whole series as it stood at an edge between steps.

Steps are samples, so their sum cannot tell which few keys are left after millions came and went. The levels
can, but only while the edge passes through a fold. So a fold writes down what they say:

- with deletions, at each edge that has k updates since the last checkpoint. The steps after one are then
  small enough to hold every update, and an edge with at most k open keys follows a checkpoint with at
  most 2 k, which has them all;
- at the next full hour after such a one, since coarse steps keep no other;
- without deletions, about once a day, which only spares a reader the steps before.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from sketchd.db.history.edges import hours_of, minute_of
from sketchd.db.layout import Layout
from sketchd.model.durations import DAY, HOUR, MINUTE
from sketchd.sketches import cells, levels, table, weights
from sketchd.sketches.arrays import Integers
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.summary import Plan, Summary
from sketchd.sketches.table import KeyTable
from sketchd.sketches.texts import Texts


class Mark(NamedTuple):
    """A series' latest checkpoint. After a restart it is unknown, so the next comes early."""

    time: int = 0
    updates: int = -(1 << 62)


def checkpoints_in(
    whole: Summary, tail: Chunk, updates: int, mark: Mark, layout: Layout
) -> tuple[list[Summary], Mark]:
    """For a fold of `tail` into `whole`, after which the series has had this many `updates`."""
    after, deletes = max(whole.last, min(whole.first, tail.first)), whole.has_deletions or tail.has_deletions
    is_soon = tail.last - max(mark.time, min(whole.first, tail.first)) < DAY
    if minute_of(tail.last) <= after or (is_soon and not deletes):
        return [], mark
    times, found = np.sort(tail.times), []
    for edge, is_hour in _edges(np.append(times[times > after], after), layout):
        before = updates - len(times) + int(times.searchsorted(edge))
        is_heavy = before - mark.updates >= layout.step.k
        if deletes:
            is_due = is_heavy or (is_hour and mark.time > edge - HOUR)
        else:
            is_due = is_heavy and is_hour and edge - mark.time >= DAY
        if is_due and edge <= tail.last:
            found.append(checkpoint(whole, tail.between(-1, edge), edge, layout))
            mark = Mark(edge, before)
    return found, mark


def checkpoint(whole: Summary, tail: Chunk, edge: int, layout: Layout) -> Summary:
    """All of both is before the edge. Its times are those of the last microsecond before that."""
    summary = whole.as_step(replace(layout.step, whole=True))
    summary = replace(summary.plus(tail) if len(tail) else summary, first=edge - 1, last=edge - 1)
    is_certain = summary.timeline.sums.shape[1] <= weights.WITH_DELETIONS
    if summary.has_deletions and is_certain and whole.plan.levels:
        summary = _with_open_keys(summary, whole, tail, layout.seed)
    return summary


def ending(plan: Plan, time: int) -> Summary:
    """The checkpoint of a series that was removed."""
    return Summary(plan=replace(plan, whole=True), first=time, last=time)


def is_ending(summary: Summary) -> bool:
    return summary.plan.whole and not len(summary.timeline)


def _edges(times: Integers, layout: Layout) -> Iterator[tuple[int, bool]]:
    """The ends of the minutes and the hours that have these times, and which of them end an hour."""
    minutes = np.unique(times - times % MINUTE)
    hours = set((hours_of(minutes, layout.zone) + HOUR).tolist())
    return ((edge, edge in hours) for edge in sorted(hours.union((minutes + MINUTE).tolist())))


def _with_open_keys(summary: Summary, whole: Summary, tail: Chunk, seed: int) -> Summary:
    arrivals = levels.listed(*tail.weighted_keys(whole.plan.key_bytes)[0]) if len(tail) else table.EMPTY
    keys, k = levels.decode(whole.levels[:1], arrivals, seed), summary.plan.k
    if not keys.complete or len(keys) > 2 * k:
        keys = table.merge([keys], k)
    if keys.threshold < summary.sample.threshold:
        return summary
    known = [*whole.texts, *summary.texts, tail.key_texts(keys.hashes)]
    known += [cells.texts_in(keys.hashes, keys.maxima)] if len(keys) else []
    sums = np.hstack([np.maximum(keys.sums, 0), np.maximum(-keys.sums, 0)])
    summary = replace(
        summary,
        sample=KeyTable(keys.hashes, sums, np.empty((len(keys), 0), np.int64), keys.threshold),
        texts=(*summary.texts, Texts.gather(known, keys.hashes)),
    )
    return replace(summary, heavy=None, ams=None) if keys.complete else summary
