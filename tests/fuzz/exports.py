"""A file for `sketchd import`: as it is, inside gzip, and as records that get good checksums."""

import asyncio
import contextlib
import gzip

import msgspec
import numpy as np

from sketchd.model.messages import SketchdError
from sketchd.storage.codec import frames
from tests.cluster.members import START, Member

SEPARATOR = b"\xc1next\xc1"
"""Stands between an input's records."""

_KINDS = [
    {"last": 2, "deletion_proof": "off"},
    {"last": 0, "horizon": "0s"},
    {"last": 0, "numeric": True, "deletion_proof": "off"},
    {"last": 0, "deletion_proof": "off", "fields": ["f"]},
    {"lean": True},
    {"lean": True, "also": ["fm"], "fm_copies": 16},
]
_QUERIES = ["count(a) by (site, f)", "distinct(a)", "distinct(a[1m])", "topk(2, a)", "quantile(0.5, a)"]


def small_sites():
    """One for each kind of stream, with a folded series that has a tail."""
    for kind in _KINDS:
        for keys in (np.arange(3), np.arange(20)):
            site = Member(site="ams", streams=[kind | {"k": 16}])
            fields = dict.fromkeys(kind.get("fields", ()), keys % 4)
            site.add("a", keys, deltas=keys % 3 - 1, labels={"dc": "x"}, fields=fields)
            site.engine.fold_all()
            site.add("a", [1, 2], t=START + 1, labels={"dc": "x"})
            yield site


def framed(body):
    return bytes(frames.encode(msgspec.Raw(body)))


async def use(member):
    """What was let in must be fit to query and to pass on."""
    member.node.status()
    for q in _QUERIES:
        with contextlib.suppress(SketchdError):
            member.rows(q)
    await Member().import_(await member.export())


def seeds(_):
    for site in small_sites():
        file = asyncio.run(site.export())
        rest, bodies = gzip.decompress(file), []
        while rest:
            size = frames.frame_size(rest)
            bodies.append(rest[frames.HEADER_BYTES : size])
            rest = rest[size:]
        assert asyncio.run(_imports(_file_of(SEPARATOR.join(bodies)), restore=False))
        yield SEPARATOR.join(bodies)
    yield file
    yield gzip.decompress(file)


def check(data):
    asyncio.run(_check(data))


async def _check(data):
    if SEPARATOR not in data:
        await _imports(data, restore=False)
        await _imports(gzip.compress(data, 1), restore=False)
    elif await _imports(_file_of(data), restore=False):
        await _imports(_file_of(data), restore=True)


def _file_of(data):
    return gzip.compress(b"".join(map(framed, data.split(SEPARATOR))), 1)


async def _imports(file, restore):
    member = Member()
    try:
        await member.import_(file, restore=restore)
    except SketchdError:
        assert not member.engine.streams(), "a refused file changed something"
        return False
    await use(member)
    return True
