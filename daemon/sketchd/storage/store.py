"""Keeps a running database on disk: when to commit, when to take a snapshot, and what a failure means.

A failed write leaves a gap in the journal, so nothing is acknowledged from then on. The database goes
on in memory, and the first snapshot that succeeds closes the gap.
"""

import asyncio
import contextlib
import logging
import os
import time
from collections.abc import AsyncIterator, Mapping
from pathlib import Path
from typing import NamedTuple

from sketchd.db.database import Database
from sketchd.model.display import format_bytes, printable
from sketchd.model.messages import SketchdError, spell
from sketchd.model.status import StorageStatus
from sketchd.storage.backups import Backup
from sketchd.storage.changes import ChangeBuffer
from sketchd.storage.checkpoints import Checkpoint, Checkpoints
from sketchd.storage.codec.frames import CorruptError
from sketchd.storage.directory import Directory, partial
from sketchd.storage.history.archivist import Archivist
from sketchd.storage.history.checkpoint import HISTORY, IndexCheckpoint
from sketchd.storage.history.writing import Sizes
from sketchd.storage.journal import JournalWriter
from sketchd.storage.recovery import Recovered, recover
from sketchd.storage.settings import StorageSettings
from sketchd.storage.snapshots import Snapshot, SnapshotFile
from sketchd.work.queue import Priority, WorkQueue
from sketchd.work.waiting import nap

_SEAL_SECONDS = 0.2
_RETRY_SECONDS = 1.0
_MOST_PER_JOURNAL_BYTE = 2.5
"""A snapshot waits for a journal that is worth its cost. This bounds what is written for each update."""

logger = logging.getLogger(__name__)


class Timing(NamedTuple):
    sync_seconds: float = 0.4
    replay_seconds: float = 2.0
    """A snapshot is wanted when replaying the journal would take this long."""
    growth: float = 3.0
    """A new file is due when the last, with its journals, is this many times the memory of the sketches."""
    history: Sizes = Sizes()


