"""Appends to files from other threads, so that the event loop does not wait for the disk."""

import asyncio
import os
import sys
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from sketchd.storage.codec.frames import Buffer

MOST_QUEUED_BYTES = 1 << 25


class Appender:
    """Writing and syncing have a thread each: a slow fsync must not keep data inside the process.

    The first error is final, since after a failed fsync nobody knows what the file holds. Later
    calls do nothing, and `flush` raises it.
    """

    def __init__(self) -> None:
        self._writer = ThreadPoolExecutor(1, "sketchd-write")
        self._syncer = ThreadPoolExecutor(1, "sketchd-sync")
        self._queued: deque[tuple[Future[None], int]] = deque()
        self._queued_bytes = 0
        self._descriptor: int | None = None
        self._syncing = threading.Lock()
        self._error: OSError | None = None

    def open(self, path: Path, keeping: int = 0) -> None:
        """Goes on after the first so many bytes of this file, once the one before is all on the disk."""
        self._queue(lambda: self._switch(path, keeping), 0)

    def append(self, data: Buffer) -> None:
        """Blocks only while the disk is far behind. That pushes back on senders, and bounds memory."""
        self._queue(lambda: self._write(data), len(data))

    async def flush(self, *, sync: bool, then: Callable[[], None] = lambda: None) -> None:
        """Waits until all so far is with the kernel, or with `sync` on the disk.

        `then` follows a sync that succeeded, on its thread.
        """
        if self._queued:
            await asyncio.shield(asyncio.wrap_future(self._queued[-1][0]))
        if sync:
            await asyncio.wrap_future(self._syncer.submit(self._guarded, self._sync, then))
        if self._error:
            raise self._error

    def close(self) -> None:
        """Does not wait, and syncs nothing."""
        self._writer.submit(self._close_file)
        self._writer.shutdown(wait=False)

    def _queue(self, job: Callable[[], None], size: int) -> None:
        while self._queued and (self._queued[0][0].done() or self._queued_bytes > MOST_QUEUED_BYTES):
            future, done = self._queued.popleft()
            future.result()
            self._queued_bytes -= done
        self._queued.append((self._writer.submit(self._guarded, job), size))
        self._queued_bytes += size

    def _guarded(self, *jobs: Callable[[], None]) -> None:
        try:
            for job in jobs:
                if not self._error:
                    job()
        except OSError as error:
            self._error = error

    def _switch(self, path: Path, keeping: int) -> None:
        self._sync()
        self._close_file()
        self._descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | (0 if keeping else os.O_CREAT), 0o600)
        os.ftruncate(self._descriptor, keeping)
        sync_path(path.parent)

    def _write(self, data: Buffer) -> None:
        assert self._descriptor is not None, "`open` comes first"
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(self._descriptor, rest) :]

    def _sync(self) -> None:
        with self._syncing:
            if self._descriptor is not None:
                _to_disk(self._descriptor)

    def _close_file(self) -> None:
        with self._syncing:
            descriptor, self._descriptor = self._descriptor, None
            if descriptor is not None:
                os.close(descriptor)


def sync_path(path: Path) -> None:
    """Of a folder, this makes its new and renamed files outlast a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        _to_disk(descriptor)
    finally:
        os.close(descriptor)


def _to_disk(descriptor: int) -> None:
    if sys.platform == "darwin":
        import fcntl

        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)  # Its fsync stops at the drive's cache.
    else:
        os.fsync(descriptor)
