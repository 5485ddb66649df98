"""The stored format: a frame's header, and past the checksum, a series or a commit of the journal."""

import contextlib

import msgspec
import numpy as np

from sketchd.model.messages import SketchdError
from sketchd.sketches import bloom
from sketchd.storage.codec import files, frames, schema
from sketchd.storage.codec.series import load_stream, store_series, store_stream
from sketchd.storage.replay import Replayer
from tests.engines import OpenEngine

_SEED = 7
_STREAMS = {
    "plain": {"k": 16, "last": 2, "deletion_proof": "off"},
    "proof": {"k": 16, "last": 0, "horizon": "0s"},
    "long": {"k": 16, "last": 0, "horizon": "0s", "key_bytes": 16},
    "numbers": {"k": 16, "last": 0, "numeric": True, "deletion_proof": "off"},
    "fields": {"k": 16, "last": 0, "deletion_proof": "off", "fields": ["f"]},
    "lean": {"k": 16, "lean": True},
}


def _new_engine():
    engine = OpenEngine(seed=_SEED, clock="event")
    for name, settings in _STREAMS.items():
        engine.declare(name, settings)
    return engine


def seeds(_):
    for keys in (np.arange(3), np.arange(20)):
        engine = _new_engine()
        for name in _STREAMS:
            more = {"plain": {"groups": keys % 2}, "fields": {"fields": {"f": keys % 4}}}.get(name, {})
            engine.add(name, keys, deltas=keys % 3 - 1, t=1000, **more)
        engine.fold_all()
        for name, stream in engine.database.read().streams.items():
            engine.add(name, [1, 2], p=0.5, t=1001)
            stored = store_series(engine.series(name))
            yield msgspec.msgpack.encode(stored)
            named = files.Numbered(number=0, stream=name, labels=(("dc", "x"),), k_limit=16)
            changes = (store_stream(stream), named, stored.tail, files.Incomplete(0))
            changes += (files.Removed(0), files.Dropped(name))
            commit = files.Commit(number=1, synced=0, now=5, changes=changes)
            yield msgspec.msgpack.encode(commit)
    yield bytes(frames.encode(commit))


def check(data):
    with contextlib.suppress(SketchdError):
        frames.decode(data, files.Commit)
    with contextlib.suppress(frames.CorruptError):
        record = frames.parse(data, schema.Series | files.Commit)
        replayer = Replayer(_new_engine().database)
        if isinstance(record, schema.Series):
            changes = files.Numbered(number=0, stream=record.stream, labels=record.labels), record
        else:
            changes = record.changes
        for change in changes:
            if isinstance(change, schema.Stream) and change.has_bloom:
                # Recovery heeds no limit, and a filter of gigabytes is as sound as any.
                settings = load_stream(change).settings
                if bloom.shape_for(settings.bloom_capacity, settings.bloom_false_positives)[0] > 1 << 22:
                    return
            replayer.apply(change)
