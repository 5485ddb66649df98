"""When history is sealed and compacted, and what a failure means.

Files are written on threads, and count from the commit that puts them into the index. The files that they
replace go once that commit is on the disk and no query reads them. Any other file in the folder is left from
a crash, and goes at the next start.
"""

import asyncio
import contextlib
import logging
import shutil
import time
import weakref
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from sketchd.db.database import Database
from sketchd.db.history.blocks import DamagedFileError
from sketchd.db.history.history import History
from sketchd.db.history.index import EVERY_STREAM, Erasure, File, Hole, damage_in
from sketchd.model.display import format_bytes, printable
from sketchd.model.durations import to_seconds
from sketchd.model.messages import SketchdError
from sketchd.model.status import HistoryStatus
from sketchd.model.times import format_time
from sketchd.storage.codec.frames import CorruptError
from sketchd.storage.history import planning
from sketchd.storage.history.writing import Job, Sizes
from sketchd.work.waiting import nap

_MOST_BYTES = 50 * 10**9
_RETRY_SECONDS = 5.0
_BACKLOG_FILES = 4
"""With so many files' worth waiting, replies to senders wait too. While writes fail, twice that is kept."""
_OVER_BUDGET = "`max_history` was full"

logger = logging.getLogger(__name__)


class Archivist:
    def __init__(
        self, database: Database, most_bytes: int | None, commit: Callable[[], Awaitable[bool]], sizes: Sizes
    ) -> None:
        """`commit` says whether every change so far is on the disk."""
        assert database.history
        self._database, self._limit, self._commit, self._largest = database, most_bytes or 0, commit, sizes
        self._history: History = database.history
        self._sealing, self._compacting = asyncio.Lock(), asyncio.Lock()
        self._wake, self._sealed = asyncio.Event(), asyncio.Event()
        self._replaced: list[File] = []
        self._errors: dict[str, str] = {}

    @property
    def _sizes(self) -> Sizes:
        return self._largest.within(self._database.budget)

    def begin(self) -> None:
        """After recovery."""
        history, folder = self._history, self._history.shelf.folder
        with contextlib.suppress(OSError):  # The first seal says what is wrong.
            folder.mkdir(0o700, exist_ok=True)
        held, known = (
            {path.name for path in folder.glob("*.parquet")},
            {one.name for one in history.index.files},
        )
        for name in held - known:
            with contextlib.suppress(OSError):
                (folder / name).unlink()
        history.shelf.damaged.update(_not_whole(folder, history.index.files))
        if not self._limit:
            # Once, and never below what is there: neither a fuller disk nor a lost setting may cost the past.
            own, free = sum(file.bytes for file in history.index.files), shutil.disk_usage(folder.parent).free
            self._limit = max(min((free + own) // 4, _MOST_BYTES), own, 1)
        logger.info(
            "history keeps sampled keys, such as addresses, in %s, within %s; "
            'history = "0s" under [[streams]] turns it off',
            printable(str(folder)),
            format_bytes(self._limit),
        )

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._keep_compacting())
            await self._keep_sealing()

    async def seal(self) -> None:
        """Writes the batches that have been cut. Raises OSError if it cannot."""
        async with self._sealing:
            history, job = self._history, self._job()
            batches = [batch for batch in history.batches if batch.number < job.number]
            if batches:
                await self._write("seal", job, partial(job.seal, batches))
            followed = history.index.followed_until.copy()
            for batch in batches:
                followed |= batch.followed
            if history.index.sealed < job.number - 1:
                files = (*history.index.files, *job.written)
                history.index = replace(
                    history.index, files=files, followed_until=followed, sealed=job.number - 1
                )
                history.discard_sealed(job.number - 1)
            self._sealed.set()
            self._wake.set()

    async def compact(self) -> bool:
        """One piece of what is due. Returns whether there was any. Raises OSError if it cannot write."""
        async with self._compacting:
            history, now = self._history, self._database.aged_to
            await self._set_aside_damage()
            history.tidy(now)
            index = history.index
            erasures = [one for one in index.erasures if one.number <= history.number]
            if rewrite := planning.next_rewrite(index.files, erasures, now, self._sizes):
                await self._rewrite(*rewrite)
            elif is_over := sum(file.bytes for file in index.files) > self._limit:
                await self._give_way(planning.next_sacrifice(index, now))
            await self._remove_replaced()
            return bool(rewrite or is_over)

    async def check(self, files: Sequence[File]) -> None:
        """Raises CorruptError if one is known to be damaged, or is not all there. It is then set aside."""
        damaged = self._history.shelf.damaged
        damaged.update(await asyncio.to_thread(_not_whole, self._history.shelf.folder, files))
        for file in filter(damaged.__contains__, files):
            self._wake.set()
            raise CorruptError(f"{file.name} of the history is damaged ({damaged[file]})")

    async def caught_up(self) -> None:
        """A backfill can come faster than it is sealed."""
        while self._history.waiting > _BACKLOG_FILES * self._sizes.file and "seal" not in self._errors:
            await nap(self._sealed, 0.1)

    def status(self) -> HistoryStatus:
        index, limit, now = self._history.index, self._limit, self._database.now
        days, warnings = planning.days_that_fit(index, limit, now), list(self._errors.values())
        for stream, until in index.coarse_until.items():
            subject = f"`{stream}`" if stream else "every stream"
            warnings.append(f"{_OVER_BUDGET}, so {subject} has steps of an hour before {format_time(until)}")
        for hole in [hole for hole in index.holes if hole.cause == _OVER_BUDGET or hole.start][-10:]:
            subject = f"`{next(iter(hole.streams))}`" if len(set(hole.streams)) == 1 else "history"
            warnings.append(f"{subject} {hole.describe()}")
        return HistoryStatus(
            bytes=sum(file.bytes for file in index.files),
            limit=limit,
            files=len(index.files),
            oldest=to_seconds(min(file.first for file in index.files)) if index.files else None,
            days_that_fit=None if days is None else float(f"{days:.2g}"),
            warnings=warnings,
        )

    async def _keep_sealing(self) -> None:
        """As each minute ends, so that few steps are written in two pieces."""
        history, minute, not_before = self._history, time.time() // 60, 0.0
        while True:
            await asyncio.sleep(min(0.5, 60 - time.time() % 60))
            history.shelf.trim()
            is_due, minute = time.time() // 60 != minute, time.time() // 60
            if is_due:
                self._wake.set()
            if (is_due and history.has_news()) or history.uncut > _BACKLOG_FILES * self._sizes.file:
                self._database.cut_history()
            if history.index.sealed < history.number - 1 and time.monotonic() >= not_before:
                try:
                    await self.seal()
                except OSError:
                    history.shed(2 * _BACKLOG_FILES * self._sizes.file, "it could not be written")
                    not_before = time.monotonic() + _RETRY_SECONDS

    async def _keep_compacting(self) -> None:
        while True:
            with contextlib.suppress(OSError, SketchdError):  # The next minute tries again.
                while await self.compact():
                    await asyncio.sleep(0)
            await self._wake.wait()
            self._wake.clear()

    def _job(self, tier: int = 0) -> Job:
        database, history, now = self._database, self._history, self._database.aged_to
        keeping_of, erasures = partial(database.keeping_of, now=now), history.index.erasures
        return Job(
            history.shelf,
            history.number,
            erasures,
            keeping_of,
            now,
            database.zone,
            self._sizes,
            tier,
        )

    async def _write(self, purpose: str, job: Job, work: Callable[[], None]) -> None:
        budget = self._database.budget
        budget.job_bytes += job.sizes.job_bytes
        try:
            await asyncio.to_thread(work)
        except OSError as error:
            text = f"history cannot be written: {error.strerror or error}"
            if text not in self._errors.values():
                logger.warning("%s; queries and alerts go on", text)
            self._errors[purpose] = text
            raise
        finally:
            job.cancelled.set()
            budget.job_bytes -= job.sizes.job_bytes
        self._errors.pop(purpose, None)

    async def _rewrite(self, files: Sequence[File], tier: int) -> None:
        history, job = self._history, self._job(tier)
        with contextlib.suppress(DamagedFileError):  # The next turn sets it aside.
            await self._write("compact", job, partial(job.rewrite, files))
            kept = [file for file in history.index.files if file not in files]
            history.index = replace(history.index, files=(*kept, *job.written))
            self._replaced += files
            history.shelf.forget(files)

    async def _give_way(self, sacrifice: planning.Sacrifice) -> None:
        history, (stream, until, erases) = self._history, sacrifice
        if erases:
            self._database.cut_history()
            history.erase(Erasure(history.number, {stream} if stream else None, until))
            history.note([Hole({stream: None} if stream else EVERY_STREAM, 0, until, _OVER_BUDGET)])
            return
        files = planning.files_to_coarsen(history.index, sacrifice)
        history.index = replace(history.index, coarse_until=history.index.coarse_until | {stream: until})
        await self._rewrite(files, 2)

    async def _set_aside_damage(self) -> None:
        history = self._history
        for file in [file for file in history.index.files if file in history.shelf.damaged]:
            path, cause = history.shelf.folder / file.name, history.shelf.damaged[file]
            logger.warning("%s of the history is damaged (%s), and is set aside", file.name, printable(cause))
            with contextlib.suppress(OSError):
                await asyncio.to_thread(path.rename, path.with_suffix(".corrupt"))
            history.index = replace(
                history.index, files=tuple(one for one in history.index.files if one is not file)
            )
            history.note([damage_in(file)])

    async def _remove_replaced(self) -> None:
        if self._replaced and await self._commit():
            for file in self._replaced:
                weakref.finalize(file, _remove, self._history.shelf.folder / file.name)
            self._replaced = []


def _not_whole(folder: Path, files: Sequence[File]) -> list[tuple[File, str]]:
    found = []
    for file in files:
        try:
            if (size := (folder / file.name).stat().st_size) != file.bytes:
                found.append((file, f"it has {size} bytes in place of {file.bytes}"))
        except (FileNotFoundError, NotADirectoryError):
            found.append((file, "it is missing"))
    return found


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):  # The next start tries again.
        path.unlink()
