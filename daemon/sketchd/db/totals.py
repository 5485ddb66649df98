"""What each stream's series add up to, for a status or a listing. No Python runs for each series."""

from collections.abc import Iterable
from typing import NamedTuple

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchd.db.catalog.catalog import Catalog
from sketchd.db.catalog.streams import Stream
from sketchd.db.head.series import NO_STREAM, UNWEIGHED
from sketchd.db.head.tails import TAIL
from sketchd.model.batch import Slots
from sketchd.model.messages import StreamInfo
from sketchd.native.jit import borrowing_kernel
from sketchd.work.pacing import paced

_SUMS = np.dtype(
    [(name, np.int64) for name in ("series", "updates", "deletions", "uncertain", "grouped", "bytes")]
)
_STATE_BYTES = TAIL.itemsize


class Totals(NamedTuple):
    """Three columns, with a row for each stream."""

    streams: list[Stream]
    identities: NDArray[np.int64]
    """No other stream has it, not even a later one of the same name."""
    sums: NDArray[np.void]

    @property
    def bytes(self) -> int:
        return int(self.sums["bytes"].sum())

    def describe(self, rows: Iterable[int]) -> list[StreamInfo]:
        return [_described(self.streams[row], self.sums[row]) for row in paced(rows)]


def totals_of(catalog: Catalog, only: Stream | None = None) -> Totals:
    """Of all streams, it may pause first."""
    head = catalog.head
    slots = only.series.slots() if only else np.arange(head.tails.slots, dtype=np.int32)
    changed = slots[head.facts["folded_bytes"][slots] == UNWEIGHED].tolist()
    for slot in changed if only else paced(changed):
        head.weigh(slot)
    slots = slots if only else np.arange(head.tails.slots, dtype=np.int32)
    sums = np.zeros(len(catalog.traits), _SUMS)
    _add_up(slots, head.stream_of, head.tails.states, head.facts, sums)
    for name in catalog.filters.streams:
        sums["bytes"][catalog.streams[name].number] += catalog.filters.bytes_of(name)
    streams = {only.number: only} if only else catalog.numbered
    numbers = np.fromiter(streams, np.int64)
    return Totals(list(streams.values()), catalog.traits["identity"][numbers], sums[numbers])


def _described(stream: Stream, sums: np.void) -> StreamInfo:
    series, updates, deletions, uncertain, grouped, size = sums.item()
    return StreamInfo(
        name=stream.name,
        series=series,
        updates=updates,
        bytes=size,
        settings=msgspec.json.decode(msgspec.json.encode(stream.settings)),
        deletions=deletions,
        labels=sorted(stream.series.label_names),
        uncertain=bool(uncertain),
        grouped=bool(grouped),
    )


@borrowing_kernel
def _add_up(
    slots: Slots,
    stream_of: Slots,
    states: NDArray[np.void],
    facts: NDArray[np.void],
    totals: NDArray[np.void],
) -> None:
    for slot in slots:
        if stream_of[slot] != NO_STREAM:
            state, total = states[slot], totals[stream_of[slot]]
            total["series"] += 1
            total["updates"] += state["updates"]
            total["deletions"] += state["deletions"]
            total["uncertain"] += state["uncertain"]
            total["grouped"] += state["grouped"]
            total["bytes"] += _STATE_BYTES + state["bytes"] + max(facts[slot]["folded_bytes"], 0)
