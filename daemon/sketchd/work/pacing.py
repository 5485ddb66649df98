"""Work that pauses, and the calls by which it says where.

A job is ordinary code with a stack of its own, so a loop at any depth can pause it by calling
`pause_point`. Outside a `Work`, as in the library, every call here does nothing.
"""

import contextlib
import math
import operator
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextvars import copy_context
from typing import Any, Generic, Protocol, TypeVar

from greenlet import GreenletExit, getcurrent, greenlet

T = TypeVar("T")
Item = TypeVar("Item")

_LIMIT_CHECK_SECONDS = 0.001
_UNWOUND_FRAMES = 10


class Limit(Protocol):
    """Each method raises to end the job."""

    def check_time(self) -> None: ...

    def take_bytes(self, size: int) -> None: ...


class _LongStepsError(BaseException):
    """Unwinds a job to `on_a_thread_if_long`, past any handler of errors."""


class Work(Generic[T]):
    def __init__(self, job: Callable[[], T], threads: Executor | None = None) -> None:
        """`threads` takes its long steps. Without it, they run in place."""
        self._job, self._threads = job, threads
        self._stack = greenlet(self._run)
        self._result: T
        self._seconds = self._began = 0.0
        self._deadline = self._look_at = 0.0
        self._limit: Limit | None = None
        self._may_move = self._cancelled = False
        self.awaited: Future[Any] | None = None
        """What it runs on a thread. `resume` would block until that is done."""

    @property
    def done(self) -> bool:
        return self._stack.dead

    @property
    def result(self) -> T:
        return self._result

    def resume(self, seconds: float) -> None:
        """Runs it to its first pause point after this long. Raises what the job raises."""
        self._deadline = self._look_at = time.perf_counter() + seconds
        if self._limit:
            self._look_at = 0.0
        self._stack.parent = getcurrent()
        self._stack.switch()

    def finish(self) -> T:
        while not self.done:
            self.resume(math.inf)
        return self._result

    def cancel(self) -> None:
        """It ends at the pause point where it stands, when it is next resumed."""
        self._cancelled, self._look_at = True, 0.0

    def _run(self) -> None:
        self._began = time.thread_time()
        try:
            with _running(self):
                self._result = _under_padding(self._job)
        finally:
            del self._job  # No cycle may outlive the job: what it refers to can pin much memory.

    def _paced(self, items: Iterable[Item]) -> Iterator[Item]:
        for item in items:
            if time.perf_counter() >= self._look_at:  # Tested here too, since this is the hottest path.
                pause_point()
            yield item

    def _look(self) -> None:
        if self._cancelled:
            raise GreenletExit
        if self._limit:
            self._limit.check_time()
        if getcurrent() is self._stack and time.perf_counter() >= self._deadline:
            self._stop_clock()
            self._pause()
        soon = time.perf_counter() + _LIMIT_CHECK_SECONDS
        self._look_at = min(self._deadline, soon) if getcurrent() is self._stack else soon

    def _stop_clock(self) -> None:
        self._seconds += time.thread_time() - self._began

    def _pause(self) -> None:
        assert self._stack.parent is not None
        self._stack.parent.switch()
        self._began = time.thread_time()
        if self._cancelled:
            raise GreenletExit

    def _run_on_a_thread(self, threads: Executor, job: Callable[[], T]) -> T:
        def timed() -> T:
            self._began = time.thread_time()
            try:
                with _running(self):
                    return job()
            finally:
                self._stop_clock()

        self._stop_clock()
        self.awaited = threads.submit(copy_context().run, timed)
        try:
            self._stack.parent.switch()  # type: ignore[union-attr]
            result: T = self.awaited.result()
        finally:
            self.awaited, self._began = None, time.thread_time()
        self._look()
        return result


def _under_padding(job: Callable[[], T]) -> T:
    """Before numpy reuses a large temporary, it walks ten frames up the C stack. Above a greenlet that has
    paused lies whatever ran since, and the process would die there. Each of these calls adds a frame."""
    call: Any = operator.call
    result: T = call(*[call] * _UNWOUND_FRAMES, job)
    return result


def _current() -> Work[Any] | None:
    # Not a context variable, which a task that the job creates would inherit.
    return getattr(getcurrent(), "work", None)


@contextlib.contextmanager
def _running(work: Work[Any] | None) -> Iterator[None]:
    outer, stack = _current(), vars(getcurrent())
    stack["work"] = work
    try:
        yield
    finally:
        stack["work"] = outer


def without_pauses() -> contextlib.AbstractContextManager[None]:
    """For a writer that calls code which readers share."""
    return _running(None)


def pause_point() -> None:
    if (work := _current()) and time.perf_counter() >= work._look_at:
        work._look()


def paced(items: Iterable[T]) -> Iterable[T]:
    """With a pause point before each."""
    return work._paced(items) if (work := _current()) else items


def seconds_worked() -> float:
    """The processor time of this job so far."""
    return work._seconds + time.thread_time() - work._began if (work := _current()) else 0.0


@contextlib.contextmanager
def limited(limit: Limit) -> Iterator[None]:
    work = _current()
    if work:
        work._limit, work._look_at = limit, 0.0
    try:
        yield
    finally:
        if work:
            work._limit = None


def take_bytes(size: int) -> None:
    """Call it before allocating about this much, where the data decides. Below 0 it gives some back."""
    if (work := _current()) and work._limit:
        work._limit.take_bytes(size)


def on_a_thread_if_long(job: Callable[[], T]) -> T:
    """If `job` calls `long_steps_ahead`, it starts again on a thread. So it may only read frozen data."""
    if not (work := _current()) or not work._threads:
        return job()
    try:
        work._may_move = True
        return job()
    except _LongStepsError:
        pass
    finally:
        work._may_move = False
    result: T = work._run_on_a_thread(work._threads, job)
    return result


def long_steps_ahead() -> None:
    """Single numpy calls are about to outlast a slice. They release the GIL, so a thread suits them."""
    if (work := _current()) and work._may_move:
        raise _LongStepsError
