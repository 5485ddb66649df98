"""An `Engine` whose database is in reach, and can be given a journal, a budget or other sizes."""

import asyncio

from sketchd.alerting.schedule import Schedule
from sketchd.db.database import Database
from sketchd.engine import Engine
from sketchd.ingest.pipeline import Pipeline
from sketchd.query import parse
from sketchd.query.execution.runner import Queries
from sketchd.work.queue import WorkQueue


class OpenEngine(Engine):
    def __init__(self, database=None, queries=None, **options):
        self.database = self._database = database or Database(**options)
        self.queries = self._queries = queries or Queries(self.database)
        self.seed, self.clock = self.database.seed, self.database.clock

    @property
    def catalog(self):
        """The live state, for tests of the database itself."""
        return self.database._catalog

    def ingest(self, batch, now=None):
        return self.database.append(batch, self.database.moment(now))

    def examples(self, q):
        (keys,) = self.queries.examples(parse(q), [{}])
        return keys

    def series(self, stream):
        """A version of the first."""
        return next(iter(self.database.read([stream]).streams[stream].series))

    def live_series(self):
        catalog = self.catalog
        return [
            catalog.series(slot) for one in catalog.streams.values() for slot in one.series.slots().tolist()
        ]

    def slows_senders(self):
        async def suspends():
            pipeline = Pipeline(self.database, Schedule(staggered=False), WorkQueue())
            waiting = asyncio.create_task(pipeline.give_way())
            await asyncio.sleep(0)
            return waiting.cancel()

        return asyncio.run(suspends())

    def fold_all(self):
        for series in self.live_series():
            series.fold()
        self.database.advance(0, expire=False)
