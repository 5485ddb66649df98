"""The whole state at one instant: a version of the database, written a few series at a time."""

import contextlib
from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from sketchd.db.database import Database
from sketchd.db.reader.version import SeriesVersion, Version
from sketchd.storage.appender import Appender
from sketchd.storage.codec import frames, schema
from sketchd.storage.codec.files import Contents, Entries, Numbered, Origin
from sketchd.storage.codec.frames import require
from sketchd.storage.codec.series import store_bloom, store_series, store_stream
from sketchd.storage.directory import read_frames
from sketchd.storage.replay import Replayer
from sketchd.work.pacing import paced
from sketchd.work.queue import Priority, WorkQueue

# One fsync of a whole large snapshot would hold up the journal's, and so every acknowledgement.
_SYNC_BYTES = 1 << 24


class Snapshot:
    def __init__(self, database: Database, origin: Origin, entries: Entries) -> None:
        version = database.read(with_blooms=True)
        self.numbers = numbers_in(version)
        self._records = _records(
            version, origin, self.numbers, {name: dict(kept) for name, kept in entries.items()}
        )

    async def write(self, path: Path, work: WorkQueue) -> int:
        """Returns its size, once all of it is on the disk."""
        size = synced = 0
        with contextlib.closing(Appender()) as file:
            file.open(path)
            while block := await work.run(partial(frames.next_block, self._records), Priority.BACKGROUND):
                file.append(block)
                if (size := size + len(block)) - synced >= _SYNC_BYTES:
                    synced = size
                    await file.flush(sync=True)
            await file.flush(sync=True)
        return size


def numbers_in(version: Version) -> tuple[Numbered, ...]:
    return tuple(
        Numbered(number=series.number, stream=series.stream, labels=series.labels, k_limit=series.k_limit)
        for series in _stored_series(version)
    )


def load_snapshot(path: Path, origin: Origin, database: Database) -> Contents:
    """Fills an empty database, but for its time. After a CorruptError the database holds some part."""
    replayer, bodies = Replayer(database), read_frames(path)
    require(frames.parse(next(bodies, b""), Origin) == origin, "it belongs elsewhere")
    contents: Contents = frames.parse(next(bodies, b""), Contents)
    # The series are made in their order first, since sums of floats depend on it.
    for stream in contents.streams:
        replayer.apply(stream)
    for numbered in contents.series:
        replayer.apply(numbered)
    due: set[tuple[str, schema.Labels | None]] = {(one.stream, one.labels) for one in contents.series}
    due |= {(stream.name, None) for stream in contents.streams if stream.has_bloom}
    for body in bodies:
        record = frames.parse(body, schema.Series | schema.Bloom)
        name = record.stream, record.labels if isinstance(record, schema.Series) else None
        require(name in due, "it holds something twice, or that it does not list")
        due.remove(name)
        replayer.apply(record)
    require(not due, "it ends early")
    return contents


def _stored_series(version: Version) -> Iterator[SeriesVersion]:
    """What a hub has from the broker, it gets from there again."""
    return (series for series in version.all_series() if series.provenance != "broker")


def _records(
    version: Version, origin: Origin, numbers: tuple[Numbered, ...], entries: Entries
) -> Iterator[schema.Record]:
    yield origin
    streams = tuple(map(store_stream, paced(version.streams.values())))
    yield Contents(now=version.now, streams=streams, series=numbers, entries=entries)
    yield from (store_bloom(name, bloom) for name, bloom in version.blooms.items())
    # Each series is let go once it is written, with all that the database has replaced since.
    waiting = deque(_stored_series(version))
    del version
    while waiting:
        yield store_series(waiting[0])
        waiting.popleft()
