"""One database: copy its tables from a new slot's snapshot, then follow that slot.

Changes and their position enter the daemon in one turn, and so commit together. The server hears of a
position only once that is on the disk. So after any crash it still has all that the streams lack.
"""

import asyncio
import secrets
import time
from collections.abc import Awaitable, Callable

import psycopg
from msgspec.structs import replace

from sketchd.db.database import Database
from sketchd.formats import pgoutput
from sketchd.ingest.mirror import Copy, Mirror, OutdatedError
from sketchd.ingest.pipeline import Pipeline
from sketchd.ingest.sources.postgres.connections import Replication, check_url, connected
from sketchd.ingest.sources.postgres.server import Moment, Server
from sketchd.ingest.sources.postgres.settings import Followed
from sketchd.ingest.sources.postgres.tables import Tables
from sketchd.model.messages import SketchdError

_LOOK_SECONDS = 1.0
_CATALOG_SHARE = 0.03
"""Of the time, for looking at hundreds of tables."""
_LONGEST_WAIT_TO_COPY = 600
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.25, 4.0
_FINAL = ("lost_column", "no_old_row", "refused", "lost_slot", "slot_moved")
"""After these, nothing that the slot has can make the streams right."""


class Follower:
    def __init__(
        self, followed: Followed, database: Database, synced: Callable[[], Awaitable[bool]] | None
    ) -> None:
        """Without `synced` nothing is stored, so the slot ends with its connection."""
        self._settings, self._database, self._synced = followed.settings, database, synced
        check_url(self._settings.url)
        self.mirror = Mirror(self._settings.name, followed.mappings, database)
        self._stored_position = self._failed_copies = 0
        self._copy_began: float | None = None
        self._retry_seconds = _FIRST_RETRY_SECONDS

    async def run(self, sink: Pipeline) -> None:
        while True:
            if self.mirror.stopped:
                await self.mirror.outdated.wait()
            try:
                async with connected(self._settings.url) as connection:
                    await self._attend(Server(connection, self._settings.slot_name), sink)
            except (SketchdError, psycopg.Error) as error:
                self.mirror.fail(" ".join(str(error).split()))
                await asyncio.sleep(max(self._retry_seconds, self._rest_after_copying()))
                self._retry_seconds = min(2 * self._retry_seconds, _LONGEST_RETRY_SECONDS)

    async def keep_stored(self) -> None:
        while True:
            position = self.mirror.progress.position
            if position != self._stored_position and (not self._synced or await self._synced()):
                self._stored_position = position
            self.mirror.review()
            await asyncio.sleep(_LOOK_SECONDS / 2)

    async def _attend(self, server: Server, sink: Pipeline) -> None:
        mirror, name = self.mirror, self._settings.slot_name
        if mirror.copy and not self._synced:
            mirror.forget("its slot ended with its connection")
        try:
            tables = await self._described(server)
            async with connected(self._settings.url, replication="database") as connection:
                slot = name if self._synced else f"{name[:50]}_{secrets.token_hex(4)}"
                replication = Replication(connection, slot)
                if mirror.copy:
                    await self._check_slot(server)
                    await tables.spell_conditions(server)
                else:
                    tables = await self._prepare(server, tables)
                    await self._copy(replication, tables, sink)
                await self._follow(server, replication, tables, sink)
        except OutdatedError as outdated:
            if not mirror.outdated.is_set():
                mirror.forget(str(outdated))
        except SketchdError as error:
            if error.code not in _FINAL:
                raise
            mirror.stop(error.message)
            if self._synced and error.code != "slot_moved":
                await server.drop_slot()  # Or the server would keep its log until somebody notices.

    def _rest_after_copying(self) -> float:
        """A copy that fails each time must not keep the server reading."""
        began, self._copy_began = self._copy_began, None
        if began is None:
            return 0
        self._failed_copies += 1
        return min((time.monotonic() - began) * (self._failed_copies - 1) ** 2, _LONGEST_WAIT_TO_COPY)

    async def _described(self, server: Server) -> Tables:
        tables = await Tables.of(server, self.mirror.mappings, self.mirror.copy)
        if self.mirror.copy:
            self.mirror.copy = replace(self.mirror.copy, marks=tables.marks())
        return tables

    async def _check_slot(self, server: Server) -> None:
        slot, name, position = await server.slot(), self._settings.slot_name, self.mirror.progress.position
        if not slot or slot.is_lost:
            how = "fell further behind than `max_slot_wal_keep_size` allows" if slot else "is gone"
            raise SketchdError("lost_slot", f"the slot {name} {how}, so changes were missed")
        # A crash too sets a slot back, but the log of a restored server goes on with other commits.
        last = self.mirror.progress.commit
        expected = last if last[0] > slot.confirmed else None
        is_in_range = slot.confirmed <= position <= (await server.now()).position
        if not is_in_range or (slot.confirmed < position and await server.last_commit(position) != expected):
            causes = (
                "the daemon or the server was restored from a backup, or another daemon has the same `slot`"
            )
            raise SketchdError("slot_moved", f"the slot {name} is not where it was left: {causes}")

    async def _prepare(self, server: Server, tables: Tables) -> Tables:
        if self._synced:
            # A start after a crash must not take the new slot for the old one.
            if not await self._synced():
                raise SketchdError("storage_failed", "the daemon's data directory cannot be written")
            await server.drop_slot()
        await server.publish(tables.described.values(), is_shared=not self._synced)
        published = await Tables.of(server, self.mirror.mappings, None)
        await published.spell_conditions(server)
        return published

    async def _copy(self, replication: Replication, tables: Tables, sink: Pipeline) -> None:
        mirror, database = self.mirror, self._database
        mirror.fail(None)
        async with replication.new_slot(is_temporary=not self._synced) as position:
            if not await replication.hold([one.name for one in tables.described.values()], tables.wanted()):
                raise OutdatedError("a table was rewritten as the copy began")
            began, self._copy_began = mirror.begin_copy(), time.monotonic()
            for name, table in tables.described.items():
                async for data in replication.copy(table.name, tables.used[name]):
                    rows = pgoutput.copied_rows(data, tables.used[name], database.moment())
                    await mirror.apply(sink, list(tables.updates(name, rows, database.seed)))
        copy = Copy(mappings=mirror.mappings, columns=tables.used, shape=tables.shape(), marks=tables.marks())
        self._copy_began, self._failed_copies = None, 0
        mirror.end_copy(copy, position, began)

    async def _follow(self, server: Server, replication: Replication, tables: Tables, sink: Pipeline) -> None:
        mirror, database = self.mirror, self._database
        place = pgoutput.Place(mirror.progress.position, mirror.progress.part, mirror.progress.commit)
        changes = pgoutput.Changes(tables.wanted(), place)
        await replication.start(place.lsn, self._settings.slot_name)
        mirror.fail(None)
        goal: Moment | None = None  # Once the changes have got that far, they were current then.
        next_look = next_description = 0.0
        while True:
            if time.monotonic() >= next_look:
                next_look, now = time.monotonic() + _LOOK_SECONDS, await server.now()
                changes.clock_offset = database.moment() - now.time
                goal, mirror.is_idle = goal or now, now.is_reached_at(changes.place.lsn)
                replication.confirm(min(self._stored_position, changes.place.lsn))
                changes.has_relations |= time.monotonic() >= next_description
            found = changes.feed(*await replication.receive())
            if changes.has_relations:
                changes.has_relations = False
                began = time.monotonic()
                await self._described(server)
                next_description = began + (time.monotonic() - began) / _CATALOG_SHARE
            steps = [step for change in found for step in tables.steps(change, database.seed)]
            await mirror.apply(sink, steps, changes.place)
            mirror.reach(changes.committed_at)
            if goal and goal.is_reached_at(changes.place.lsn):
                mirror.reach(goal.time + changes.clock_offset)
                goal, self._retry_seconds = None, _FIRST_RETRY_SECONDS
