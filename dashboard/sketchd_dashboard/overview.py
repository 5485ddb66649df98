"""The daemon as a whole at one moment: its status, streams, rules and events."""

import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from sketchd import Client
from sketchd.model.messages import Event, Silence, Standing, StreamInfo
from sketchd.model.status import Status
from sketchd_dashboard import queries, timeline

_RATE_SECONDS = 5
_DEFAULT_HISTORY = "90d"
_KEPT_EVENTS = 3000


class Rates(NamedTuple):
    """A second."""

    updates: float
    deletions: float


@dataclass(frozen=True)
class Overview:
    taken: float
    """On this process's monotonic clock."""
    status: Status
    streams: dict[str, StreamInfo]
    """The busiest first."""
    rates: dict[str, Rates]
    """Empty until two looks can be compared."""
    rules: dict[str, Standing]
    events: list[Event]
    silences: list[Silence]
    may_change: bool
    """Whether the dashboard's token may change rules and silences."""

    @property
    def has_history(self) -> bool:
        return bool(self.status.storage and self.status.storage.history)

    def reach(self, stream: StreamInfo) -> float:
        """How many seconds back a window may look."""
        horizon = queries.seconds(stream.settings["horizon"])
        history = stream.settings["history"] or (_DEFAULT_HISTORY if horizon else "0s")
        return max(horizon, queries.seconds(history) * self.has_history)

    def windows(self, names: Iterable[str]) -> list[str]:
        """Those that at least one of the streams can answer."""
        longest = max(
            (self.reach(self.streams[name]) for name in names if name in self.streams), default=3600
        )
        return [one for one in queries.WINDOWS if one == queries.ALL_TIME or queries.seconds(one) <= longest]

    def measures(self, stream: StreamInfo) -> list[queries.Measure]:
        return queries.measures_of(stream, self.reach(stream))

    @cached_property
    def spans(self) -> list[timeline.Period]:
        return timeline.spans(self.events, self.rules.values(), self.status.time)


class Surveyor:
    """Takes one overview after another, and remembers what rates and the event log need. Not thread-safe."""

    def __init__(self, client: Client) -> None:
        self._client = client
        self._earlier: deque[Overview] = deque()

    def survey(self) -> Overview:
        status = self._client.status()
        if self._earlier and status.started != self._earlier[-1].status.started:
            self._earlier.clear()  # The counters of a new daemon start again.
        streams, taken = self._client.streams(), time.monotonic()
        while len(self._earlier) > 1 and self._earlier[1].taken <= taken - _RATE_SECONDS:
            self._earlier.popleft()
        rates = _rates_since(self._earlier[0], streams, status.time) if self._earlier else {}
        pace = {name: rate.updates for name, rate in rates.items()} or status.rate_by_stream
        streams.sort(key=lambda stream: (-pace.get(stream.name, 0), -stream.updates))
        overview = Overview(
            taken=taken,
            status=status,
            streams={stream.name: stream for stream in streams},
            rates=rates,
            rules={rule.name: rule for rule in self._client.standing()},
            events=self._events(status),
            silences=self._client.silences(),
            may_change=self._earlier[-1].may_change if self._earlier else "admin" in self._client.roles(),
        )
        self._earlier.append(overview)
        return overview

    def _events(self, status: Status) -> list[Event]:
        known = self._earlier[-1].events if self._earlier else []
        after = max(known[-1].seq if known else 0, status.last_event - _KEPT_EVENTS)
        return [*known, *self._client.events(after).events][-_KEPT_EVENTS:]


def _rates_since(earlier: Overview, streams: list[StreamInfo], now: float) -> dict[str, Rates]:
    """By the daemon's clock, like the rates of a stream's past."""
    elapsed = now - earlier.status.time
    if elapsed <= 0:
        return earlier.rates
    rates = {}
    for stream in streams:
        before = earlier.streams.get(stream.name)
        updates, deletions = stream.updates, stream.deletions
        if before is not None and before.updates <= updates:  # Otherwise the stream is new, or was dropped.
            updates, deletions = updates - before.updates, deletions - before.deletions
        rates[stream.name] = Rates(updates / elapsed, deletions / elapsed)
    return rates
