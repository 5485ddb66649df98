"""How work shares the event loop, on a clock that only the jobs and the loop's other tasks move."""

import asyncio
import ctypes
import itertools
import threading
from collections import Counter

import pytest
from greenlet import greenlet

from sketchd.work.pacing import Work, long_steps_ahead, on_a_thread_if_long, paced, pause_point
from sketchd.work.queue import Priority, WorkQueue

SLICE = 1e-9  # So that each pause point ends a slice.


class Machine:
    def __init__(self):
        self.now, self.spent = 0.0, Counter()
        self.work = WorkQueue(SLICE, lambda: self.now, idle_turn_seconds=SLICE / 10)

    def spend(self, who, slices=1):
        self.now += slices * SLICE
        self.spent[who] += slices

    def start(self, who, priority=Priority.REQUEST, steps=None):
        def job():
            for _ in itertools.count() if steps is None else range(steps):
                self.spend(who)
                pause_point()

        return self.work.run(job, priority)

    async def run(self, turns, ingest=0.0):
        for _ in range(turns):
            self.spend("ingest", ingest)
            await asyncio.sleep(0)


@pytest.fixture
def machine():
    return Machine()


async def test_busy_ingest_keeps_half_of_the_time_however_much_work_waits(machine):
    jobs = [machine.start("work", priority) for priority in Priority for _ in range(10)]
    await machine.run(2000, ingest=0.25)
    assert machine.spent["work"] == pytest.approx(machine.spent["ingest"], rel=0.3)
    assert machine.spent["work"] <= machine.spent["ingest"] + 1
    assert all(job.cancel() for job in jobs)


async def test_work_takes_the_time_that_ingest_leaves(machine):
    job = machine.start("work", steps=100)
    await machine.run(400)
    assert job.done()


async def test_conditions_go_first_and_starve_nothing(machine):
    jobs = [machine.start(priority, priority) for priority in Priority]
    await machine.run(3300)
    shares = [machine.spent[priority] / machine.spent[Priority.BACKGROUND] for priority in Priority]
    assert shares == pytest.approx([priority.value for priority in Priority], rel=0.1)
    assert all(job.cancel() for job in jobs)


async def test_a_quick_job_does_not_wait_for_long_ones_of_which_few_run_at_once(machine):
    jobs = [machine.start(number) for number in range(20)]
    await machine.run(600)
    before = machine.now
    await machine.work.run(lambda: None)
    assert machine.now - before < 3 * SLICE
    assert [number for number in range(20) if machine.spent[number] > 1] == [0, 1, 2, 3]
    assert all(job.cancel() for job in jobs)


async def test_a_cancelled_job_unwinds_and_one_that_had_not_begun_never_does(machine):
    ended = []

    def job():
        try:
            for _ in paced(itertools.count()):
                machine.spend("job")
        finally:
            ended.append(machine.spent["job"])

    for future in (machine.work.run(job), machine.start("never")):
        future.cancel()
    await machine.run(20)
    assert (ended, machine.spent["never"]) == ([machine.spent["job"]], 0)


async def test_an_error_reaches_its_own_caller_alone(machine):
    other = machine.start("other", steps=5)
    with pytest.raises(ZeroDivisionError):
        await machine.work.run(lambda: [1 / step for step in paced([2, 1, 0])])
    await other


async def test_long_steps_move_to_a_thread_and_the_loop_goes_on():
    work, go = WorkQueue(), threading.Event()

    def long():
        long_steps_ahead()
        return go.wait(60), threading.current_thread()

    moved = work.run(lambda: on_a_thread_if_long(long))
    assert await work.run(lambda: on_a_thread_if_long(threading.current_thread)) is threading.current_thread()
    go.set()
    released, thread = await moved
    assert released
    assert thread is not threading.current_thread()


async def test_a_job_on_a_thread_is_cancelled_too():
    began, ended = threading.Event(), threading.Event()

    def long():
        long_steps_ahead()
        try:
            for _ in paced(itertools.count()):
                began.set()
        finally:
            ended.set()

    moved = WorkQueue().run(lambda: on_a_thread_if_long(long))
    assert await asyncio.to_thread(began.wait, 60)
    moved.cancel()
    assert await asyncio.to_thread(ended.wait, 60)


def test_outside_a_queue_a_job_pauses_when_it_is_told_to():
    seen = []
    work = Work(lambda: [seen.append(step) for step in paced(range(3))])
    for expected in ([], [0], [0, 1]):
        work.resume(0)
        assert (seen, work.done) == (expected, False)
    assert len(work.finish()) == 3


async def test_a_task_that_a_job_creates_is_no_part_of_it(machine):
    async def count():
        await asyncio.wait([job])
        return sum(paced(range(4)))

    def create_then_pause():
        tasks.append(asyncio.create_task(count()))
        for _ in paced(itertools.count()):
            machine.spend("job")

    tasks = []
    job = machine.work.run(create_then_pause)
    await machine.run(20)
    job.cancel()
    assert await tasks[0] == 6


async def test_a_conditions_long_steps_do_not_wait_for_those_of_requests():
    work, go = WorkQueue(), threading.Event()

    def long(job):
        return lambda: on_a_thread_if_long(lambda: long_steps_ahead() or job())

    requests = [work.run(long(lambda: go.wait(60))) for _ in range(5)]
    await work.run(long(go.set), Priority.CONDITION)
    assert all(await asyncio.gather(*requests))


def test_a_job_on_a_thread_may_outlast_the_loop(caplog):
    work, began, closed = WorkQueue(), threading.Event(), threading.Event()

    def steps():
        long_steps_ahead()
        began.set()
        closed.wait()

    async def stop_meanwhile():
        job = work.run(lambda: on_a_thread_if_long(steps))
        await asyncio.to_thread(began.wait)
        job.cancel()

    asyncio.run(stop_meanwhile())
    closed.set()
    work._threads[Priority.REQUEST].shutdown()
    assert caplog.records == []


def test_numpy_never_unwinds_past_the_top_of_a_job():
    def frames_above():
        return ctypes.CDLL(None).backtrace((ctypes.c_void_p * 1000)(), 1000)

    # numpy's MAX_STACKSIZE. A bare greenlet shows how many frames are not the job's own.
    assert Work(frames_above).finish() - greenlet(frames_above).switch() >= 10
