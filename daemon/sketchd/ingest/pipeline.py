"""The one way by which updates reach the database, and the count of what became of them."""

import asyncio
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from sketchd.alerting.schedule import Schedule
from sketchd.db.database import Database
from sketchd.db.jumps import Skips
from sketchd.model.batch import Batch, Decoded, Rejects
from sketchd.model.durations import MINUTE
from sketchd.model.messages import Receipt
from sketchd.model.status import RecentReject, UpdateCounts
from sketchd.work.queue import Priority, WorkQueue

T = TypeVar("T")

Origin = str | Callable[[int], tuple[str, int]]
"""The listener and the sender. If a batch has many senders: from a line of it, those and their own line."""

RATE_SAMPLES = 6
RECENT_REJECTS = 50
# One bad input must not push every other source's rejects out of the list.
RECENT_FROM_ONE_INPUT = 10
_NOTICEABLE_SHARE = 0.01
"""Of a second's updates."""
_GIVE_WAY_SECONDS = 0.2


class Pipeline:
    """On the event clock it runs the ticks too, each just before the update that reaches it."""

    def __init__(self, database: Database, schedule: Schedule, work: WorkQueue) -> None:
        self._database, self._schedule, self._work = database, schedule, work
        self.mid_batch = asyncio.Lock()
        """Held while the ticks inside a batch run. Other input waits, and so do commits."""
        self._replay_began, self._skips = False, Skips(database)
        self.accepted = 0
        self.rejected_by_reason: Counter[str] = Counter()
        self.dropped_by_reason: Counter[str] = Counter()
        self.recent_rejects: deque[RecentReject] = deque(maxlen=RECENT_REJECTS)
        self._samples: deque[tuple[float, int]] = deque(maxlen=RATE_SAMPLES)

    async def submit(self, decoded: Decoded, source: Origin) -> Receipt:
        """Apply a decoder's result. The next query sees it. `source` is shown beside its rejects.

        It returns in the turn in which it finishes, so a checkpoint set next commits with these rows.
        """
        batch = decoded.batch
        if self._database.clock == "wall" or not (self.mid_batch.locked() or self._reaches_a_tick(batch)):
            return self.apply(decoded, source)
        # The decoder will use its buffers again while this waits.
        copy = Decoded(replace(batch, records=batch.records.copy(), text=batch.text.copy()), decoded.rejects)
        return await self._between_ticks(lambda: self.apply(copy, source))

    async def give_way(self) -> None:
        """Call it before decoding. It slows senders and never stops them, as a reader or a disk may stall."""
        history = self._database.history
        if self._database.budget.is_waiting_for_readers or (history and history.is_overdue):
            await asyncio.sleep(_GIVE_WAY_SECONDS)

    def apply(self, decoded: Decoded, source: Origin) -> Receipt:
        """`submit`, for a caller that has the pipeline to itself."""
        batch, rejects = decoded
        refused = self._append(batch) if len(batch) else Rejects()
        accepted = len(batch) - refused.counts.total()
        self.accepted += accepted
        if not rejects.counts and not refused.counts:
            return Receipt(accepted=accepted, rejected=0, errors=[])
        examples = sorted(rejects.examples + refused.examples, key=lambda reject: reject.line)
        both = Rejects(rejects.counts + refused.counts, examples[: Rejects.MAX_EXAMPLES])
        self.rejected(both, source)
        reasons = dict(both.counts)
        return Receipt(accepted=accepted, rejected=both.counts.total(), errors=both.examples, reasons=reasons)

    def rejected(self, rejects: Rejects, source: Origin) -> None:
        """Count input that never became updates."""
        self.rejected_by_reason.update(rejects.counts)
        now = time.time()
        for one in rejects.examples[:RECENT_FROM_ONE_INPUT]:
            sender, line = (source, one.line) if isinstance(source, str) else source(one.line)
            self.recent_rejects.append(
                RecentReject(
                    line=line, code=one.code, reason=one.reason, text=one.text, time=now, source=sender
                )
            )

    def dropped(self, reason: str, count: int) -> None:
        """Count datagrams that were lost unread. Nobody knows their streams, so every answer is warned."""
        if count > 0:
            self.dropped_by_reason[reason] += count
            text = f"datagrams were dropped lately ({reason}), so the figures may be off"
            # A trickle of drops, which a busy port always has, must not hold every alert for ever.
            if count >= _NOTICEABLE_SHARE * self.rate():
                self._database.note_loss(text)
            else:
                self.warn(None, text)

    def warn(self, stream: str | None, text: str, lasting: int = MINUTE) -> None:
        """Put a warning on answers over a stream, or over all of them."""
        self._database.warn(stream, text, self._database.moment() + lasting)

    async def reach(self, time: int) -> None:
        """Another site's sketches have got this far. That moves the event clock as an update would."""

        def run_ticks() -> None:
            before = self._database.now
            self._begin_replay(time)
            self._schedule.run_until(time, quiet_since=before)
            self._database.advance(time, expire=False)
            self._skips.note(before, time)

        if self._database.clock != "event" or time <= self._database.now:
            return
        if time > self._database.latest_time:
            self.warn(
                None, "another site's clock is over ten years ahead, so windows lack its latest updates"
            )
        else:
            await self._between_ticks(run_ticks)

    def counts(self) -> UpdateCounts:
        return UpdateCounts(
            accepted=self.accepted,
            rejected=self.rejected_by_reason.total(),
            dropped=self.dropped_by_reason.total(),
        )

    def sample_rate(self, now: float) -> None:
        """Call about once a second."""
        self._samples.append((now, self.accepted))

    def rate(self) -> float:
        """Updates accepted a second, over the latest samples."""
        if len(self._samples) < 2:
            return 0.0
        (began, before), (ended, after) = self._samples[0], self._samples[-1]
        return (after - before) / (ended - began)

    async def _between_ticks(self, job: Callable[[], T]) -> T:
        async with self.mid_batch:
            running = self._work.run(job, Priority.CONDITION)
            try:
                return await asyncio.shield(running)
            except asyncio.CancelledError:
                # Half a batch must not be stored, nor a whole one without its caller's checkpoint.
                result, task = await running, asyncio.current_task()
                assert task is not None
                task.uncancel()
                task.cancel()
                return result

    def _reaches_a_tick(self, batch: Batch) -> bool:
        tick = self._schedule.next_due()
        return tick is not None and len(batch) > 0 and tick <= batch.records["time"].max()

    def _begin_replay(self, time: int) -> None:
        if not self._replay_began and not self._database.now:
            # Time starts with the first update: a rule on silence must not fire for the years before.
            self._replay_began = True
            self._schedule.restart(time)

    def _append(self, batch: Batch) -> Rejects:
        database = self._database
        if database.clock == "wall":
            return database.append(batch, database.moment())
        times = batch.records["time"]
        reached = np.maximum.accumulate(np.where(times <= database.latest_time, times, 0))
        self._begin_replay(max(0, int(reached[0])))
        refused, start, before = Rejects(), 0, database.now
        while start < len(batch):
            tick = self._schedule.next_due()
            stop = len(batch) if tick is None else int(np.searchsorted(reached, tick))
            if stop > start:
                refused.extend(database.append(batch.slice(start, stop), database.now))
                self._skips.note(before, min(int(reached[start]), database.now))
                start, before = stop, database.now
            else:
                # An alert that a blind spot holds changes when that has left its window.
                quiet_since = max(database.now, database.blind_spots.until)
                self._schedule.run_until(int(reached[start]), quiet_since=quiet_since)
        return refused
