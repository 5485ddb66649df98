"""Folds on a second core, while the engine's own thread goes on with the next updates.

Jobs run one at a time and in order, and whoever wants a job's result waits for it. So the thread
changes when work is done, and never what comes of it.
"""

import os
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from sketchd.native.jit import COMPILED, usable_cores


class _Job(NamedTuple):
    owner: int
    seconds: Future[float]
    afterwards: Callable[[], None]


class FoldWorker:
    """One for each engine. They share a thread, which starts with the first job."""

    def __init__(self) -> None:
        self._jobs: deque[_Job] = deque()
        self._seconds = 0.0

    @property
    def busy(self) -> bool:
        return bool(self._jobs) and not self._jobs[-1].seconds.done()

    def start(
        self, owner: int, work: Callable[[], None], afterwards: Callable[[], None], *, worth_a_thread: bool
    ) -> None:
        """Returns with at most one job under way. `afterwards` runs on the caller's thread."""
        seconds = _thread.submit(work) if worth_a_thread or self._has_job_of(owner) else None
        if seconds is None:
            self.wait_for(owner)
            try:
                work()
            finally:
                afterwards()
            return
        # Queued before the wait, so that the thread never runs dry.
        self._jobs.append(_Job(owner, seconds, afterwards))
        while len(self._jobs) > 1:
            self._collect_oldest()

    def wait_for(self, owner: int) -> None:
        while self._jobs and self._has_job_of(owner):
            self._collect_oldest()

    def finish(self) -> None:
        while self._jobs:
            self._collect_oldest()

    def take_seconds(self) -> float:
        """The processor time of the jobs that ended since the last call."""
        seconds, self._seconds = self._seconds, 0.0
        return seconds

    def _has_job_of(self, owner: int) -> bool:
        return any(job.owner == owner for job in self._jobs)

    def _collect_oldest(self) -> None:
        self._jobs[0].seconds.exception()  # An interrupted wait must leave the job in place.
        job = self._jobs.popleft()
        job.afterwards()
        self._seconds += job.seconds.result()


class _Thread:
    _pool: ThreadPoolExecutor | None
    _latest: Future[float] | None

    def __init__(self) -> None:
        self._renew()
        # A child has no threads, so it must not inherit half a job.
        os.register_at_fork(before=self._run_dry, after_in_child=self._renew)

    def submit(self, work: Callable[[], None]) -> Future[float] | None:
        """None where there is no second core or no thread to be had, as when the interpreter shuts down."""
        if not self._pool:
            return None
        try:
            self._latest = self._pool.submit(_timed, work)
        except RuntimeError:
            self._pool = None  # For good: the work may be in its queue, and must not run a second time.
            return None
        return self._latest

    def _renew(self) -> None:
        self._pool = ThreadPoolExecutor(1, "sketchd-fold") if COMPILED and usable_cores() > 1 else None
        self._latest = None

    def _run_dry(self) -> None:
        if self._latest:
            self._latest.exception()


def _timed(work: Callable[[], None]) -> float:
    began = time.thread_time()
    work()
    return time.thread_time() - began


_thread = _Thread()
