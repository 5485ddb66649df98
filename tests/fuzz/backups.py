"""Backups: the tar file as it is, and past every checksum, the records of its files as a start reads them."""

import asyncio
import contextlib
import io
import tempfile
from pathlib import Path

import msgspec
import numpy as np
import pytest

from sketchd.model.backup_file import Label, Member, Reader, packed
from sketchd.model.messages import SketchdError
from sketchd.storage.codec import frames
from sketchd.storage.restoring import restore
from tests.storage.engines import START, new_engine
from tests.storage.stores import recovered_from, storing

_STREAMS = [
    {"match": "allowed", "k": 16, "last": 0, "horizon": "0s", "also": ["bloom"], "bloom_capacity": 10},
    {"k": 16, "last": 1, "deletion_proof": "off"},
]
_LABEL = Label(format=frames.VERSION, made=0, clock="event", has_seed=True)
_Records = list[tuple[str, list[bytes]]]
"""The name of each file, and the bodies of its frames."""


async def _backups(folder):
    async with storing(folder, engine := new_engine(_STREAMS)) as store:
        for keys in (np.arange(2), np.arange(18)):
            for name in ("allowed", f"s{len(keys)}"):
                engine.add(name, keys[: 2 if name == "allowed" else None], labels={"dc": "x"}, t=START)
            with contextlib.closing(await store.backup()) as backup:
                yield b"".join(backup.packed()[1])
            await store.snapshot()
            engine.drop("allowed")
            engine.fold_all()
        await store.snapshot()
        with contextlib.closing(await store.backup()) as backup:
            yield b"".join(backup.packed()[1])


def seeds(_):
    async def made(folder):
        return [data async for data in _backups(folder)]

    with tempfile.TemporaryDirectory() as folder:
        for data in asyncio.run(made(Path(folder))):
            files = Reader(io.BytesIO(data).read).files()
            yield data
            yield msgspec.msgpack.encode([(name, _bodies(b"".join(pieces))) for name, _, pieces in files])


def _bodies(data):
    bodies = []
    while data.strip(b"\0"):
        size = frames.frame_size(data)
        bodies.append(data[frames.HEADER_BYTES : size])
        data = data[size:]
    return bodies


def _backup_of(records):
    files = [
        (name, b"".join(frames.encode(msgspec.Raw(body)) for body in bodies)) for name, bodies in records
    ]
    return b"".join(packed(_LABEL, [Member(name, len(data), [data]) for name, data in files])[1])


def check(data):
    with contextlib.suppress(msgspec.DecodeError, ValueError):
        data = _backup_of(msgspec.msgpack.decode(data, type=_Records))
    with tempfile.TemporaryDirectory() as name, pytest.MonkeyPatch.context() as patch:
        patch.setattr("os.fsync", lambda _: None)  # It would take most of the time.
        folder = Path(name) / "data"
        try:
            restore(io.BytesIO(data).read, folder)
        except SketchdError:
            assert list(folder.parent.iterdir()) == []
            return
        assert list(folder.parent.iterdir()) == [folder]
        with contextlib.suppress(SketchdError):
            recovered_from(folder)
