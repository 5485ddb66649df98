"""The loops that wall time drives."""

import asyncio
import contextlib
import functools
import time

from sketchd.alerting.schedule import Schedule
from sketchd.api.service import Service
from sketchd.model.durations import SECOND, to_micros, to_seconds

# Ticks that cannot keep up take turns with ingest and requests, in these shares.
SLICE_SECONDS = 0.025
REST_SECONDS = 0.005


async def run_ticks(schedule: Schedule) -> None:
    wake = asyncio.Event()
    schedule.on_add = wake.set
    previous = 0
    while True:
        now = to_micros(time.time())
        if now < previous - SECOND:  # The clock was set back; waiting for it would silence every alert.
            schedule.restart(now)
        previous = now
        if not schedule.run_due(now, functools.partial(_has_passed, time.monotonic() + SLICE_SECONDS)):
            await asyncio.sleep(REST_SECONDS)
            continue
        wake.clear()
        due = schedule.next_due()
        # The loop's timers count whole milliseconds, and a shorter wait would spin.
        wait = 1.0 if due is None else min(1.0, max(0.001, to_seconds(due) - time.time()))
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(wait):
                await wake.wait()


async def run_upkeep(service: Service) -> None:
    while True:
        service.pipeline.sample_rate(time.monotonic())
        service.packets.expire()
        service.budget.review()
        if service.engine.clock == "wall":
            service.engine.advance(time.time())
        await asyncio.sleep(1)


def _has_passed(deadline: float) -> bool:
    return time.monotonic() > deadline