class Store:
    def __init__(
        self,
        directory: Directory,
        settings: StorageSettings,
        database: Database,
        changes: ChangeBuffer,
        checkpoints: Mapping[str, Checkpoint],
        work: WorkQueue,
        mid_batch: asyncio.Lock,
        timing: Timing,
    ) -> None:
        """`changes` is the database's journal. No commit is made while somebody holds `mid_batch`."""
        self._directory, self._settings, self._timing = directory, settings, timing
        self._database, self._changes, self._work, self._mid_batch = database, changes, work, mid_batch
        self.archivist = (
            Archivist(database, settings.history_bytes, self.synced, timing.history)
            if database.history
            else None
        )
        of_history = {HISTORY: IndexCheckpoint(database.history)} if database.history else {}
        self._checkpoints = Checkpoints({**of_history, **checkpoints})
        self._restored_first, self._restored_last = list(of_history), list(checkpoints)
        self._journal = JournalWriter(database, changes, self._checkpoints, directory.synced)
        self._recovered = Recovered()
        self.warnings: list[str] = []
        self.error: str | None = None
        """Why nothing can be acknowledged."""
        self._file: SnapshotFile | None = None
        self._files_changing = asyncio.Lock()
        self._snapshot_number = self._snapshot_bytes = self._snapshots = 0
        self._cost = 0
        """About what the next snapshot will write."""
        self._snapshot_wanted = self._stopping = False
        self._snapshot_error: str | None = None
        self._waiters: list[asyncio.Future[None]] = []
        self._syncing, self._snapshotting = asyncio.Event(), asyncio.Event()

    @property
    def folder(self) -> Path:
        return self._directory.path

    @property
    def had_state(self) -> bool:
        return self._recovered.next_commit > 0

    async def recover(self) -> None:
        """Runs on a thread, so that the probes answer meanwhile. Nothing else may use the database yet."""
        began = time.monotonic()
        logger.info("the data directory is %s", printable(str(self._directory.path)))
        found = self._recovered = await asyncio.to_thread(recover, self._directory, self._database)
        if self.had_state:
            sizes = format_bytes(found.snapshot_bytes), format_bytes(found.journal_bytes)
            counts = self._database.series_count, time.monotonic() - began
            logger.info("recovered %d series in %.2f s (%s of snapshot, %s of journal)", *counts, *sizes)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Enter after `recover`, and before any input is read. Leaving saves everything."""
        try:
            await self._work.run(self._begin)
            async with asyncio.TaskGroup() as group:
                for loop in (self._keep_sealing(), self._keep_syncing(), self._keep_snapshotting()):
                    group.create_task(loop)
                archiving = group.create_task(self.archivist.run()) if self.archivist else None
                await self._commit(sync=True)
                try:
                    yield
                finally:
                    if archiving:
                        archiving.cancel()
                    self._stopping = True
                    for wake in (self._changes.due, self._syncing, self._snapshotting):
                        wake.set()
            await self._commit(sync=True)
            await self.snapshot()
            self.check()
        finally:
            self._journal.abandon()

    def _begin(self) -> None:
        found, directory, journal = self._recovered, self._directory, self._journal
        self._changes.take()
        try:
            self._checkpoints.restore(found.entries, self._restored_first)
            self.warnings += found.warnings + self._database.restorer().reconcile()
            self._checkpoints.restore(found.entries, self._restored_last)
        except SketchdError as error:
            raise directory.refusal(error.message) from None
        if self.archivist:
            self.archivist.begin()
        journal.next_commit = journal.synced = first = found.next_commit
        journal.size, self._changes.work = found.journal_bytes, found.replay_seconds
        journal.begin(directory.file("journal", first), directory.origin(first), found.renumbering)
        self._snapshot_bytes, self._file, found.file = found.snapshot_bytes, found.file, None
        self._snapshot_number, found.renumbering = found.snapshot, ()
        self._snapshot_wanted = found.journals > 1  # Or a daemon that keeps crashing would pile up files.

    def check(self) -> None:
        if self.error:
            raise SketchdError("storage_failed", self.error)

    async def stored(self) -> None:
        """Returns once every change so far is as safe as `fsync` asks. Callers share one write."""
        self.check()
        if self.archivist:
            await self.archivist.caught_up()
        if self._stopping:
            raise SketchdError("storage_failed", "the daemon is stopping")
        self._waiters.append(waiter := asyncio.get_running_loop().create_future())
        self._syncing.set()
        await waiter
        self.check()

    async def synced(self) -> bool:
        """Whether every change so far is now on the disk, whatever `fsync` asks."""
        await self._commit(sync=True)
        return self.error is None

    def status(self) -> StorageStatus:
        return StorageStatus(
            data_dir=spell(bytes(self._directory.path)),
            fsync=self._settings.fsync,
            journal_bytes=self._journal.size,
            snapshot_bytes=self._snapshot_bytes,
            snapshots=self._snapshots,
            error=self.error,
            history=self.archivist.status() if self.archivist else None,
            warnings=self.warnings + ([self._snapshot_error] if self._snapshot_error else []),
        )

    async def backup(self) -> Backup:
        """Of every change so far. It waits for a snapshot that is under way."""
        async with self._files_changing:
            async with self._mid_batch:
                self._journal.seal()
                history = self._database.history.index.files if self._database.history else ()
                commits = range(self._snapshot_number, self._journal.next_commit)
            await self.stored()
            with contextlib.ExitStack() as failing:
                backup = failing.enter_context(contextlib.closing(Backup(self._directory, commits, history)))
                try:
                    await asyncio.to_thread(backup.open, self._snapshot_bytes)
                    if self.archivist:
                        await self.archivist.check(history)
                except CorruptError as error:
                    self._file, self._snapshot_wanted = None, True  # A new file needs none of the old ones.
                    message = f"{error}; the daemon will do without that file, so try again in a moment"
                    raise SketchdError("storage_failed", message) from None
                except OSError as error:
                    message = f"cannot read the data directory: {error.strerror}"
                    raise SketchdError("storage_failed", message) from None
                failing.pop_all()
        return backup

    async def snapshot(self) -> bool:
        """Whether it succeeded."""
        async with self._files_changing:
            return await self._snapshot()

    async def _snapshot(self) -> bool:
        journal, directory = self._journal, self._directory
        added_to, self._file = self._file, None
        if added_to and await self._is_overgrown(added_to):
            added_to = None
        async with self._mid_batch:
            self._database.cut_history()  # A snapshot has no way to say that history lacks some of it.
            journal.seal()
        number, mending = journal.next_commit, self.error is not None
        origin, path = directory.origin(number), directory.file("snapshot", number)
        journal_path = directory.file("journal", number)
        size, work = journal.size, self._changes.work
        written = added_to or SnapshotFile(partial(path))
        size_before = written.size
        snapshot = Snapshot(self._database.image(), origin, self._checkpoints.entries, written)
        # After a gap, the new journal means nothing without this snapshot.
        journal.begin(partial(journal_path) if mending else journal_path, origin)
        file, journal.is_partial = journal.file, mending
        try:
            if self.archivist:
                await self.archivist.seal()
                await self._seal()
                snapshot.entries[HISTORY] = dict(self._checkpoints.entries[HISTORY])
            await snapshot.write(self._work)
            await self._commit(sync=True)
            if journal.file is not file:
                raise OSError(None, "the journal failed")
            await asyncio.to_thread(directory.publish, written.path, path)
            if mending:
                await asyncio.to_thread(directory.publish, partial(journal_path), journal_path)
                journal.is_partial = False
            await asyncio.to_thread(directory.synced.save, journal.synced)
            await asyncio.to_thread(directory.prune)
        except OSError as error:
            await self._give_up_snapshot(error, mending, written.path, size_before)
            return False
        journal.size -= size
        self._changes.work -= work
        written.path, self._file, self._snapshot_number = path, written, number
        # A new file has much that did not change, which says nothing of the next section.
        self._cost = (
            written.size - size_before if added_to or not self._cost else min(self._cost, written.size)
        )
        self._snapshot_bytes, self._snapshot_wanted, self._snapshot_error = written.size, False, None
        self._snapshots += 1
        if mending and journal.file is file:
            self.error = None
            logger.info("the data directory can be written again, and nothing was lost")
        return True

    async def _is_overgrown(self, file: SnapshotFile) -> bool:
        totals = await self._work.run(self._database.totals, Priority.BACKGROUND)
        try:
            journals = await asyncio.to_thread(self._directory.journal_bytes)
        except OSError:
            return True
        return file.size + journals > self._timing.growth * totals.bytes

    async def _give_up_snapshot(self, error: OSError, mending: bool, path: Path, size_before: int) -> None:
        if mending:
            self._journal.abandon()
        elif not self.error:
            if not self._snapshot_error:
                logger.warning(
                    "a snapshot failed, so the journal grows until one succeeds: %s", error.strerror
                )
            self._snapshot_error = f"the latest snapshot failed: {error.strerror}"
        with contextlib.suppress(OSError):
            await asyncio.to_thread(os.truncate, path, size_before)
        with contextlib.suppress(OSError):
            await asyncio.to_thread(self._directory.remove_partials)

    async def _seal(self) -> None:
        async with self._mid_batch:
            self._journal.seal()

    async def _commit(self, *, sync: bool) -> None:
        await self._seal()
        file = self._journal.file
        try:
            await self._journal.flush(sync=sync)
        except OSError as error:
            if file is not self._journal.file:
                return
            self._journal.abandon()
            if not self.error:
                self.error = f"cannot write to the data directory: {error.strerror}"
                logger.error(
                    "%s; queries and alerts go on, but nothing is stored or acknowledged", self.error
                )

    async def _keep_sealing(self) -> None:
        """Apart from syncing, so that a slow disk keeps nothing from the kernel."""
        while not self._stopping:
            await nap(self._changes.due, _SEAL_SECONDS)
            await self._seal()
            if self._snapshot_due():
                self._snapshotting.set()

    async def _keep_syncing(self) -> None:
        last_sync = time.monotonic()
        while self._waiters or not self._stopping:
            await nap(self._syncing, last_sync + self._timing.sync_seconds - time.monotonic())
            waiters, self._waiters = self._waiters, []
            sync = (
                self._settings.fsync == "always" or time.monotonic() >= last_sync + self._timing.sync_seconds
            )
            last_sync = time.monotonic() if sync else last_sync
            await self._commit(sync=sync)
            for waiter in waiters:
                if not waiter.done():
                    waiter.set_result(None)

    async def _keep_snapshotting(self) -> None:
        not_before = 0.0
        while not self._stopping:
            began = time.monotonic()
            if self._snapshot_due() and began >= not_before and not await self.snapshot():
                # Each attempt fills the disk for a moment, so long ones are spaced out.
                not_before = time.monotonic() + max(_RETRY_SECONDS, 4 * (time.monotonic() - began))
            await nap(self._snapshotting, _RETRY_SECONDS)

    def _snapshot_due(self) -> bool:
        size, work, timing = self._journal.size, self._changes.work, self._timing
        is_large = size >= max(self._settings.snapshot_after_bytes, self._snapshot_bytes)
        is_affordable = _MOST_PER_JOURNAL_BYTE * size >= self._cost
        is_slow = work >= self._settings.replay_seconds or (is_affordable and work >= timing.replay_seconds)
        return bool(self.error) or self._snapshot_wanted or is_large or is_slow
