"""An engine with a history, which is sealed and compacted only when a test says so."""

import asyncio

from sketchd.storage.history.archivist import Archivist
from sketchd.storage.history.writing import Sizes
from tests.engines import OpenEngine

START = 1_700_006_400  # A midnight in UTC.
MINUTE, HOUR, DAY = 60, 3600, 86_400
TINY = Sizes(file=400, row_group=60)


class Archive(OpenEngine):
    def __init__(self, folder, *, sizes=None, max_history=None, clock="event", **options):
        super().__init__(history=folder / "history", clock=clock, **options)
        self.folder, self.history = folder / "history", self.database.history
        folder.mkdir(exist_ok=True)
        self.archivist = Archivist(self.database, max_history, committed, sizes or Sizes())
        self.archivist.begin()

    def seal(self):
        self.database.cut_history()
        asyncio.run(self.archivist.seal())

    def compact(self):
        async def all_that_is_due():
            while await self.archivist.compact():
                pass

        asyncio.run(all_that_is_due())

    def settle(self):
        self.seal()
        self.compact()

    def row(self, q, at=None):
        (row,) = self.query(q, at=at).results
        return row

    def exactly(self, q, at=None):
        row = self.row(q, at)
        assert row.exact, (q, at, row)
        return row.value

    def over(self, q, start, end, step):
        return self.queries.over_range(q, start, end, step)

    @property
    def bytes(self):
        return sum(file.bytes for file in self.history.index.files)


async def committed():
    return True
