"""What waits to be pushed to one WebSocket.

It stays small however slow the peer is: one outcome for each subscription, which a newer one
replaces, and a place in the event log.
"""

import asyncio

from msgspec.structs import asdict

from sketchd.alerting.events import EventLog
from sketchd.alerting.outcomes import Outcome
from sketchd.model.messages import Event, Failure, Gap, Problem, Result

Push = Result | Failure | Event | Gap


class Outbox:
    def __init__(self, log: EventLog) -> None:
        self.filled = asyncio.Event()
        self._log = log
        self._outcomes: dict[int, Outcome] = {}
        self._all_after: int | None = None
        self._own_after: dict[str, int] = {}
        self._cursor = log.last
        # Bit i says that event `_sent_from + i` was sent, so a replay never repeats one.
        self._sent = 0
        self._sent_from = 0
        log.followers.add(self._notice)

    def close(self) -> None:
        self._log.followers.discard(self._notice)

    def put(self, subscription: int, outcome: Outcome) -> None:
        self._outcomes[subscription] = outcome
        self.filled.set()

    def discard(self, subscription: int) -> None:
        self._outcomes.pop(subscription, None)

    def follow_all(self, after: int) -> None:
        self._all_after = after if self._all_after is None else min(after, self._all_after)
        self._cursor = min(self._cursor, after)
        self.filled.set()

    def follow_rule(self, name: str, after: int) -> None:
        self._own_after.setdefault(name, after)
        self._cursor = min(self._cursor, after)
        self.filled.set()

    def take(self) -> Push | None:
        """The next message. Events go first: a result can be had again, an event cannot."""
        if (push := self._next_event()) is not None:
            return push
        if not self._outcomes:
            return None
        subscription = next(iter(self._outcomes))
        outcome = self._outcomes.pop(subscription)
        if isinstance(outcome, Problem):
            return Failure(subscription=subscription, error=outcome)
        return Result(subscription=subscription, **asdict(outcome))

    def _notice(self, event: Event) -> None:
        if self._wants(event):
            self.filled.set()
        elif self._cursor == event.seq - 1:
            self._cursor = event.seq  # Or other rules' events would in time look like a gap.

    def _wants(self, event: Event) -> bool:
        places = (self._all_after, self._own_after.get(event.name))
        return any(after is not None and event.seq > after for after in places)

    def _next_event(self) -> Event | Gap | None:
        forgotten = self._log.forgotten
        self._sent >>= forgotten - self._sent_from
        self._sent_from = forgotten
        if self._cursor < forgotten:
            missed, self._cursor = forgotten - self._cursor, forgotten
            return Gap(missed=missed)
        while self._cursor < self._log.last:
            self._cursor += 1
            event, bit = self._log.get(self._cursor), 1 << (self._cursor - forgotten)
            if self._wants(event) and not self._sent & bit:
                self._sent |= bit
                return event
        return None
