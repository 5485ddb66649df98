"""The alert log. It waits for no reader, so a slow one delays nobody."""

import uuid
from collections import deque
from collections.abc import Callable, Sequence
from itertools import islice

from msgspec.structs import replace

from sketchd.model.limits import MAX_EVENTS
from sketchd.model.messages import Event


class EventLog:
    def __init__(self, capacity: int | None) -> None:
        """With no capacity it has the default, or that of the stored log if that is longer."""
        self.capacity, self._may_grow = capacity or MAX_EVENTS, capacity is None
        self.name = uuid.uuid4().hex
        self.last = 0
        self._events: deque[Event] = deque(maxlen=self.capacity)
        self.followers: set[Callable[[Event], None]] = set()
        """Called with each new event. They must not block."""

    @property
    def forgotten(self) -> int:
        """The latest sequence number that is no longer kept, or 0."""
        return self.last - len(self._events)

    def append(self, event: Event) -> None:
        """Give the event the next sequence number, and keep it."""
        self.last += 1
        event = replace(event, seq=self.last)
        self._events.append(event)
        for follower in self.followers:
            follower(event)

    def restore(self, name: str, events: Sequence[Event]) -> None:
        """Go on with a stored log. Nobody is told of its events again."""
        self.name, self.last = name, events[-1].seq if events else 0
        self.capacity = max(self.capacity, len(events) * self._may_grow)
        self._events = deque(events, self.capacity)

    def after(self, seq: int) -> list[Event]:
        # Readers are nearly always close to the end, so walk from there.
        return list(islice(reversed(self._events), max(0, self.last - seq)))[::-1]

    def resume_point(self, seq: int, log: str | None) -> int:
        """Where a reader goes on. A place in another log, as after a restart, means nothing here."""
        return seq if seq <= self.last and log in (None, self.name) else 0
