"""When standing work runs. A job's ticks are the multiples of its period; times are microseconds.

On the wall clock a job without a lane answers as of its tick, so all of them share their merges. A job
with a lane is a condition: it answers as of a fixed fraction of a second after each tick. Jobs of one
lane share that fraction, and lanes spread over the second, so none waits long. A job that falls behind
runs its latest tick only, so no backlog builds.

On the event clock every job runs exactly at its ticks, in an order that depends on nothing but
the jobs' names.
"""

import asyncio
import heapq
import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from sketchd.model.durations import SECOND
from sketchd.model.status import TickCounts
from sketchd.work.pacing import pause_point
from sketchd.work.queue import Priority, WorkQueue

LATE_AFTER = SECOND // 10
# A job answers as of when it was due, so a lane shares one time across slices. Later than this, as of now.
STALE_AFTER = SECOND
# While a window drains with no update coming, this many ticks run one by one. Later ones thin out,
# to a thousand each time the silence grows by a factor of e.
DENSE_TICKS = 4000
THINNING = 1000
# Once only the earlier windows of `usual` can change an answer, most ticks read history, so far fewer run.
ECHO_THINNING = 50

# However many of its multiples are taken, their fractions lie about evenly between 0 and 1.
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(eq=False, kw_only=True)
class Job:
    name: str
    every: int
    run: Callable[[int, int], None]
    """Takes the tick, and the time at which to answer."""
    lane: str | None = None
    reach: int = 0
    """For how long after an update its answer can go on changing."""
    echo: int = 0
    """For how much longer it can, by comparing with the past."""
    next_timer: Callable[[], int | None] = lambda: None
    """The next time at which it acts even if its answer stays the same."""


class Schedule:
    def __init__(self, *, staggered: bool) -> None:
        self._staggered = staggered
        self._jobs: set[Job] = set()
        self._heap: list[tuple[int, str, int, Job]] = []
        self._taken: dict[Job, asyncio.Future[None] | None] = {}
        """Those whose tick is under way, or waits for its turn."""
        self._lane_sizes: Counter[str | None] = Counter()
        self._lane_slots: dict[str | None, int] = {}
        self._serials = itertools.count()
        self._run = self._late = self._skipped = 0
        self.changed = asyncio.Event()
        """Lets whoever sleeps until `next_due` look again."""

    def add(self, job: Job, now: int) -> None:
        self._jobs.add(job)
        self._lane_sizes[job.lane] += 1
        if job.lane not in self._lane_slots:
            taken = set(self._lane_slots.values())
            self._lane_slots[job.lane] = next(slot for slot in itertools.count() if slot not in taken)
        self._push_after(job, now)

    def remove(self, job: Job) -> None:
        self._jobs.remove(job)
        if under_way := self._taken.pop(job, None):
            under_way.cancel()
        self._lane_sizes[job.lane] -= 1
        if not self._lane_sizes[job.lane]:
            del self._lane_sizes[job.lane], self._lane_slots[job.lane]
        if len(self._heap) > 2 * len(self._jobs):
            self._heap = sorted(entry for entry in self._heap if entry[-1] in self._jobs)

    def restart(self, now: int) -> None:
        """Forget every tick up to `now`."""
        self._heap.clear()
        for job in self._jobs - self._taken.keys():
            self._push_after(job, now)

    def next_due(self) -> int | None:
        while self._heap and self._heap[0][-1] not in self._jobs:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else None

    def counts(self) -> TickCounts:
        return TickCounts(run=self._run, late=self._late, skipped=self._skipped)

    def start_due(self, work: WorkQueue, now: Callable[[], int]) -> list[asyncio.Future[None]]:
        """Wall clock: hand the ticks that are due to `work`."""
        started, until = [], now()
        while (due := self.next_due()) is not None and due <= until:
            job = heapq.heappop(self._heap)[-1]
            self._taken[job] = None
            priority = Priority.BACKGROUND if job.lane is None else Priority.CONDITION
            started.append(work.run(partial(self._run_tick, job, due, now), priority))
            if job in self._taken:
                self._taken[job] = started[-1]
        return started

    def run_until(self, target: int, *, quiet_since: int) -> None:
        """Event clock: run the ticks up to `target`, knowing that no update comes before it."""
        while (tick := self.next_due()) is not None and tick <= target:
            job = heapq.heappop(self._heap)[-1]
            self._run += 1
            job.run(tick, tick)
            self._push(job, self._tick_after(job, tick, target, quiet_since))
            pause_point()

    def _run_tick(self, job: Job, due: int, now: Callable[[], int]) -> None:
        began = now()
        missed = max(0, began - due) // job.every
        self._skipped += missed
        self._late += began - due > LATE_AFTER
        self._run += 1
        due += missed * job.every
        job.run(due - self._phase(job), due if began - due < STALE_AFTER else began)
        if job in self._taken:
            del self._taken[job]
            self._push_after(job, min(due, now()))  # The clock may have been set back meanwhile.

    def _tick_after(self, job: Job, tick: int, target: int, quiet_since: int) -> int:
        silence = tick - quiet_since
        draining = silence <= job.reach + job.echo
        wanted = target // job.every * job.every
        if draining:
            stride = silence // THINNING if silence > DENSE_TICKS * job.every else 0
            wanted = min(wanted, tick + (stride if silence <= job.reach else silence // ECHO_THINNING))
        if (timer := job.next_timer()) is not None and timer > tick:
            wanted = min(wanted, timer)
        steps = max(1, -((tick - wanted) // job.every))
        if draining:
            self._skipped += steps - 1
        return tick + steps * job.every

    def _phase(self, job: Job) -> int:
        if not self._staggered or job.lane is None:
            return 0
        milliseconds = int(self._lane_slots[job.lane] * _GOLDEN_RATIO % 1 * 1000)
        return milliseconds * (SECOND // 1000) % job.every

    def _push_after(self, job: Job, now: int) -> None:
        phase = self._phase(job)
        self._push(job, ((now - phase) // job.every + 1) * job.every + phase)

    def _push(self, job: Job, due: int) -> None:
        heapq.heappush(self._heap, (due, job.name, next(self._serials), job))
        if self._heap[0][-1] is job:
            self.changed.set()
