"""The stored format: a frame's header, and past the checksum, a series or a commit of the journal."""

import contextlib

import msgspec
import numpy as np

from sketchd.engine import Engine, Internals
from sketchd.model.messages import SketchdError
from sketchd.storage.codec import files, frames, schema
from sketchd.storage.codec.series import load_series, store_series, store_stream
from sketchd.storage.replay import Replayer

_SEED = 7
_STREAMS = {
    "plain": {"k": 16, "last": 2, "deletion_proof": "off"},
    "proof": {"k": 16, "last": 0, "horizon": "0s"},
    "numbers": {"k": 16, "last": 0, "numeric": True, "deletion_proof": "off"},
    "lean": {"k": 16, "lean": True},
}


def _new_engine():
    engine = Engine(seed=_SEED, clock="event")
    for name, settings in _STREAMS.items():
        engine.declare(name, settings)
    return engine


def seeds(_):
    for keys in (np.arange(3), np.arange(20)):
        engine = _new_engine()
        registry = Internals(engine).registry
        for name, stream in registry.streams.items():
            engine.add(name, keys, deltas=keys % 3 - 1, t=1000, groups=keys % 2 if name == "plain" else None)
            (series,) = stream.series.values()
            series.fold()
            engine.add(name, [1, 2], p=0.5, t=1001)
            stored = store_series(name, series)
            yield msgspec.msgpack.encode(stored)
            named = files.Numbered(number=0, stream=name, labels=(("dc", "x"),), k_limit=16)
            changes = (store_stream(stream, registry.filters), named, stored.tail)
            changes += (files.Removed(0), files.Dropped(name))
            commit = files.Commit(number=1, synced=0, now=5, changes=changes)
            yield msgspec.msgpack.encode(commit)
    yield bytes(frames.encode(commit))


def check(data):
    with contextlib.suppress(SketchdError):
        frames.decode(data, files.Commit)
    with contextlib.suppress(frames.CorruptError):
        record = frames.parse(data, schema.Series | files.Commit)
        engine = Internals(_new_engine())
        if isinstance(record, schema.Series):
            load_series(record, engine.registry, _SEED)
        else:
            replayer = Replayer(engine)
            for change in record.changes:
                replayer.apply(change)
