"""A site's messages as a hub fetches them. Record N of an input is in slot N, and the last is the root.

Records name a part by a stand-in for its digest. The true one is put in, so a changed part is read.
"""

import asyncio
import contextlib

import msgspec
import xxhash
import zstandard

from sketchd.cluster.follower import Follower
from sketchd.cluster.outgoing import Outgoing
from sketchd.cluster.wire import Index, Part, Root, seed_mark
from sketchd.model.messages import SketchdError
from sketchd.storage.codec import frames
from sketchd.storage.codec.series import store_stream
from tests.cluster.members import Member
from tests.fuzz.exports import SEPARATOR, framed, small_sites, use

_STAND_IN = 0xD16E57 << 40


class _Messages:
    """In place of the broker. A record that starts as zstd does is taken to be a whole message."""

    def __init__(self, data):
        *parts, root = data.split(SEPARATOR)
        self._stored, self._digests = {}, {}
        for number, body in enumerate(parts):
            is_packed = body.startswith(zstandard.FRAME_HEADER)
            self._stored[number] = packed = body if is_packed else zstandard.compress(self._frame(body))
            self._digests[(_STAND_IN + number).to_bytes(8)] = xxhash.xxh3_64_digest(packed)
        self._stored["root"] = self._frame(root) if parts else root

    def root(self, _):
        return "root"

    def slot(self, _, number):
        return number

    async def get(self, subject, from_any_node=False):
        return (1, self._stored[subject]) if subject in self._stored else None

    def _frame(self, body):
        for stand_in, digest in self._digests.items():
            body = body.replace(stand_in, digest)
        return framed(body)


class _Shelf(list):
    async def put(self, frame):
        self.append(bytes(frames.body_of(frame)))
        return Part(_STAND_IN + len(self) - 1, (len(self) - 1,))


def seeds(_):
    for site in small_sites():
        if site.value("count(a)") > 1:  # A tail this long has a part of its own.
            site.add("a", [3] * 128, labels={"dc": "x"})
        records = asyncio.run(_records(site))
        assert asyncio.run(_follow(SEPARATOR.join(records))).value("count(a)") == site.value("count(a)")
        yield SEPARATOR.join(records)
    yield SEPARATOR.join([zstandard.compress(framed(records[0])), *records[1:]])
    yield framed(records[-1])


def check(data):
    asyncio.run(_follow(data))


async def _records(site):
    database, shelf = site.engine.database, _Shelf()
    outgoing = Outgoing(database.seed)
    await outgoing.send(site.engine.series("a"), shelf)
    index = Index((store_stream(database.read().streams["a"]),), (outgoing.head,))
    root = Root(
        seed=seed_mark(database.seed),
        identity="1" * 16,
        run="2" * 16,
        round=1,
        sent=database.now,
        now=database.now,
        late_after=10**7,
        index=await shelf.put(frames.encode(index)),
    )
    return [*shelf, msgspec.msgpack.encode(root)]


async def _follow(data):
    hub = Member()
    follower = Follower("ams", hub.node.replicas, _Messages(data))
    for _ in range(2):  # A part counts as damaged when it is missed twice.
        with contextlib.suppress(SketchdError):
            await follower.catch_up()
    if follower.as_of is not None:
        hub.engine.database.advance(follower.root.now, expire=False)
    if hub.engine.streams():
        await use(hub)
    return hub
