"""Every `[[sources]]` entry, each with a follower of its own."""

import asyncio
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING

from sketchd.ingest.mirror import Mirror, MirrorCheckpoint
from sketchd.ingest.pipeline import Pipeline
from sketchd.ingest.sources.source import Setup, Source
from sketchd.model.messages import SketchdError
from sketchd.storage.checkpoints import Checkpoint

if TYPE_CHECKING:
    from sketchd.ingest.sources.postgres.follower import Follower


class PostgresSource(Source):
    def __init__(self, setup: Setup) -> None:
        self._database = setup.database
        self._followers: list[Follower] = []
        if not setup.followed:
            return
        if setup.database.clock != "wall":
            raise SketchdError(
                "bad_config", "[[sources]] are followed as they change, so not on the event clock"
            )
        if find_spec("psycopg") is None:
            raise SketchdError(
                "missing_extra", '[[sources]] need the `postgres` extra: pip install "sketchd[postgres]"'
            )
        from sketchd.ingest.sources.postgres import follower

        self._followers = [follower.Follower(one, setup.database, setup.synced) for one in setup.followed]

    def mirrors(self) -> Sequence[Mirror]:
        return [follower.mirror for follower in self._followers]

    def checkpoints(self) -> Mapping[str, Checkpoint]:
        return {"sources": MirrorCheckpoint(self.mirrors(), self._database)}

    def warm_up(self) -> None:
        if self._followers:
            from sketchd.formats import pgoutput

            pgoutput.warm_up()

    async def run(self, sink: Pipeline) -> None:
        for mirror in self.mirrors():
            mirror.begin()
        async with asyncio.TaskGroup() as group:
            for follower in self._followers:
                group.create_task(follower.run(sink))
                group.create_task(follower.keep_stored())
