"""The one door through which updates reach the engine, and the count of what became of them."""

import time
from collections import Counter, deque

import numpy as np

from sketchd.alerting.schedule import Schedule
from sketchd.db.budget import MemoryBudget
from sketchd.engine import Engine, Internals
from sketchd.model.batch import MAX_SECONDS, Batch, Decoded, Rejects
from sketchd.model.durations import to_micros
from sketchd.model.messages import Receipt, RecentReject, Reject, UpdateCounts

RATE_SAMPLES = 6
RECENT_REJECTS = 50
# One bad input must not push every other source's rejects out of the list.
RECENT_FROM_ONE_INPUT = 10
MEMORY_IS_FULL = "updates are refused, since memory is past `max_memory` and no series can shrink"


class Pipeline:
    def __init__(
        self, engine: Engine, schedule: Schedule | None = None, budget: MemoryBudget | None = None
    ) -> None:
        self._budget = budget
        self.engine = engine
        self._replayed = schedule if engine.clock == "event" else None
        self._replay_began = False
        self.accepted = 0
        self.rejected_by_reason: Counter[str] = Counter()
        self.dropped_by_reason: Counter[str] = Counter()
        self.recent_rejects: deque[RecentReject] = deque(maxlen=RECENT_REJECTS)
        self._samples: deque[tuple[float, int]] = deque(maxlen=RATE_SAMPLES)

    def submit(self, decoded: Decoded, source: str) -> Receipt:
        """Apply a decoder's result. The next query sees it. `source` is shown beside its rejects."""
        batch, rejects = decoded
        refused = self._apply(batch) if len(batch) else Rejects()
        accepted = len(batch) - refused.counts.total()
        self.accepted += accepted
        if not rejects.counts and not refused.counts:
            return Receipt(accepted=accepted, rejected=0, errors=[])
        examples = sorted(rejects.examples + refused.examples, key=lambda reject: reject.line)
        both = Rejects(rejects.counts + refused.counts, examples[: Rejects.MAX_EXAMPLES])
        self.rejected(both, source)
        reasons = dict(both.counts)
        return Receipt(accepted=accepted, rejected=both.counts.total(), errors=both.examples, reasons=reasons)

    def rejected(self, rejects: Rejects, source: str) -> None:
        """Count input that never became updates."""
        self.rejected_by_reason.update(rejects.counts)
        now = time.time()
        self.recent_rejects.extend(
            RecentReject(line=r.line, code=r.code, reason=r.reason, text=r.text, time=now, source=source)
            for r in rejects.examples[:RECENT_FROM_ONE_INPUT]
        )

    def dropped(self, reason: str, count: int) -> None:
        """Count input that was lost unread. Nobody knows its streams, so every answer is warned."""
        if count > 0:
            self.dropped_by_reason[reason] += count
            self.engine.caution(None, f"updates were dropped lately ({reason}), so the figures may be off")

    def caution(self, stream: str, text: str, *, lasting: float = 60.0) -> None:
        """Put a warning on answers over a stream."""
        self.engine.caution(stream, text, lasting=lasting)

    def reach(self, time: int) -> None:
        """Another site's sketches have got this far. That moves the event clock as an update would."""
        if self._replayed is None or time <= to_micros(self.engine.now):
            return
        self._begin_replay(self._replayed, time)
        self._replayed.run_until(time, quiet_since=to_micros(self.engine.now))
        Internals(self.engine).resume_at(time)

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

    def _apply(self, batch: Batch) -> Rejects:
        """Near the memory limit in slices, so that the budget can act between them."""
        if self._budget is None:
            return self._ingest(batch)
        refused, start = Rejects(), 0
        while start < len(batch) and not self._budget.full:
            stop = start + self._budget.safe_updates(len(batch) - start)
            refused.extend(self._ingest(batch.slice(start, stop)))
            self._budget.check()
            start = stop
        if start < len(batch):
            self.engine.caution(None, "updates were refused lately, at the limit `max_memory`")
            first = Reject(line=int(batch.records[start]["line"]), code="memory_limit", reason=MEMORY_IS_FULL)
            refused.extend(Rejects(Counter(memory_limit=len(batch) - start), [first]))
        return refused

    def _ingest(self, batch: Batch) -> Rejects:
        return self.engine.ingest(batch) if self._replayed is None else self._replay(batch, self._replayed)

    def _begin_replay(self, schedule: Schedule, time: int) -> None:
        if not self._replay_began and not self.engine.now:
            # Time starts with the first update: a rule on silence must not fire for the years before.
            self._replay_began = True
            schedule.restart(time)

    def _replay(self, batch: Batch, schedule: Schedule) -> Rejects:
        """Run each tick just before the update that reaches it, wherever the batch begins and ends."""
        times = batch.records["time"]
        reached = np.maximum.accumulate(np.where(times < to_micros(MAX_SECONDS), times, 0))
        self._begin_replay(schedule, max(0, int(reached[0])))
        refused = Rejects()
        start = 0
        while start < len(batch):
            tick = schedule.next_due()
            stop = len(batch) if tick is None else int(np.searchsorted(reached, tick))
            if stop > start:
                refused.extend(self.engine.ingest(batch.slice(start, stop)))
                start = stop
            else:
                schedule.run_until(int(reached[start]), quiet_since=to_micros(self.engine.now))
        return refused
