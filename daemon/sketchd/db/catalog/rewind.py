"""Moves every local series back in time with the clock, so that each update keeps its age."""

import numpy as np
from msgspec.structs import replace

from sketchd.db.catalog.catalog import Catalog
from sketchd.db.history.checkpoints import Mark
from sketchd.db.panes.folded import Folded
from sketchd.db.reader.tail import runs_of
from sketchd.model.batch import Batch, Rows, SeriesTable, Slots
from sketchd.model.durations import HOUR
from sketchd.sketches.tape import rows_on

_ROWS_AT_ONCE = 1 << 16
_COUNTS = ("updates", "deletions", "uncertain", "grouped")


def rewind(catalog: Catalog, by: int) -> None:
    """By whole seconds. History must have been cut, and keeps the times that it has."""
    head = catalog.head
    head.worker.wait()
    slots = np.flatnonzero(head.are_local()).astype(np.int32)
    for slot in slots[head.latest[slots].nonzero()[0]].tolist():
        series = catalog.series(slot)
        series.change(_folded_earlier(series.folded, by))
    for run in runs_of(head.tails.states["rows"][slots] + 1, _ROWS_AT_ONCE):
        _rewrite_tails(catalog, slots[run], by)
    for name in ("seen_at", "late_before"):
        head.facts[name][slots] = np.maximum(head.facts[name][slots] - by, 0)
    head.revise(slots)
    catalog.now = max(catalog.now - by, 0)
    for stream in catalog.streams.values():
        stream.fields_since = tuple((name, min(time, catalog.now)) for name, time in stream.fields_since)
        stream.emptied_at = min(stream.emptied_at, catalog.now)


def _folded_earlier(folded: Folded, by: int) -> Folded:
    kept = folded.forgetting_before(by + HOUR)  # There is no time before 1970.
    return replace(
        folded,
        whole=folded.whole.earlier(by),
        panes=tuple(pane.earlier(by) for pane in kept.panes),
        recent=tuple(_rows_earlier(rows, by) for rows in folded.recent),
        forgotten_until=max(kept.forgotten_until - by, min(kept.forgotten_until, 0)),
        methods={name: sketch.earlier(by) for name, sketch in folded.methods.items()},
        caught_up={},
        mark=Mark(),
    )


def _rows_earlier(rows: Rows, by: int) -> Rows:
    records = rows.records.copy()
    records["time"] = np.maximum(records["time"] - by, 0)
    return Rows(records, rows.text)


def _rewrite_tails(catalog: Catalog, slots: Slots, by: int) -> None:
    """Not in place, since history and readers hold the strips."""
    head, tails = catalog.head, catalog.head.tails
    before, readers = tails.freeze(slots), [head.holders, *catalog.pinned.values()]
    rows = _rows_earlier(rows_on(before.tape, before.picks(np.arange(len(slots)))), by)
    for slot, most_rows in zip(slots.tolist(), before.states["most_rows"].tolist(), strict=True):
        tails.clear(slot, most_rows, readers)
    owners = slots.repeat(before.states["rows"])
    done = tails.append(Batch(SeriesTable(), *rows), owners, catalog.fold, head.worker.wait)
    for slot in np.unique(owners[done:]).tolist():
        catalog.series(slot).mark_incomplete()
    for name in _COUNTS:
        tails.states[name][slots] = before.states[name]
    for name in ("first_time", "last_time"):
        times = before.states[name]
        tails.states[name][slots] = np.where(before.states["updates"], np.maximum(times - by, 0), times)
