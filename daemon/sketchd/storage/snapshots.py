"""The whole state at one instant, written while ingest goes on.

Taking a snapshot copies only each tail's counters. The series are then encoded a few at a time.
Until its next fold a series only gains rows at the end of its tail, and the counters say where the
tail ended. One that is about to fold is encoded first, out of turn.
"""

import asyncio
import time
from pathlib import Path

from sketchd.db.head.series import Series
from sketchd.engine import Internals
from sketchd.storage.appender import Appender
from sketchd.storage.changes import is_stored
from sketchd.storage.codec import frames, schema
from sketchd.storage.codec.files import Contents, Entries, Numbered, Origin
from sketchd.storage.codec.frames import require
from sketchd.storage.codec.series import (
    load_bloom,
    load_series,
    load_stream,
    store_bloom,
    store_series,
    store_stream,
)
from sketchd.storage.directory import read_frames

_SLICE_SECONDS = 0.005
_BLOCK_BYTES = 1 << 21
# One fsync of a whole large snapshot would hold up the journal's, and so every acknowledgement.
_SYNC_BYTES = 1 << 24


class Snapshot:
    def __init__(
        self, path: Path, origin: Origin, engine: Internals, names: tuple[Numbered, ...], entries: Entries
    ) -> None:
        """From now until `write` returns, `rescue` must hear of each series before it is rewritten."""
        registry, filters = engine.registry, engine.registry.filters
        self._states = registry.tails.states.copy()
        self._waiting = {
            series.slot: (stream.name, series)
            for stream in registry.streams.values()
            for series in stream.series.values()
            if is_stored(series)
        }
        self._block = bytearray()
        self.size = 0
        self._file = Appender()
        self._file.open(path)
        streams = tuple(store_stream(stream, filters) for stream in registry.streams.values())
        self._add(origin)
        self._add(Contents(now=engine.now, streams=streams, series=names, entries=entries))
        for name in filters.streams:
            self._add(store_bloom(name, filters))

    def rescue(self, series: Series) -> None:
        if waiting := self._waiting.pop(series.slot, None):
            self._add_series(*waiting)

    async def write(self) -> None:
        """Returns once all of it is on the disk."""
        try:
            synced = 0
            while self._waiting:
                deadline = time.monotonic() + _SLICE_SECONDS
                while self._waiting and time.monotonic() < deadline:
                    self._add_series(*self._waiting.popitem()[1])
                if self.size - synced < _SYNC_BYTES:
                    await asyncio.sleep(0)
                else:
                    synced = self.size
                    await self._file.flush(sync=True)
            self._send_block()
            await self._file.flush(sync=True)
        finally:
            self._waiting.clear()
            self._file.close()

    def _add_series(self, stream: str, series: Series) -> None:
        self._add(store_series(stream, series, self._states[series.slot]))

    def _add(self, record: schema.Record) -> None:
        frame = frames.encode(record)
        self.size += len(frame)
        if self._block:
            self._block += frame
        else:
            self._block = frame
        if len(self._block) >= _BLOCK_BYTES:
            self._send_block()

    def _send_block(self) -> None:
        self._file.append(self._block)
        self._block = bytearray()


def load_snapshot(path: Path, origin: Origin, engine: Internals) -> Contents:
    """Fills an empty engine, but for its time. After a CorruptError the engine holds some part."""
    registry, bodies = engine.registry, read_frames(path)
    require(frames.parse(next(bodies, b""), Origin) == origin, "it belongs elsewhere")
    contents: Contents = frames.parse(next(bodies, b""), Contents)
    for stored in contents.streams:
        load_stream(stored, registry)
    unfilled = set(registry.filters.streams)
    for body in bodies:
        record = frames.parse(body, schema.Series | schema.Bloom)
        if isinstance(record, schema.Series):
            load_series(record, registry, engine.seed)
        else:
            load_bloom(record, registry.filters)
            unfilled.discard(record.stream)
    require(not unfilled and registry.series_count == len(contents.series), "it ends early")
    # Sums of floats depend on the order of the series, so that is put back too.
    for named in contents.series:
        stream = registry.streams.get(named.stream)
        if stream is None or named.labels not in stream.series:
            raise frames.CorruptError("it lacks a series that it lists")
        stream.series[named.labels] = stream.series.pop(named.labels)
    return contents
