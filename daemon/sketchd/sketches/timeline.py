"""Totals by the second: a table whose keys are the slots' start times.

Totals are cheap, so they are kept finer than panes, and `count` has sharper edges than other answers.
"""

import numpy as np

from sketchd.model.batch import Bytes
from sketchd.model.durations import SECOND
from sketchd.native.jit import kernel
from sketchd.sketches.arrays import Floats, Hashes, Integers
from sketchd.sketches.table import LAST_TIME, NEGATED_FIRST_TIME, KeyTable
from sketchd.sketches.tape import Picks, picked, time_at, weight_at
from sketchd.sketches.weights import ALL_CUMULANTS, add_update

_SLOT_SECONDS = (5, 15, 60, 300, 900, 3600, 1 << 40)


def coarsened(timeline: KeyTable, most_slots: int) -> KeyTable:
    for seconds in _SLOT_SECONDS:
        if len(timeline) <= most_slots:
            break
        timeline = _by_start(timeline, seconds)
    return timeline


def total_of(timeline: KeyTable) -> Floats:
    """Its sums over all slots, in every column that there can be."""
    total = np.zeros(ALL_CUMULANTS)
    total[: timeline.sums.shape[1]] = timeline.sums.sum(axis=0)
    return total


def timeline_of(tape: Bytes, picks: Picks, width: int) -> KeyTable:
    runs = KeyTable(*_sum_runs(tape, picks, width))
    if len(runs) < 2 or (runs.hashes[1:] > runs.hashes[:-1]).all():
        return runs
    return _by_start(runs.take(runs.hashes.argsort(kind="stable")), 1)


def _by_start(timeline: KeyTable, seconds: int) -> KeyTable:
    starts = timeline.hashes - timeline.hashes % np.uint64(seconds)
    firsts = np.flatnonzero(np.r_[True, starts[1:] != starts[:-1]])
    sums, times = np.add.reduceat(timeline.sums, firsts), np.maximum.reduceat(timeline.maxima, firsts)
    return KeyTable(starts[firsts], sums, times)


@kernel
def _sum_runs(tape: Bytes, picks: Picks, width: int) -> tuple[Hashes, Floats, Integers]:
    """A row for each run of updates in one second. Most arrive in order, so runs are long."""
    seconds, sums = np.empty(len(picks), np.uint64), np.empty((len(picks), width))
    times = np.empty((len(picks), 2), np.int64)
    size, start, row = 0, -SECOND, np.uint64(0)
    for index in range(len(picks)):
        at = picked(tape, picks, index)
        time, (delta, p) = time_at(tape, at), weight_at(tape, at)
        if delta == 0:
            continue
        if not start <= time < start + SECOND:
            row, size, start = np.uint64(size), size + 1, time - time % SECOND
            seconds[row], sums[row], times[row, NEGATED_FIRST_TIME], times[row, LAST_TIME] = (
                time // SECOND,
                0,
                -time,
                time,
            )
        times[row, NEGATED_FIRST_TIME] = max(times[row, NEGATED_FIRST_TIME], -time)
        times[row, LAST_TIME] = max(times[row, LAST_TIME], time)
        add_update(sums, row, delta, p)
    return seconds[:size].copy(), sums[:size].copy(), times[:size].copy()
