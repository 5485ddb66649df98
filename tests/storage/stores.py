"""A store in this process. A crash is a copy of its directory, taken while it runs."""

import asyncio
import contextlib
import math
import shutil

from sketchd.storage.directory import Directory
from sketchd.storage.recovery import recover
from sketchd.storage.settings import StorageSettings
from sketchd.storage.store import Store, Timing
from sketchd.work.queue import WorkQueue
from tests.storage.engines import new_engine

# Compiling a kernel looks like a long replay, and would bring on a snapshot that no test expects.
NO_TIMED_SNAPSHOTS = Timing(replay_seconds=math.inf)


@contextlib.asynccontextmanager
async def storing(path, engine, timing=NO_TIMED_SNAPSHOTS, **settings):
    with contextlib.closing(Directory(path, engine.seed, engine.clock)) as directory:
        parts = engine.database, engine.changes, {}, WorkQueue(), asyncio.Lock()
        store = Store(directory, StorageSettings(**{"max_replay_time": "1d"} | settings), *parts, timing)
        await store.recover()
        async with store.running():
            yield store


async def crash(store, copy):
    await store.stored()
    return copied(store, copy)


def copied(store, copy):
    synced = (store.folder / "synced").read_bytes()  # First, or it could get ahead of the journal's copy.
    (shutil.copytree(store.folder, copy) / "synced").write_bytes(synced)
    return copy


def recovered_from(path, engine=None):
    """The engine, and the warnings. By default it has no rules, since a replay must need none."""
    engine = engine or new_engine(streams=[])
    with contextlib.closing(Directory(path, engine.seed, engine.clock)) as directory:
        return engine, recover(directory, engine.database).warnings


def files_in(path):
    return {file.name: file.read_bytes() for file in path.rglob("*") if file.is_file()}
