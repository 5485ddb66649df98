"""Alertmanager's API v2. It is told the state of things, again and again, so a lost post heals itself."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple

import aiohttp
from msgspec import UnsetType

from sketchd.alerting.receivers.base import Delivery, Receiver
from sketchd.alerting.receivers.settings import ReceiverSettings
from sketchd.alerting.running_rule import RunningRule
from sketchd.model.display import format_estimate, printable
from sketchd.model.durations import to_seconds
from sketchd.model.label_names import prometheus_labels
from sketchd.model.messages import Alert, Event
from sketchd.work.waiting import nap

PATH = "/api/v2/alerts"
RESOLVED_SECONDS = 300.0
MAX_RESOLVED = 10_000
"""Of those that are sent again."""
ALERTS_IN_A_POST = 256
# Changes that come close together share a post.
PAUSE_SECONDS = 0.1

Identity = tuple[str, frozenset[tuple[str, str]], str | UnsetType | None]
Post = dict[str, Any]


class _Notice(NamedTuple):
    """Its times are on the wall clock, like Alertmanager's, whichever one the daemon follows."""

    rule: str
    query: str
    alert: Alert | Event
    start: float
    end: float | None = None


class Alertmanager(Receiver[_Notice]):
    """The backlog holds only the latest notice of each alert, so an old state never follows a newer one."""

    def __init__(
        self, settings: ReceiverSettings, alerting: Callable[[], list[RunningRule]], delivery: Delivery
    ) -> None:
        super().__init__(settings, alerting, delivery)
        self._starts: dict[Identity, float] = {}
        self._ended: OrderedDict[Identity, _Notice] = OrderedDict()

    def take(self, event: Event) -> None:
        now, identity = self._delivery.now(), _identify(event.name, event)
        self._ended.pop(identity, None)
        if event.state == "firing":
            self._starts[identity] = now
            notice = _Notice(event.name, event.query, event, now)
        else:
            start = min(self._starts.pop(identity, now), now)
            notice = self._ended[identity] = _Notice(event.name, event.query, event, start, now)
            if len(self._ended) > MAX_RESOLVED:
                self._ended.popitem(last=False)
        self._backlog.put(event.name, identity, notice)

    async def run(self, session: aiohttp.ClientSession) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._keep_resending())
            while True:
                self._sending = await self._backlog.take(ALERTS_IN_A_POST)
                await self._deliver(
                    session, self._url, lambda: self._posts(self._sending, self._delivery.now())
                )
                self._sending = []
                if len(self._backlog) < ALERTS_IN_A_POST:
                    await asyncio.sleep(PAUSE_SECONDS)

    async def _keep_resending(self) -> None:
        while True:
            for count, (identity, notice) in enumerate(self._current(self._delivery.now()), 1):
                self._backlog.put(notice.rule, identity, notice)
                if count % ALERTS_IN_A_POST == 0:
                    await asyncio.sleep(0)
            await nap(self._wake, self._delivery.resend_seconds)

    def _current(self, now: float) -> Iterator[tuple[Identity, _Notice]]:
        """Those that resolved lately, and every firing alert. Each is as it is when its turn comes."""
        for identity in list(self._ended):
            if (notice := self._ended.get(identity)) and notice.end and now - notice.end < RESOLVED_SECONDS:
                yield identity, notice
            else:
                self._ended.pop(identity, None)
        unseen = self._starts.copy()
        for running in self._alerting():
            name, query = running.rule.name, running.rule.given.q
            for alert in running.each_alert(withheld=False):
                if alert.state == "firing":
                    unseen.pop(identity := _identify(name, alert), None)
                    yield identity, _Notice(name, query, alert, self._starts.setdefault(identity, now))
        # No event ends the alerts of a rule that has gone over to other receivers.
        for identity, start in unseen.items():
            if self._starts.get(identity) == start:
                del self._starts[identity]

    def _posts(self, notices: list[_Notice], now: float) -> list[Post]:
        periods = {running.rule.name: to_seconds(running.rule.every) for running in self._alerting()}
        # Alertmanager resolves an alert when its lease ends, so that must outlast a few lost posts.
        return [
            _post(one.rule, one.query, one.alert)
            | _span(
                one.start, one.end or now + 4 * max(periods.get(one.rule, 0), self._delivery.resend_seconds)
            )
            for one in notices
        ]

    def _url(self) -> str:
        return self.settings.url.rstrip("/").removesuffix(PATH) + PATH


def _post(name: str, query: str, alert: Alert | Event) -> Post:
    value, low, high = format_estimate(alert.value, alert.low, alert.high)
    annotations = {"summary": alert.summary, "query": query, "value": value, "low": low, "high": high}
    annotations |= {"examples": ", ".join(alert.examples), "explanation": alert.explanation or ""}
    labels = prometheus_labels({"alertname": name}, alert.labels, alert.key)
    return {
        "labels": {label: printable(text) for label, text in labels.items()},
        "annotations": {title: printable(text) for title, text in annotations.items() if text},
    }


def _identify(name: str, alert: Alert | Event) -> Identity:
    return name, frozenset(alert.labels.items()), alert.key


def _span(start: float, end: float) -> Post:
    return {"startsAt": datetime.fromtimestamp(start, UTC), "endsAt": datetime.fromtimestamp(end, UTC)}
