"""Folds on a second core, while the engine's own thread goes on with the next updates.

Jobs run one at a time and in order, and whoever wants a job's result waits for it. So the thread
changes when work is done, and never what comes of it.
"""

import contextlib
import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from sketchd.jit import COMPILED, usable_cores


class _Job(NamedTuple):
    owner: int
    seconds: Future[float]
    afterwards: Callable[[], None]


class Helper:
    """One for each engine. They share a thread, which starts with the first job."""

    def __init__(self) -> None:
        self._running: _Job | None = None
        self._seconds = 0.0

    @property
    def busy(self) -> bool:
        return self._running is not None and not self._running.seconds.done()

    def start(
        self, owner: int, work: Callable[[], None], afterwards: Callable[[], None], *, worth_a_thread: bool
    ) -> None:
        """Returns once every earlier job of this owner is over. `afterwards` runs on the caller's thread."""
        seconds = _thread.submit(work) if worth_a_thread else None
        if seconds is None:
            self.wait_for(owner)
            try:
                work()
            finally:
                afterwards()
            return
        # Queued before the wait, so that the thread never runs dry.
        earlier, self._running = self._running, _Job(owner, seconds, afterwards)
        if earlier:
            self._collect(earlier)

    def wait_for(self, owner: int) -> None:
        if self._running and self._running.owner == owner:
            self.finish()

    def finish(self) -> None:
        if job := self._running:
            job.seconds.exception()  # An interrupted wait must leave the job in place.
            self._running = None
            self._collect(job)

    def take_seconds(self) -> float:
        """The processor time of the jobs that ended since the last call."""
        seconds, self._seconds = self._seconds, 0.0
        return seconds

    def _collect(self, job: _Job) -> None:
        try:
            self._seconds += job.seconds.result()
        finally:
            if job.seconds.done():
                job.afterwards()


class _Thread:
    _latest: Future[float] | None

    def __init__(self) -> None:
        self._renew()
        # A child has no threads, so it must not inherit half a job.
        os.register_at_fork(before=self._run_dry, after_in_child=self._renew)

    def submit(self, work: Callable[[], None]) -> Future[float] | None:
        """None where there is no second core to use, or the interpreter is shutting down."""
        if self._pool:
            with contextlib.suppress(RuntimeError):
                self._latest = self._pool.submit(_timed, work)
                return self._latest
        return None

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
