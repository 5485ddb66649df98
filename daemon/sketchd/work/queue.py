"""Shares the event loop between long work and everything else.

Work runs a slice at a time. After a slice's worth, the loop gets as long for sockets and requests, or
until it has nothing to do. So ingest keeps half of the time if it wants it, and no time is left unused.

Within work's half, each priority gets its share. So does work that has not begun, apart from work
that has turned out long: a quick query never waits for the slow ones to end.
"""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, NamedTuple, TypeVar

from sketchd.work.pacing import Work

T = TypeVar("T")

_FIRST_SLICES = 2  # So that an ordinary query ends in one go.
_MOST_CREDIT = 3  # In slices, either way. It bounds how long work runs, and rests, at a stretch.
_LONG_AT_ONCE = 4  # Of each priority. The others wait, and so hold little memory.
_IDLE_TURNS = 3  # A readable socket takes two turns to be read.


class Priority(Enum):
    """Each value is a share of the time."""

    CONDITION = 8
    REQUEST = 2
    BACKGROUND = 1


class _Entry(NamedTuple):
    work: Work[Any]
    future: asyncio.Future[Any]
    priority: Priority


@dataclass(eq=False)
class _Lane:
    share: int
    entries: deque[_Entry] = field(default_factory=deque)
    served: float = 0.0
    """Its time so far over its share. The lane with the least goes next."""


class WorkQueue:
    def __init__(
        self,
        slice_seconds: float = 0.01,
        clock: Callable[[], float] = time.perf_counter,
        idle_turn_seconds: float = 1e-4,
    ) -> None:
        self._slice, self._clock, self._idle_turn = slice_seconds, clock, idle_turn_seconds
        self._new = {priority: _Lane(priority.value) for priority in Priority}
        self._long = {priority: _Lane(priority.value) for priority in Priority}
        self._lanes = [lanes[priority] for priority in Priority for lanes in (self._new, self._long)]
        self._threads = {priority: ThreadPoolExecutor(2, "sketchd-query") for priority in Priority}
        self._served = 0.0
        self._credit = 0.0
        """How much longer the loop has had than work, as of `_stopped`. Work runs while it is not below 0."""
        self._stopped = 0.0
        self._active = False

    def run(self, job: Callable[[], T], priority: Priority = Priority.REQUEST) -> asyncio.Future[T]:
        """It begins at once if it is work's turn. Cancelling the future ends it at its next pause point."""
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        self._wake(self._new[priority]).entries.append(
            _Entry(Work(job, self._threads[priority]), future, priority)
        )
        try:
            self._begin()
            return future
        finally:
            del future  # A failed job's traceback holds this frame, which would close a cycle.

    def _leave_thread(self, loop: asyncio.AbstractEventLoop, entry: _Entry) -> None:
        with contextlib.suppress(RuntimeError):  # The loop has closed, so nobody waits.
            loop.call_soon_threadsafe(self._come_back, entry)

    def _come_back(self, entry: _Entry) -> None:
        self._wake(self._long[entry.priority]).entries.append(entry)
        asyncio.get_running_loop().call_soon(self._begin)

    def _begin(self) -> None:
        if not self._active:
            self._take_turn(self._credit + self._clock() - self._stopped)

    def _wake(self, lane: _Lane) -> _Lane:
        """A lane saves up nothing while it is empty."""
        if not lane.entries:
            lane.served = max(lane.served, self._served)
        return lane

    def _take_turn(self, credit: float) -> None:
        self._active, self._credit = True, min(credit, _MOST_CREDIT * self._slice)
        while waiting := [lane for lane in self._lanes if lane.entries]:
            if self._credit < 0:
                self._stopped = self._clock()
                asyncio.get_running_loop().call_soon(self._rest, self._stopped, 0)
                return
            lane, began = min(waiting, key=lambda lane: lane.served), self._clock()
            self._served = lane.served
            self._run_slice(lane)
            took = self._clock() - began
            lane.served, self._credit = lane.served + took / lane.share, self._credit - took
        self._active, self._stopped = False, self._clock()

    def _rest(self, previous_turn: float, idle_turns: int) -> None:
        now = self._clock()
        idle_turns = idle_turns + 1 if now - previous_turn < self._idle_turn else 0
        credit = max(self._credit, -_MOST_CREDIT * self._slice) + now - self._stopped
        if idle_turns < _IDLE_TURNS and credit < self._slice:
            asyncio.get_running_loop().call_soon(self._rest, now, idle_turns)
        else:
            self._take_turn(max(credit, self._slice))

    def _run_slice(self, lane: _Lane) -> None:
        work, future, priority = entry = lane.entries.popleft()
        long, is_new = self._long[priority], lane is self._new[priority]
        if is_new and future.cancelled():
            return
        if future.cancelled():
            work.cancel()
        try:
            work.resume(self._slice * _FIRST_SLICES if is_new else self._slice)
        except Exception as error:
            if not future.done():
                future.set_exception(error)
            del future, entry  # As in `run`.
            return
        if work.done:
            if not future.done():
                future.set_result(work.result)
            return
        if is_new:
            future.add_done_callback(lambda ended: work.cancel() if ended.cancelled() else None)
        if work.awaited:
            loop = asyncio.get_running_loop()
            work.awaited.add_done_callback(lambda _: self._leave_thread(loop, entry))
        else:
            self._wake(long).entries.insert(len(long.entries) if is_new else _LONG_AT_ONCE - 1, entry)
