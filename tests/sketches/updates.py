"""Random updates as plain tuples, and the same as the chunks that sketches take."""

from typing import NamedTuple

import numpy as np
import xxhash

from sketchd.model.batch import RECORD, Rows
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.summary import Plan, Summary
from sketchd.sketches.tape import tape_of

SEED = 7


class Update(NamedTuple):
    key: bytes
    delta: int = 1
    p: float = 1.0
    time: int = 0
    group: bytes = b""
    fields: tuple[tuple[bytes, bytes], ...] = ()


def hash_of(key):
    return xxhash.xxh64_intdigest(key, SEED) >> 3


def key_named(number):
    """Short and long keys, and some that end in a zero byte."""
    return b"%d" % number + (b"", b"-a-much-longer-key", b".0.2.100", b"\0")[number % 4]


def random_updates(random, count, keys, *, deletions=False, uncertain=False, skew=0.0, groups=0):
    chances = 1 / np.arange(1, keys + 1) ** skew
    numbers = random.choice(keys, count, p=chances / chances.sum()).tolist()
    deltas = random.choice([1, 1, 1, 2, 0, -1, -1, -2] if deletions else [1, 1, 1, 4], count).tolist()
    ps = random.choice([1, 0.5, 0.82, 0.003] if uncertain else [1.0], count).tolist()
    times = random.integers(0, 20_000_000, count).tolist()
    names = [b"g%d" % group if group else b"" for group in random.integers(0, groups + 1, count)]
    return [
        Update(key_named(number), *rest)
        for number, *rest in zip(numbers, deltas, ps, times, names, strict=True)
    ]


def rows_of(updates):
    text, records = bytearray(), []
    for line, (key, delta, p, time, group, fields) in enumerate(updates):
        starts = (len(text), len(text) + len(key))
        record = (hash_of(key), delta, time, p, hash_of(group), *starts, len(key), len(group), 0, line)
        packed = b"".join(bytes([len(name), len(value)]) + name + value for name, value in fields)
        records.append((*record, len(text) + len(key) + len(group), len(packed)))
        text += key + group + packed
    return Rows(np.array(records, RECORD), np.array(text, np.uint8))


def chunk_of(updates):
    return Chunk(*tape_of(rows_of(updates)))


def pieces(random, updates, count):
    cuts = sorted(random.choice(np.arange(1, len(updates)), count - 1, replace=False).tolist())
    return [updates[start:end] for start, end in zip([0, *cuts], [*cuts, len(updates)], strict=True)]


def summary_of(chunks, k, **plan):
    summary = Summary(
        plan=Plan(k=k, **{"whole": False, "lean": False, "numeric": False, "levels": True} | plan)
    )
    for updates in chunks:
        summary = summary.plus(chunk_of(updates))
    return summary
