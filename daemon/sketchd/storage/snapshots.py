"""Writes snapshots. One adds a section to the file of the one before, with only what has changed since.

A pane is written once, a tail's updates once each, and nothing of a series that stood still. So a file
gathers parts that are of no more use, and the store starts a new one now and then.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np
import xxhash
from msgspec.structs import astuple
from numpy.typing import NDArray

from sketchd.db.panes.folded import Folded
from sketchd.db.reader.image import Image
from sketchd.db.reader.tail import runs_of
from sketchd.native.columns import lengthened
from sketchd.sketches.arrays import Integers
from sketchd.sketches.narrow import narrowed
from sketchd.sketches.summary import Summary
from sketchd.storage.appender import Appender
from sketchd.storage.codec import frames
from sketchd.storage.codec.arrays import store_array
from sketchd.storage.codec.files import (
    BLOCK_COLUMNS,
    MOST_BLOCK_SERIES,
    Arrivals,
    Block,
    Entries,
    Origin,
    Parts,
    State,
)
from sketchd.storage.codec.rows import RowPacker
from sketchd.storage.codec.series import store_bloom, store_sketches, store_stream
from sketchd.storage.codec.summaries import store_summary
from sketchd.work.pacing import paced
from sketchd.work.queue import Priority, WorkQueue

# One fsync of a whole large snapshot would hold up the journal's, and so every acknowledgement.
_SYNC_BYTES = 1 << 24
_SERIES_WEIGHT = 8  # In updates, for the size of a block.

_WATCHED = ("identity", "revision", "updates", "seen_at")
WRITTEN = np.dtype([(name, np.int64) for name in (*_WATCHED, "id", "sketches")])
"""A series as the file has it. Ids count from 1, and within a stream in the order in which they came."""


@dataclass
class SnapshotFile:
    """What a file holds, so far as a later section needs to know."""

    path: Path
    size: int = 0
    ids: int = 0
    series: NDArray[np.void] = field(default_factory=lambda: np.zeros(0, WRITTEN))
    """By slot."""
    streams: dict[str, tuple[object, ...]] = field(default_factory=dict)
    """The fields of their definitions."""
    summaries: WeakKeyDictionary[Summary, int] = field(default_factory=WeakKeyDictionary)
    blooms: dict[tuple[str, int], int] = field(default_factory=dict)
    """Both give offsets. A filter goes by its stream and a checksum."""


class Snapshot:
    def __init__(self, image: Image, origin: Origin, entries: Entries, file: SnapshotFile) -> None:
        """`file` is of no use if this fails."""
        self._image, self._origin, self._file = image, origin, file
        self.entries = {name: dict(kept) for name, kept in entries.items()}

    async def write(self, work: WorkQueue) -> None:
        """Returns once all of it is on the disk."""
        pieces, unsynced = self._frames(), 0
        with contextlib.closing(Appender()) as appender:
            appender.open(self._file.path, keeping=self._file.size)
            while block := await work.run(partial(frames.next_block, pieces), Priority.BACKGROUND):
                appender.append(block)
                if (unsynced := unsynced + len(block)) >= _SYNC_BYTES:
                    unsynced = 0
                    await appender.flush(sync=True)
            await appender.flush(sync=True)

    def _frames(self) -> Iterator[bytearray]:
        image, file = self._image, self._file
        if not file.size:
            yield self._placed(frames.encode(self._origin))
        removed, changed, added = self._compare()
        for run in runs_of(added + _SERIES_WEIGHT, _SERIES_WEIGHT * MOST_BLOCK_SERIES):
            yield from self._block(changed[run], added[run])
        blooms, file.blooms = file.blooms, {}
        for name, bloom in image.blooms.items():
            key = name, xxhash.xxh3_64_intdigest(bloom.bits.data, bloom.keys)
            if key not in blooms:
                blooms[key] = self._next_part
                yield from self._parts([frames.encode(store_bloom(name, bloom))])
            file.blooms[key] = blooms[key]
        streams, file.streams = file.streams, {one.name: astuple(one) for one in paced(image.streams)}
        changed_streams = (one for one in paced(image.streams) if streams.pop(one.name, None) != astuple(one))
        state = State(
            commit=self._origin.commit,
            now=image.now,
            streams=tuple(map(store_stream, changed_streams)),
            dropped=tuple(streams),
            blooms=tuple(file.blooms.values()),
            removed=store_array(removed, "i64"),
            entries=self.entries,
        )
        del self._image
        yield self._placed(frames.encode(state))

    def _compare(self) -> tuple[Integers, Integers, Integers]:
        """The ids that are gone, the slots that changed, and how many updates of each tail are new."""
        image, file = self._image, self._file
        stored = image.is_stored
        file.series = lengthened(file.series, len(stored))
        written = file.series[: len(stored)]
        gone = (written["id"] > 0) & (written["identity"] != image.column("identity"))
        removed = written["id"][gone]
        written[gone] = 0
        differs = np.any([written[name] != image.column(name) for name in _WATCHED], axis=0)
        changed = np.flatnonzero(stored & (differs | (written["id"] == 0)))
        changed = changed[np.lexsort([image.column(name)[changed] for name in ("identity", "stream")])]
        # While its revision stays, a series' sketches do too, and its tail only grows.
        has_grown = (written["id"] > 0) & (written["revision"] == image.column("revision"))
        image.let_go(has_grown | ~stored)
        written["sketches"][~has_grown] = 0
        added = np.where(has_grown, image.column("updates") - written["updates"], image.column("rows"))
        return removed, changed, added[changed]

    def _block(self, slots: Integers, added: Integers) -> Iterator[bytearray]:
        image, file, written = self._image, self._file, self._file.series
        for slot in slots[image.have_sketches(slots)].tolist():
            written["sketches"][slot], parts = self._sketches(image.folded(slot))
            image.let_go(slot)
            yield from self._parts(parts)
        new = slots[written["id"][slots] == 0]
        written["id"][new], file.ids = file.ids + 1 + np.arange(len(new)), file.ids + len(new)
        packer, arrivals = RowPacker(), self._next_part
        packer.add(*image.latest_rows(slots, added))
        yield from self._parts([frames.encode(Arrivals(tuple(image.names(new)), packer.take()))])
        for name in _WATCHED:
            written[name][slots] = image.column(name)[slots]
        own = {
            "id": written["id"][slots],
            "sketches": written["sketches"][slots],
            "number": slots,
            "added": added,
        }
        columns = np.column_stack(
            [own[name] if name in own else image.column(name)[slots] for name in BLOCK_COLUMNS]
        )
        stored = store_array(narrowed(columns, len(BLOCK_COLUMNS)), "i64")
        yield self._placed(frames.encode(Block(stored, arrivals)))

    def _sketches(self, folded: Folded) -> tuple[int, list[bytearray]]:
        """The offset of their record, and the parts that the file lacks, which end with that."""
        known, parts, at = self._file.summaries, [], self._next_part
        for summary in paced((folded.whole, *folded.panes)):
            if summary not in known:
                parts.append(frames.encode(store_summary(summary.packed())))
                known[summary], at = at, at + len(parts[-1])
        offsets = [known[summary] for summary in (folded.whole, *folded.panes)]
        return at, [*parts, frames.encode(store_sketches(folded, offsets))]

    @property
    def _next_part(self) -> int:
        return self._file.size + _PARTS_BYTES

    def _parts(self, parts: list[bytearray]) -> Iterator[bytearray]:
        return map(self._placed, (frames.encode(Parts.of(sum(map(len, parts)))), *parts))

    def _placed(self, frame: bytearray) -> bytearray:
        self._file.size += len(frame)
        return frame


_PARTS_BYTES = len(frames.encode(Parts.of(0)))
