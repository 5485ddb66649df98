"""One JSON post for each alert that fires or resolves. Its `text` makes it a Slack message too."""

import html
from collections import deque
from collections.abc import Callable

import aiohttp
import msgspec

from sketchd.alerting.receivers.base import Delivery, Receiver
from sketchd.alerting.receivers.settings import ReceiverSettings
from sketchd.model.display import format_estimate, format_labels, printable
from sketchd.model.messages import Event, Standing


class Webhook(Receiver):
    def __init__(
        self, settings: ReceiverSettings, alerting: Callable[[], list[Standing]], delivery: Delivery
    ) -> None:
        super().__init__(settings, alerting, delivery)
        self._queue: deque[Event] = deque()
        self._sending: Event | None = None

    @property
    def queued(self) -> int:
        return len(self._queue) + (self._sending is not None)

    def take(self, event: Event) -> None:
        if len(self._queue) == self._delivery.max_queued:
            self._queue.popleft()
            self._dropped += 1
        self._queue.append(event)
        self._wake.set()

    async def run(self, session: aiohttp.ClientSession) -> None:
        while await self._wake.wait():
            self._wake.clear()
            while self._queue:
                self._sending = self._queue.popleft()
                if not await self._deliver(session, lambda: self.settings.url, self._body):
                    self._dropped += 1
                self._sending = None

    def _body(self) -> object:
        assert self._sending is not None
        # Without `mrkdwn`, Slack would read a key such as `*a*` as formatting.
        return {"text": describe(self._sending), "mrkdwn": False, **msgspec.to_builtins(self._sending)}


def describe(event: Event) -> str:
    labels = format_labels(event.labels | ({"key": event.key} if isinstance(event.key, str) else {}))
    lines = [f"[{event.state.upper()}] {event.name}" + (f" ({labels})" if labels else ""), event.summary]
    lines.append(event.query)
    if event.value is not None:
        value, low, high = format_estimate(event.value, event.low, event.high)
        lines.append(f"Value: {value}" + ("" if low == high else f" (between {low} and {high})"))
    if event.examples:
        lines.append(f"Examples: {', '.join(event.examples)}")
    lines += [f"Warning: {warning}" for warning in event.warnings]
    # Slack reads `<!channel>` and `<url|text>` as commands unless &, < and > are escaped.
    return html.escape("\n".join(printable(line) for line in lines if line), quote=False)
