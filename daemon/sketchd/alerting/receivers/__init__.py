"""Telling other systems about alerts. A new kind of receiver is one module and one line in KINDS."""

import asyncio
import contextlib
import functools
from collections.abc import Sequence
from typing import Any

from sketchd.alerting.receivers.alertmanager import Alertmanager
from sketchd.alerting.receivers.base import Delivery, Receiver
from sketchd.alerting.receivers.settings import ReceiverSettings
from sketchd.alerting.receivers.webhook import Webhook
from sketchd.alerting.rule_book import RuleBook
from sketchd.alerting.running_rule import RunningRule
from sketchd.model.messages import Event
from sketchd.model.status import ReceiverStatus

KINDS: dict[str, type[Receiver[Any]]] = {"alertmanager": Alertmanager, "webhook": Webhook}

DRAIN_SECONDS = 2.0


class Notifier:
    """Hands each event to the receivers that its rule names, or to the default ones."""

    def __init__(self, rules: RuleBook, delivery: Delivery) -> None:
        self._rules, self._delivery = rules, delivery
        self.receivers: dict[str, Receiver[Any]] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        rules.log.followers.add(self._route)

    def configure(self, entries: Sequence[ReceiverSettings]) -> None:
        """A receiver that keeps its name and type keeps its queue too, so a mended URL gets the backlog."""
        kept = {(entry.name, entry.type) for entry in entries}
        for name, receiver in list(self.receivers.items()):
            if (name, receiver.settings.type) not in kept:
                del self.receivers[name]
                self._tasks.pop(name).cancel()
        for entry in entries:
            if entry.name not in self.receivers:
                alerting = functools.partial(self._alerting, entry.name)
                receiver = KINDS[entry.type](entry, alerting, self._delivery)
                self.receivers[entry.name] = receiver
                self._tasks[entry.name] = asyncio.create_task(receiver.serve())
            self.receivers[entry.name].settings = entry

    def wake(self) -> None:
        """Alerts came back without an event, and their leases may be about to end."""
        for receiver in self.receivers.values():
            receiver.wake()

    def review_silences(self) -> None:
        """Tells of the alerts that have outlasted theirs."""
        for running in self._rules.running.values() if self._rules.silences.review() else ():
            for event in running.unsilenced():
                self._route(event)

    def status(self) -> list[ReceiverStatus]:
        return [receiver.status() for receiver in self.receivers.values()]

    async def close(self) -> None:
        """Give what is queued a moment to leave. Stopping resolves no alert."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(DRAIN_SECONDS):
                while self._tasks and any(status.queued and status.error is None for status in self.status()):
                    await asyncio.sleep(0.02)
        tasks, self._tasks = list(self._tasks.values()), {}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _route(self, event: Event) -> None:
        if event.state in ("firing", "resolved") and not event.silenced:
            running = self._rules.running[event.name]
            for name, receiver in self.receivers.items():
                if self._notifies(running, name):
                    receiver.take(event)

    def _alerting(self, name: str) -> list[RunningRule]:
        if name not in self._tasks:  # It was removed, and its tasks have yet to end.
            return []
        return [one for one in self._rules.running.values() if one.active and self._notifies(one, name)]

    def _notifies(self, running: RunningRule, name: str) -> bool:
        named = running.rule.given.notify
        return name in named if named else self.receivers[name].settings.default
