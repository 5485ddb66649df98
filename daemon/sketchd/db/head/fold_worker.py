"""Folds on a second core, while the database's own thread goes on with the next updates.

Jobs run one at a time and in order, and whoever wants a job's result waits for it. So the thread
changes when work is done, and never what comes of it.
"""

import os
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from sketchd.native.jit import COMPILED, usable_cores

T = TypeVar("T")


class FoldWorker:
    """One for each database. They share a thread, which starts with the first job."""

    def __init__(self) -> None:
        self._jobs: deque[Future[Any]] = deque()
        self.seconds = 0.0
        """The processor time of the jobs that have ended."""

    @property
    def busy(self) -> bool:
        return bool(self._jobs) and not self._jobs[-1].done()

    def start(self, job: Callable[[], T]) -> Future[T] | None:
        """None where there is no second core or no thread to be had, as when the interpreter shuts down."""
        held = [job]

        def timed() -> T:
            began = time.thread_time()
            try:
                return held.pop()()  # So that what the job refers to is gone before anyone sees it done.
            finally:
                self.seconds += time.thread_time() - began

        if future := _thread.submit(timed):
            self._jobs.append(future)
        return future

    def wait(self, leaving: int = 0) -> None:
        """Until no more than this many jobs are under way."""
        while len(self._jobs) > leaving:
            self._jobs[0].exception()  # An interrupted wait must leave the job in place.
            self._jobs.popleft()


class _Thread:
    _pool: ThreadPoolExecutor | None

    def __init__(self) -> None:
        self._renew()
        # A child has no threads, so it must not inherit half a job.
        os.register_at_fork(before=self._run_dry, after_in_child=self._renew)

    def submit(self, job: Callable[[], T]) -> Future[T] | None:
        if not self._pool:
            return None
        try:
            self._started = True
            return self._pool.submit(job)
        except RuntimeError:
            self._pool = None  # For good: the job may be in its queue, and must not run a second time.
            return None

    def _renew(self) -> None:
        self._pool = ThreadPoolExecutor(1, "sketchd-fold") if COMPILED and usable_cores() > 1 else None
        self._started = False

    def _run_dry(self) -> None:
        if self._started and (last := self.submit(lambda: None)):
            last.exception()


_thread = _Thread()
