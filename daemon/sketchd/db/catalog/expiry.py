"""Frees panes that are too old, and series that have been idle for their stream's `expire_after`."""

import numpy as np
from numpy.typing import NDArray

from sketchd.db.catalog.catalog import Catalog
from sketchd.db.head.series import LOCAL, NO_STREAM
from sketchd.model.batch import Slots
from sketchd.native.jit import kernel


def expire(catalog: Catalog, now: int) -> None:
    head, traits = catalog.head, catalog.traits
    head.worker.wait()
    for slot in np.flatnonzero(head.column("expires_at") < now).tolist():
        catalog.series(slot).expire(now)
    idle = _idle(head.stream_of[: head.tails.slots], head.tails.states, head.facts, traits, now)
    if len(idle):
        idle = idle[head.stream_of[idle].argsort(kind="stable")]
        for slots in np.split(idle, np.flatnonzero(np.diff(head.stream_of[idle])) + 1):
            catalog.remove_series(slots)
    for number in np.flatnonzero((traits["patience"] >= 0) & traits["unused"]).tolist():
        catalog.drop(catalog.numbered[number].name)


@kernel
def _idle(
    stream_of: Slots, states: NDArray[np.void], facts: NDArray[np.void], traits: NDArray[np.void], now: int
) -> Slots:
    """Goes by arrival, as seen from one call to the next, since an update's own time may be old."""
    idle, count = np.empty(len(stream_of), np.int32), 0
    for slot, stream in enumerate(stream_of):
        series = facts[slot]
        if stream == NO_STREAM or traits[stream]["patience"] < 0 or series["provenance"] != LOCAL:
            continue
        if series["seen_updates"] != states[slot]["updates"]:
            series["seen_updates"], series["seen_at"] = states[slot]["updates"], now
        if now - series["seen_at"] > traits[stream]["patience"]:
            idle[count], count = slot, count + 1
    return idle[:count]
