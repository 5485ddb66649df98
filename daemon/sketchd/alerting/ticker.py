"""Runs the schedule on the wall clock."""

import asyncio
from collections.abc import Callable

from sketchd.alerting.schedule import Schedule
from sketchd.model.durations import SECOND, to_seconds
from sketchd.work.queue import WorkQueue
from sketchd.work.waiting import nap

_STALL = 5 * SECOND


async def run_ticks(
    schedule: Schedule, work: WorkQueue, now: Callable[[], int], stalled: Callable[[int], None]
) -> None:
    """Until it is cancelled, or a tick fails in more than its query.

    `stalled` hears since when the process stood still, before any tick judges that silence.
    """
    under_way: set[asyncio.Future[None]] = set()
    previous = now()
    schedule.restart(previous)
    try:
        while True:
            if now() < previous - SECOND:  # Waiting for a clock that was set back would silence every alert.
                schedule.restart(now())
            elif now() > previous + _STALL:
                stalled(previous)
            previous = now()
            under_way.update(schedule.start_due(work, now))
            for ended in [tick for tick in under_way if tick.done()]:
                under_way.remove(ended)
                if not ended.cancelled():
                    ended.result()
            schedule.changed.clear()
            due = schedule.next_due()
            # The loop's timers count whole milliseconds, and a shorter wait would spin.
            await nap(schedule.changed, 1.0 if due is None else min(1.0, max(0.001, to_seconds(due - now()))))
    finally:
        for tick in under_way:
            tick.cancel()
