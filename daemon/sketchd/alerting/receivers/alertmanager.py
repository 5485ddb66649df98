"""Alertmanager's API v2. It is told the state of things, again and again, so a lost post heals itself."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, NamedTuple

import aiohttp

from sketchd.alerting.receivers.base import Delivery, Receiver
from sketchd.alerting.receivers.settings import ReceiverSettings
from sketchd.model.display import format_estimate, printable
from sketchd.model.durations import parse_duration, to_seconds
from sketchd.model.label_names import prometheus_labels
from sketchd.model.messages import Alert, Event, Standing

PATH = "/api/v2/alerts"
RESOLVED_SECONDS = 300.0
MAX_RESOLVED = 10_000
# Changes that come close together share a post.
PAUSE_SECONDS = 0.1

Identity = frozenset[tuple[str, str]]
Post = dict[str, Any]


class _Ended(NamedTuple):
    time: float
    post: Post


class Alertmanager(Receiver):
    def __init__(
        self, settings: ReceiverSettings, alerting: Callable[[], list[Standing]], delivery: Delivery
    ) -> None:
        super().__init__(settings, alerting, delivery)
        self._starts: dict[Identity, float] = {}
        self._ended: dict[Identity, _Ended] = {}
        self._changes = self._changes_posted = self._changes_delivered = 0

    @property
    def queued(self) -> int:
        return self._changes - self._changes_delivered

    def take(self, event: Event) -> None:
        # Alertmanager lives on the wall clock, whichever one the daemon follows.
        now = time.time()
        post = _post(event.name, event.query, event)
        identity = _identify(post)
        self._ended.pop(identity, None)
        if event.state == "firing":
            self._starts[identity] = now
        else:
            self._ended[identity] = _Ended(now, post | _span(min(self._starts.pop(identity, now), now), now))
            if len(self._ended) > MAX_RESOLVED:
                del self._ended[next(iter(self._ended))]
                self._dropped += 1
        self._changes += 1
        self._wake.set()

    async def run(self, session: aiohttp.ClientSession) -> None:
        while True:
            self._wake.clear()
            if self.posts(time.time()) and await self._deliver(session, self._url, self._body):
                self._changes_delivered = self._changes_posted
            await asyncio.sleep(PAUSE_SECONDS)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(self._delivery.resend_seconds):
                    await self._wake.wait()

    def posts(self, now: float) -> list[Post]:
        """Every firing alert with its latest figures, and those that resolved lately."""
        self._ended = {
            key: ended for key, ended in self._ended.items() if now - ended.time < RESOLVED_SECONDS
        }
        posts = [ended.post for ended in self._ended.values()]
        starts = {}
        for rule in self._alerting():
            # Alertmanager resolves an alert when this passes, so it must outlast a few lost posts.
            lease = 4 * max(to_seconds(parse_duration(rule.every)), self._delivery.resend_seconds)
            for alert in rule.alerts:
                if alert.state == "firing":
                    post = _post(rule.name, rule.q, alert)
                    identity = _identify(post)
                    starts[identity] = self._starts.get(identity, now)
                    posts.append(post | _span(starts[identity], now + lease))
        self._starts = starts
        return posts

    def _url(self) -> str:
        return self.settings.url.rstrip("/").removesuffix(PATH) + PATH

    def _body(self) -> list[Post]:
        self._changes_posted = self._changes
        return self.posts(time.time())


def _post(name: str, query: str, alert: Alert | Event) -> Post:
    value, low, high = format_estimate(alert.value, alert.low, alert.high)
    annotations = {"summary": alert.summary, "query": query, "value": value, "low": low, "high": high}
    annotations["examples"] = ", ".join(alert.examples)
    labels = prometheus_labels({"alertname": name}, alert.labels, alert.key)
    return {
        "labels": {label: printable(text) for label, text in labels.items()},
        "annotations": {title: printable(text) for title, text in annotations.items() if text},
    }


def _identify(post: Post) -> Identity:
    return frozenset(post["labels"].items())


def _span(start: float, end: float) -> Post:
    return {"startsAt": datetime.fromtimestamp(start, UTC), "endsAt": datetime.fromtimestamp(end, UTC)}
