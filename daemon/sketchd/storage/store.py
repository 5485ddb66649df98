"""Keeps a running engine on disk: when to commit, when to take a snapshot, and what a failure means.

A failed write leaves a gap in the journal, so nothing is acknowledged from then on. The engine goes
on in memory, and the first snapshot that succeeds closes the gap.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Mapping

from sketchd.db.catalog.reconcile import reconcile
from sketchd.engine import Internals
from sketchd.model.messages import SketchdError, StorageStatus, spell
from sketchd.storage.changes import ChangeBuffer, all_names
from sketchd.storage.checkpoints import Checkpoint, Checkpoints
from sketchd.storage.directory import Directory, partial
from sketchd.storage.journal import Journal
from sketchd.storage.recovery import Recovered
from sketchd.storage.settings import StorageSettings
from sketchd.storage.snapshots import Snapshot
from sketchd.work.waiting import nap

SEAL_SECONDS = 0.2
SYNC_SECONDS = 0.4
REPLAY_SECONDS = 2.0
"""A snapshot is due when replaying the journal would take this long."""
RETRY_SECONDS = 1.0

logger = logging.getLogger(__name__)


class Store:
    def __init__(
        self,
        directory: Directory,
        settings: StorageSettings,
        engine: Internals,
        recovered: Recovered,
        checkpoints: Mapping[str, Checkpoint],
    ) -> None:
        """Takes over a recovered engine, and restores the checkpoints. Needs a running event loop."""
        self._directory = directory
        self._settings = settings
        self._engine = engine
        self._loop = asyncio.get_running_loop()
        self._recorder = ChangeBuffer(engine.registry, lambda: self._sealing.set())
        self._recorder.work = recovered.replay_seconds
        engine.registry.observer = self._recorder
        names = all_names(engine.registry)
        self.warnings = recovered.warnings + reconcile(engine.registry)
        self._checkpoints = Checkpoints(checkpoints, recovered.entries)
        self._journal = Journal(engine, self._recorder, self._checkpoints, recovered.next_commit)
        self._journal.size = recovered.journal_bytes
        first = recovered.next_commit
        self._journal.begin(directory.file("journal", first), directory.origin(first), names)
        self._snapshot_bytes = recovered.snapshot_bytes
        # Otherwise a daemon that keeps crashing would pile up files.
        self._snapshot_wanted = recovered.journals > 1
        self._snapshots = 0
        self._snapshot_error: str | None = None
        self.error: str | None = None
        """Why nothing can be acknowledged."""
        self._waiters: list[asyncio.Future[None]] = []
        self._sealing, self._syncing, self._snapshotting = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._stopping = False

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Leaving saves everything. Nothing else may change the engine by then."""
        try:
            async with asyncio.TaskGroup() as group:
                for loop in (self._keep_sealing(), self._keep_syncing(), self._keep_snapshotting()):
                    group.create_task(loop)
                await self._commit(sync=True)
                try:
                    yield
                finally:
                    self._stopping = True
                    for wake in (self._sealing, self._syncing, self._snapshotting):
                        wake.set()
            await self._commit(sync=True)
            await self.snapshot()
            self.check()
        finally:
            self._journal.abandon()

    def check(self) -> None:
        if self.error:
            raise SketchdError("storage_failed", self.error)

    async def stored(self) -> None:
        """Returns once every change so far is as safe as `fsync` asks. Callers share one write."""
        self.check()
        if self._stopping:
            raise SketchdError("storage_failed", "the daemon is stopping")
        self._waiters.append(waiter := self._loop.create_future())
        self._syncing.set()
        await waiter
        self.check()

    def hurry(self) -> None:
        """Has the changes so far written at the next turn of the event loop."""
        self._sealing.set()

    def status(self) -> StorageStatus:
        return StorageStatus(
            data_dir=spell(bytes(self._directory.path)),
            fsync=self._settings.fsync,
            journal_bytes=self._journal.size,
            snapshot_bytes=self._snapshot_bytes,
            snapshots=self._snapshots,
            error=self.error,
            warnings=self.warnings + ([self._snapshot_error] if self._snapshot_error else []),
        )

    async def snapshot(self) -> bool:
        """Whether it succeeded. One runs at a time."""
        journal, directory = self._journal, self._directory
        journal.seal()
        number, names, mending = journal.next_commit, all_names(self._engine.registry), self.error is not None
        origin, path = directory.origin(number), directory.file("snapshot", number)
        journal_path = directory.file("journal", number)
        size, work = journal.size, self._recorder.work
        # After a gap, the new journal means nothing without this snapshot.
        journal.begin(partial(journal_path) if mending else journal_path, origin, names)
        file = journal.file
        snapshot = Snapshot(partial(path), origin, self._engine, names, self._checkpoints.entries)
        self._recorder.on_rewrite = snapshot.rescue
        try:
            await snapshot.write()
            await self._commit(sync=True)
            if journal.file is not file:
                raise OSError(None, "the journal failed")
            for finished in (path, journal_path) if mending else (path,):
                await asyncio.to_thread(directory.publish, finished)
            await asyncio.to_thread(directory.prune)
        except OSError as error:
            await self._give_up_snapshot(error, mending)
            return False
        finally:
            self._recorder.on_rewrite = None
        journal.size -= size
        self._recorder.work -= work
        self._snapshot_bytes, self._snapshot_wanted, self._snapshot_error = snapshot.size, False, None
        self._snapshots += 1
        if mending and journal.file is file:
            self.error = None
            logger.info("the data directory can be written again, and nothing was lost")
        return True

    async def _give_up_snapshot(self, error: OSError, mending: bool) -> None:
        if mending:
            self._journal.abandon()
        elif not self.error:
            if not self._snapshot_error:
                logger.warning(
                    "a snapshot failed, so the journal grows until one succeeds: %s", error.strerror
                )
            self._snapshot_error = f"the latest snapshot failed: {error.strerror}"
        with contextlib.suppress(OSError):
            await asyncio.to_thread(self._directory.remove_partials)

    async def _commit(self, *, sync: bool) -> None:
        self._journal.seal()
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
            await nap(self._sealing, SEAL_SECONDS)
            self._journal.seal()
            if self._snapshot_due():
                self._snapshotting.set()

    async def _keep_syncing(self) -> None:
        last_sync = time.monotonic()
        while self._waiters or not self._stopping:
            await nap(self._syncing, last_sync + SYNC_SECONDS - time.monotonic())
            waiters, self._waiters = self._waiters, []
            sync = self._settings.fsync == "always" or time.monotonic() >= last_sync + SYNC_SECONDS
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
                not_before = time.monotonic() + max(RETRY_SECONDS, 4 * (time.monotonic() - began))
            await nap(self._snapshotting, RETRY_SECONDS)

    def _snapshot_due(self) -> bool:
        large = self._journal.size >= max(self._settings.snapshot_after_bytes, self._snapshot_bytes)
        return bool(self.error) or self._snapshot_wanted or large or self._recorder.work >= REPLAY_SECONDS
