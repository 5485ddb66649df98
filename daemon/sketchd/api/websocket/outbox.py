"""What waits to be pushed to one WebSocket.

It is bounded however slow the peer is: one outcome for each subscription, which a newer one
replaces, and references to recent events, which all outboxes share.
"""

import asyncio
from collections import deque

from msgspec.structs import asdict

from sketchd.alerting.events import EventLog
from sketchd.alerting.outcomes import Outcome
from sketchd.model.messages import Event, Failure, Gap, Problem, Result

Push = Result | Failure | Event | Gap

# A storm can pass through the log faster than any peer reads. So an event that has left the log still
# waits, until it is this far behind the newest.
GRACE_SECONDS = 10.0
GRACE_EVENTS = 200_000


class Outbox:
    def __init__(self, log: EventLog) -> None:
        self.filled = asyncio.Event()
        self._log = log
        self._outcomes: dict[int, Outcome] = {}
        self._all_after: int | None = None
        self._own_after: dict[str, int] = {}
        self._events: deque[Event] = deque()
        self._missed = 0
        log.followers.add(self._notice)

    def close(self) -> None:
        self._log.followers.discard(self._notice)

    def put(self, subscription: int, outcome: Outcome) -> None:
        self._outcomes[subscription] = outcome
        self.filled.set()

    def discard(self, subscription: int) -> None:
        self._outcomes.pop(subscription, None)

    def follow_all(self, after: int) -> None:
        if self._all_after is None or after < self._all_after:
            self._replay(after, None)
            self._all_after = after

    def follow_rule(self, name: str, after: int) -> None:
        if name not in self._own_after:
            self._replay(after, name)
            self._own_after[name] = after

    def take(self) -> Push | None:
        """The next message. Events go first: a result can be had again, an event cannot."""
        if self._missed:
            missed, self._missed = self._missed, 0
            return Gap(missed=missed)
        if self._events:
            return self._events.popleft()
        if not self._outcomes:
            return None
        subscription = next(iter(self._outcomes))
        outcome = self._outcomes.pop(subscription)
        if isinstance(outcome, Problem):
            return Failure(subscription=subscription, error=outcome)
        return Result(subscription=subscription, **asdict(outcome))

    def _notice(self, event: Event) -> None:
        events = self._events
        if self._wants(event):
            events.append(event)
            self.filled.set()
        while (
            events
            and (event.time - events[0].time > GRACE_SECONDS or event.seq - events[0].seq >= GRACE_EVENTS)
            and events[0].seq <= self._log.forgotten
        ):
            events.popleft()
            self._missed += 1

    def _wants(self, event: Event) -> bool:
        if self._all_after is not None and event.seq > self._all_after:
            return True
        return event.seq > self._own_after.get(event.name, event.seq)

    def _replay(self, after: int, name: str | None) -> None:
        """Those that it wants already were queued before, so none is sent twice."""
        forgotten = self._log.forgotten
        self._missed += max(
            0, (forgotten if self._all_after is None else min(forgotten, self._all_after)) - after
        )
        if fresh := [
            one for one in self._log.after(after) if name in (None, one.name) and not self._wants(one)
        ]:
            self._events = deque(sorted([*self._events, *fresh], key=lambda event: event.seq))
        self.filled.set()
