"""Engines that hold some of every kind of state, and a way to compare two of them."""

import msgspec
import numpy as np

from sketchd.sketches.summary import Summary
from sketchd.storage.changes import ChangeBuffer
from tests.engines import OpenEngine

START = 1_700_000_000.0
SEED = 7

SMALL_PUBLISHED = {
    "also": ["fm", "pams", "pfm", "two_level", "two_level_window", "worlds"],
    **dict.fromkeys(["fm_copies", "pams_width", "pams_samplers", "pfm_copies", "worlds_copies"], 16),
    **dict.fromkeys(["two_level_copies", "two_level_window_copies", "worlds_width"], 16),
    **dict.fromkeys(["two_level_pairs", "two_level_window_bits", "worlds_count"], 8),
}
STREAMS = [
    {"match": "lean", "k": 32, "lean": True},
    {"match": "numbers", "k": 32, "numeric": True},
    {"match": "proof", "k": 32, "deletion_proof": "windows", "horizon": "2m"},
    {"match": "allowed", "k": 32, "bloom_capacity": 500, "horizon": "0s"},
    {"match": "gated", "k": 32, "only_in": "allowed"},
    {"match": "published", "k": 32, **SMALL_PUBLISHED},
    {"match": "*", "k": 32, "last": 20},
]

QUERIES = [
    "distinct(plain) by (dc)",
    "count(plain[20s])",
    "distinct(plain[30s] & proof[30s])",
    "topk(3, plain[last 5])",
    "sample(5, proof)",
    "selfjoin(proof[1m])",
    "distinct(lean[1m])",
    "quantile(0.9, numbers[1m])",
    "avg(numbers)",
    "variance(distinct(uncertain))",
    "spreaders(3, grouped[1m])",
    "distinct(gated)",
    "topk(2, quiet)",
    "count(fielded[20s]) by (path)",
    'distinct(fielded{path="3"} & plain)',
]


def new_engine(streams=STREAMS, **options):
    changes = ChangeBuffer()
    engine = OpenEngine(seed=SEED, streams=streams, clock="event", journal=changes, **options)
    engine.changes = changes
    return engine


def feed(engine, step, size=1500):
    """Three seconds of traffic on every stream. The same step gives the same updates."""
    rng = np.random.default_rng(step)
    t = START + 3 * step + np.sort(rng.random(size)) * 3
    keys = rng.integers(0, 6000, size)
    signs = rng.choice([1, 1, 3, -1], size)
    engine.add("plain", keys, t=t, labels={"dc": f"dc{step % 2}"})
    engine.add("proof", keys, deltas=signs, t=t)
    engine.add("lean", keys, t=t)
    engine.add("numbers", [f"{value:.2f}" for value in rng.normal(0, 50, size)], deltas=signs, t=t)
    engine.add("uncertain", keys, deltas=signs, p=rng.choice([1, 0.25, 0.5], size), t=t)
    engine.add("grouped", keys, groups=keys % 7, t=t)
    engine.add("fielded", keys % 900, deltas=signs, fields={"path": keys % 5, "long": "x" * 200}, t=t)
    engine.add("allowed", keys[:20], t=t[:20])
    engine.add("published", keys[:600], t=t[:600])
    engine.add("gated", keys, t=t)
    engine.add("quiet", ["a", "é" * 100, "x" * 255, "y" * 256, "y" * 300], groups=["g" * 400] * 5, t=t[0])


def answers(engine):
    return [engine.query(query, missing_ok=True) for query in QUERIES]


def state_of(engine):
    """All that an engine holds, as plain data. It walks live objects, so it sees any field not stored."""
    version = engine.database.read(with_blooms=True)
    streams = {
        name: msgspec.structs.asdict(stream) | {"series": {one.labels: _series(one) for one in stream.series}}
        for name, stream in version.streams.items()
    }
    blooms = {name: plain(vars(bloom)) for name, bloom in version.blooms.items()}
    return {"now": engine.now, "blooms": blooms, "streams": streams}


def plain(value):
    if isinstance(value, Summary):
        value = value.packed()  # Loading packs the newest pane too.
    if isinstance(value, np.ndarray):
        return (value.dtype.str, value.shape, value.tobytes()) if value.size else None
    if isinstance(value, msgspec.Struct):
        return {name: plain(part) for name, part in msgspec.structs.asdict(value).items()}
    if isinstance(value, dict):
        return {name: plain(part) for name, part in value.items()}
    return [plain(part) for part in value] if isinstance(value, list | tuple) else value


def updates_in(rows):
    def text(start, length):
        return rows.text[start : int(start) + int(length)].tobytes()

    return [
        (
            *(record[field].item() for field in ("hash", "delta", "time", "p")),
            text(record["key_start"], record["key_length"]),
            text(record["group_start"], record["group_length"]),
            text(record["fields_start"], record["fields_length"]),
            record["group_hash"].item() if record["group_length"] else None,
        )
        for record in rows.records
    ]


def _series(series):
    places = {"strip", "end", "strip_end", "strip_rows", "bytes", "began", "ended", "latest_hash"}
    of_this_run = {"number", "identity", "revision", "_latest", "_tails", "_place"}
    kept = {name: value for name, value in msgspec.structs.asdict(series).items() if name not in of_this_run}
    folded = msgspec.structs.asdict(series.folded) | {"caught_up": None}  # Queries fill that.
    return plain(kept | folded) | {
        "recent": [updates_in(piece) for piece in series.folded.recent],
        "tail": updates_in(series.tail()),
        "counters": {name: value for name, value in series.state._asdict().items() if name not in places},
    }
