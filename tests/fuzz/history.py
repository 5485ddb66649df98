"""History's files and its index, as queries and compaction read them. The first byte says what follows:

0, 1   a file of updates or of steps, whose footer the index vouches for
2, 3   changes to the columns of one, which is then written with good checksums
4      the entries of the index, one a line
"""

import contextlib
import copy
import functools
import struct
import tempfile
from pathlib import Path

import msgspec
import numpy as np
import pyarrow as pa
import pytest
import xxhash
from msgspec.structs import replace

from sketchd.db.history import parquet
from sketchd.db.history.index import EVERY_STREAM, Erasure, Former, Hole
from sketchd.model.durations import SECOND
from sketchd.model.messages import SketchdError
from sketchd.storage.checkpoints import Checkpoints
from sketchd.storage.history.checkpoint import HISTORY, IndexCheckpoint
from tests.history.archives import DAY, HOUR, MINUTE, START, Archive

_KINDS = ("updates", "steps")
_SMALL = {"k": 16, "last": 0, "horizon": "1m", "deletion_proof": "off"}
_STREAMS = [{"match": "numbers", "numeric": True, **_SMALL}, _SMALL]
_QUERIES = [
    "distinct(s[5m]) by (dc)",
    "count(s)",
    "selfjoin(s[5m])",
    "topk(2, s[150s])",
    "spreaders(1, s[5m])",
    "quantile(0.5, numbers[5m])",
    'distinct(flows{f!="1"}[5m]) + count(flows[150s]) by (f)',
]
CHANGE = struct.Struct("<BB8s")
"""Which array, which of its items, and the new bytes."""


@functools.cache
def _sample():
    """The index, and by kind a file's bytes and what it was written from."""
    written, write = {}, parquet.write

    def noting(path, *arguments):
        footer = write(path, *arguments)
        written[path.suffixes[0][1:]] = path.read_bytes(), arguments
        return footer

    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr(parquet, "write", noting)
        engine = Archive(Path(folder), streams=_STREAMS)
        for minute, keys in enumerate([np.arange(20), np.arange(3), np.arange(20) % 4]):
            t, deltas = START + minute * MINUTE + 2 * keys, 1 - 2 * (keys == 1)
            engine.add("s", keys, deltas=deltas, groups=keys % 2, labels={"dc": "x"}, t=t)
            engine.add("numbers", keys % 5, p=0.5, t=t)
            engine.add("flows", keys, deltas=deltas * (1 + keys), fields={"f": keys % 3}, t=t)
        engine.fold_all()
        engine.seal()
    return engine.history.index, written


def arrays_in(columns):
    """By name. The offsets of a column's lists have a ] after it, and those of its texts two."""
    arrays = {}
    for name, column in columns.items():
        depth = 0
        while isinstance(column, tuple):
            depth += 1
            arrays[name + "]" * depth], column = column
        arrays[name] = column
    return arrays


def change(kind, name, place, value):
    """An input that sets one item."""
    arrays = arrays_in(_sample()[1][kind][1][2])
    item = np.array(value, arrays[name].dtype).tobytes()
    return bytes([2 + _KINDS.index(kind)]) + CHANGE.pack(list(arrays).index(name), place, item)


def seeds(rng):
    index, written = _sample()
    for mode, kind in enumerate(_KINDS):
        yield bytes([mode]) + written[kind][0]
        for number in range(0, len(arrays_in(written[kind][1][2])) + 1, 4):
            yield bytes([mode + 2]) + CHANGE.pack(number, rng.randrange(4), bytes([rng.randrange(4)]))
    time = (START + MINUTE) * SECOND
    rest = replace(
        index,
        files=(),
        erasures=(Erasure(2, {"s"}, time, (("dc", "x"),)),),
        holes=(Hole(EVERY_STREAM, 0, time, "a"), Hole.of("s", time, time + 9, "b")),
        coarse_until={"numbers": time},
        followed_until={"ams": time},
    )
    former = Former({"k": 16, "history": "9d"}, 2 * time)
    yield b"\4" + b"\n".join(map(msgspec.json.encode, (rest, former, *index.files)))


def _write_changed(path, changes, names, name_of_row, columns, groups):
    names, arrays = list(names), arrays_in(columns := copy.deepcopy(columns))
    for number, place, item in CHANGE.iter_unpack(changes[: len(changes) // CHANGE.size * CHANGE.size]):
        name = [*arrays, "labels"][number % (len(arrays) + 1)]
        if name == "labels":
            names[place % len(names)] = names[place % len(names)][0], item.rstrip(b"\0")
        elif len(array := arrays[name]):
            value = np.frombuffer(item, array.dtype)[0]
            if name.endswith("]"):  # Arrow writes only offsets that are in order.
                array[place % len(array)] = value % (array[-1] + 1)
                array.sort()
            else:
                array[place % len(array)] = value
    parquet.write(path, names, name_of_row, columns, groups)


def _entries(mode, data, folder):
    """Writes the files, and returns the index as it is stored."""
    (index, written), files = _sample(), {}
    for file in index.files:
        path, (content, arguments) = folder / file.name, written[file.kind]
        if mode == 2 + _KINDS.index(file.kind):
            _write_changed(path, data, *arguments)
        else:
            path.write_bytes(data if mode == _KINDS.index(file.kind) else content)
        with path.open("rb") as source:
            footer = xxhash.xxh3_64_intdigest(parquet._footer_of(source))
        files[f"file/{file.name}".encode()] = replace(file, footer=footer, bytes=path.stat().st_size)
    if mode == 4:
        return dict(zip([b"index", b"former/numbers", *files], data.split(b"\n"), strict=False))
    entries = {b"index": replace(index, files=()), **files}
    return {key: msgspec.json.encode(value) for key, value in entries.items()}


def check(data):
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.setattr("os.fsync", lambda _: None)
        engine = Archive(Path(folder), streams=_STREAMS)
        try:
            entries = _entries(data[0] % 5 if data else 0, data[1:], engine.folder)
        except pa.ArrowInvalid:
            return
        try:
            Checkpoints({HISTORY: IndexCheckpoint(engine.history)}).restore({HISTORY: entries}, [HISTORY])
        except SketchdError:
            return
        engine.archivist.begin()
        engine.add("s", ["now"], labels={"dc": "x"}, t=START + HOUR)
        engine.add("flows", ["now"], fields={"f": "1"})
        if "numbers" not in engine.history.former:
            engine.add("numbers", [1])
        for q in _QUERIES:
            with contextlib.suppress(SketchdError):
                engine.query(q, at=START + 3 * MINUTE)
        engine.archivist.status()
        engine.advance(START + 9 * DAY)  # Now every file must be made coarse.
        with contextlib.suppress(SketchdError):
            engine.settle()
        engine.archivist.status()
