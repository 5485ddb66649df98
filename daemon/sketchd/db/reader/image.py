"""Every series that is stored, of all streams, as it was at one instant: what a snapshot reads."""

from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchd.db.head.series import BROKER, FACTS, LOCAL, NO_STREAM, Head, settled
from sketchd.db.labels import LabelIndex
from sketchd.db.panes.folded import Folded
from sketchd.db.values import BloomFilter, StreamDefinition
from sketchd.model.batch import Labels, Rows, Slots
from sketchd.sketches.arrays import Integers, Mask
from sketchd.sketches.tape import rows_on


class Image:
    """A series goes by its slot, which is also its number in the journal."""

    def __init__(
        self,
        head: Head,
        now: int,
        streams: dict[int, tuple[StreamDefinition, LabelIndex]],
        blooms: dict[str, BloomFilter],
    ) -> None:
        self.now, self.blooms, self._streams = now, blooms, streams
        slots = np.arange(head.tails.slots, dtype=np.int32)
        self.tails, self._facts = head.tails.freeze(slots), head.facts.take(slots)
        self._stream_of, self._latest = head.stream_of.take(slots), head.latest.take(slots)
        self._remote: Mask = self._facts["provenance"] != LOCAL

    @property
    def streams(self) -> list[StreamDefinition]:
        return [definition for definition, _ in self._streams.values()]

    @property
    def is_stored(self) -> Mask:
        """What a hub has from the broker, it gets from there again."""
        return np.asarray((self._stream_of != NO_STREAM) & (self._facts["provenance"] != BROKER))

    def column(self, name: str) -> NDArray[Any]:
        """One of `Facts` or of `TailState`, or `remote`, or the number of its `stream`."""
        if name == "stream":
            return self._stream_of
        if name == "remote":
            return self._remote
        return self._facts[name] if name in (FACTS.names or ()) else self.tails.states[name]

    def names(self, slots: Integers) -> list[tuple[str, Labels]]:
        names: list[tuple[str, Labels]] = []
        for run in np.split(slots, np.flatnonzero(np.diff(self._stream_of[slots])) + 1) if len(slots) else ():
            stream, index = self._streams[self._stream_of[run[0]]]
            names += zip(repeat(stream.name), index.labels_of(self._facts["row"][run]))
        return names

    def latest_rows(self, slots: Integers, counts: Integers) -> tuple[Rows, Slots]:
        """The last so many of each tail, and for each update the place of its slot in `slots`."""
        rows = rows_on(self.tails.tape, self.tails.picks(slots, counts))
        return rows, np.arange(len(slots), dtype=np.int32).repeat(counts)

    def have_sketches(self, slots: Integers) -> Mask:
        return self._latest[slots].astype(np.bool_)

    def folded(self, slot: int) -> Folded:
        return settled(self._latest[slot])

    def let_go(self, slots: Integers | Mask | int) -> None:
        """Of their sketches, which the database may have replaced since."""
        self._latest[slots] = None
