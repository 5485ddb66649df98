"""Sites and hubs inside the test's process, each an engine and its node."""

import asyncio
import io
import itertools

from sketchd.cluster.node import Node
from sketchd.cluster.settings import ClusterSettings
from sketchd.db.database import Database
from sketchd.query.execution.runner import Queries
from sketchd.work.queue import WorkQueue
from tests.daemons import until
from tests.engines import OpenEngine

START = 1_700_000_000
_numbers = itertools.count()


class Member:
    def __init__(self, *, seed=0, streams=(), max_series=10_000, grace_seconds=10.0, **settings):
        database = Database(seed=seed, streams=streams, clock="event", max_series=max_series)

        async def reach(time):
            database.advance(time, expire=False)

        self.settings = ClusterSettings(**settings)
        self.node = Node(self.settings, database, WorkQueue(), reach, grace_seconds)
        self.engine = OpenEngine(database, Queries(database, warnings=self.node.warnings))

    def add(self, stream, keys, t=START, **options):
        assert not self.engine.add(stream, list(keys), t=t, **options).rejected

    def rows(self, q):
        return self.engine.query(q, missing_ok=True).results

    def value(self, q):
        (row,) = self.rows(q)
        return row.value

    def warnings(self):
        return "\n".join(self.engine.query("count(anything)", missing_ok=True).warnings)

    def site(self, name):
        return next((site for site in self.node.status().sites if site.name == name), None)

    async def shows(self, q, value):
        await until(lambda: self.value(q) == value)

    async def complains(self, cause):
        await until(lambda: cause in (self.node.status().broker.error or ""))

    async def refuses(self, name):
        return await until(lambda: self.site(name) and self.site(name).error)

    async def export(self, name=None):
        return b"".join([block async for block in await self.node.export(name)])

    async def import_(self, file, restore=False):
        imported = await self.node.import_file(io.BytesIO(file), 1 << 30, restore=restore)
        return {site.name: site.outcome for site in imported.sites}


class Cluster:
    """Each member runs in a task of its own, as in a daemon."""

    def __init__(self, url):
        self.url, self.stream = url, f"test{next(_numbers)}"
        self._running = {}

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        await self.close()

    def join(self, member=None, **settings):
        defaults = {"nats": self.url, "nats_stream": self.stream, "publish_every": "50ms", "late_after": "1s"}
        member, stop = member or Member(**defaults | settings), asyncio.Event()

        async def run():
            async with member.node.running():
                await stop.wait()

        self._running[member] = stop, asyncio.create_task(run())
        return member

    async def leave(self, member):
        stop, task = self._running.pop(member)
        stop.set()
        await task

    async def close(self):
        await asyncio.gather(*map(self.leave, list(self._running)))


def keys(start, stop):
    return [f"key-{number}" for number in range(start, stop)]


RICH_STREAMS = [
    {"match": "values", "numeric": True, "k": 16},
    {"match": "extra", "also": ["fm", "pfm"], "fm_copies": 16, "pfm_copies": 16, "k": 16},
    {"match": "*", "k": 16, "last": 20},
]
RICH_QUERIES = [
    "distinct(users)",
    "count(users[20s])",
    "distinct(users[last 20])",
    "topk(2, users)",
    "selfjoin(users)",
    "spreaders(2, few)",
    "count(few) by (dc)",
    "variance(count(few))",
    "quantile(0.5, values)",
    "distinct(extra) using fm",
    "distinct(extra) using pfm",
    "count(requests[20s]) by (path)",
    'distinct(requests{path="1"})',
]


def fill_richly(member):
    """Some of every kind of sketch, folded and not."""
    times = [START + number // 200 for number in range(4500)]
    member.add("users", itertools.chain(keys(0, 4000), ["heavy"] * 300, ["light"] * 200), t=times)
    member.add("users", keys(0, 100), deltas=-1, t=times[-1])
    member.add("few", keys(0, 9), groups=["a"] * 6 + ["b"] * 3, labels={"dc": "x"})
    member.add("few", keys(0, 4), p=0.5, labels={"dc": "y", "site": "own"})
    member.add("values", map(str, range(101)))
    member.add("extra", keys(0, 300))
    member.add("requests", range(6000), fields={"path": [number % 3 for number in range(6000)]})
