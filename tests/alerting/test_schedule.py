import asyncio
import itertools
from itertools import pairwise

from sketchd.alerting.schedule import DENSE_TICKS, ECHO_THINNING, THINNING, Job, Schedule
from sketchd.model.durations import DAY, HOUR, MINUTE, SECOND
from sketchd.work.pacing import paced
from sketchd.work.queue import WorkQueue

START = 1_700_000_040 * SECOND


def add(schedule, name="job", every=SECOND, now=START, **options):
    runs = []
    job = Job(name=name, every=every, run=lambda tick, at: runs.append((tick, at)), **options)
    schedule.add(job, now)
    return job, runs


def ticks(runs):
    return [(tick - START) // SECOND for tick, _ in runs]


async def run_at(schedule, now):
    await asyncio.gather(*schedule.start_due(WorkQueue(), lambda: now))


async def run_on_time(schedule, until):
    while (due := schedule.next_due()) <= until:
        await run_at(schedule, due)


async def test_ticks_are_multiples_of_the_period_and_run_within_a_second():
    schedule = Schedule(staggered=True)
    add(schedule, lane="first")
    _, runs = add(schedule, every=5 * SECOND, now=START + 2 * SECOND, lane="src")
    await run_on_time(schedule, START + 16 * SECOND)
    assert ticks(runs) == [5, 10, 15]
    (lag,) = {at - tick for tick, at in runs}
    assert 0 < lag < SECOND
    assert (schedule.counts().late, schedule.counts().skipped) == (0, 0)


async def test_lanes_spread_over_the_second():
    schedule = Schedule(staggered=True)
    lanes = [add(schedule, lane=f"s{number}")[1] for number in range(200)]
    await run_on_time(schedule, START + SECOND)
    tenths = [runs[0][1] % SECOND * 10 // SECOND for runs in lanes]
    assert all(18 <= tenths.count(tenth) <= 22 for tenth in range(10))


async def test_a_lane_answers_at_one_time_however_its_jobs_wait():
    schedule = Schedule(staggered=True)
    (_, first), (_, second) = add(schedule, "a", lane="src"), add(schedule, "b", lane="src")
    clock = itertools.count(schedule.next_due(), 30_000)
    await asyncio.gather(*schedule.start_due(WorkQueue(), clock.__next__))
    assert first == second != []


async def test_an_alert_goes_ahead_of_plain_queries_which_answer_as_of_their_tick():
    schedule, order = Schedule(staggered=True), []
    (_, first), (_, second) = add(schedule, "a"), add(schedule, "b")
    alert, _ = add(schedule, "c", lane="src")
    alert.run = lambda *_: order.append(len(first + second))
    work = WorkQueue(slice_seconds=1e-9)
    work.run(lambda: None)  # Uses up the turn, so that all three wait.
    await asyncio.gather(*schedule.start_due(work, lambda: START + SECOND * 19 // 10))
    assert order == [0]
    assert first == second == [(START + SECOND, START + SECOND)]


async def test_a_job_is_not_started_again_while_its_tick_runs_and_ends_when_it_is_removed():
    schedule, work, steps = Schedule(staggered=False), WorkQueue(), []
    job, _ = add(schedule)

    def without_end(*_):
        for step in paced(itertools.count()):
            steps[:] = [step]

    job.run = without_end
    (tick,) = schedule.start_due(work, lambda: START + SECOND)
    schedule.restart(START)
    assert schedule.start_due(work, lambda: START + HOUR) == []
    schedule.remove(job)
    last = list(steps)
    await work.run(lambda: None)
    assert (tick.cancelled(), steps) == (True, last)


async def test_a_job_that_is_behind_runs_its_latest_tick_and_counts_the_rest():
    schedule = Schedule(staggered=False)
    _, runs = add(schedule)
    await run_at(schedule, START + 10 * SECOND + 5)
    assert ticks(runs) == [10]
    assert (schedule.counts().run, schedule.counts().late, schedule.counts().skipped) == (1, 1, 9)
    assert schedule.next_due() == START + 11 * SECOND


async def test_a_removed_job_never_runs_again():
    schedule = Schedule(staggered=False)
    (gone, never), (_, runs) = add(schedule, "a"), add(schedule, "b")
    schedule.remove(gone)
    await run_on_time(schedule, START + 2 * SECOND)
    assert (never, ticks(runs)) == ([], [1, 2])


def test_a_jump_runs_until_the_window_is_empty_then_the_last_tick():
    schedule = Schedule(staggered=False)
    _, runs = add(schedule, reach=MINUTE)
    schedule.run_until(START + 3650 * DAY + 5, quiet_since=START)
    assert ticks(runs) == [*range(1, 62), 3650 * 86_400]
    assert schedule.counts().skipped == 0


def test_few_ticks_run_while_only_earlier_windows_can_change_an_answer():
    schedule = Schedule(staggered=False)
    _, runs = add(schedule, reach=MINUTE, echo=7 * DAY)
    schedule.run_until(START + 3650 * DAY, quiet_since=START)
    seconds = ticks(runs)[:-1]
    assert seconds[:61] == list(range(1, 62))
    assert len(seconds) < 600
    assert seconds[-2] <= 60 + 7 * 86_400 < seconds[-1]
    assert all(b - a <= a / ECHO_THINNING + 1 for a, b in pairwise(seconds))
    assert schedule.counts().skipped == seconds[-1] - len(seconds)


def test_a_jump_stops_for_a_timer():
    schedule = Schedule(staggered=False)
    _, runs = add(schedule, every=10 * SECOND, next_timer=lambda: START + HOUR + SECOND)
    schedule.run_until(START + DAY, quiet_since=START)
    assert ticks(runs) == [10, 3610, 86_400]


def test_ticks_thin_out_while_a_long_window_drains():
    schedule = Schedule(staggered=False)
    _, runs = add(schedule, reach=365 * DAY)
    schedule.run_until(START + 3650 * DAY, quiet_since=START)
    seconds = ticks(runs)[:-1]
    assert seconds[:DENSE_TICKS] == list(range(1, DENSE_TICKS + 1))
    assert len(seconds) < 15_000
    assert all(b - a <= a / THINNING + 1 for a, b in pairwise(seconds))
    assert schedule.counts().skipped == seconds[-1] - len(seconds)
