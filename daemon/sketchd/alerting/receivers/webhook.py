"""One JSON post for each alert that fires or resolves. Its `text` makes it a chat message too."""

import html
import re

import aiohttp
import msgspec

from sketchd.alerting.receivers.base import Receiver
from sketchd.model.display import format_estimate, format_labels, printable
from sketchd.model.messages import Event

_LONGEST_MESSAGE = 3900
"""Chat tools refuse or split one from 4,000 characters on, and a split would end the code block."""
_ACTIVE_IN_CODE = re.compile(r"`(?=`)|<(?![ =0-9])")
"""A fence, or the start of `<!channel>`, `<users/all>` or `<url|text>`. Comparisons stay readable."""


class Webhook(Receiver[Event]):
    def take(self, event: Event) -> None:
        self.unsent_changes[event.seq] = event
        self._backlog.put(event.name, event.seq, event)

    async def run(self, session: aiohttp.ClientSession) -> None:
        while True:
            self._sending = await self._backlog.take(1)
            if not await self._deliver(session, lambda: self.settings.url, self._body):
                self._dropped += 1
            self._settle(self._sending)
            self._sending = []

    def _note_overflow(self, rule: str, items: list[Event]) -> None:
        super()._note_overflow(rule, items)
        self._settle(items)

    def _settle(self, events: list[Event]) -> None:
        for event in events:
            if not self.unsent_changes.pop(event.seq, None):
                self.unsent_changes[event.seq] = None

    def _body(self) -> object:
        (event,) = self._sending
        if self.settings.format == "text":
            return {"text": _code_block(describe(event))}
        # Slack reads `<!channel>` and `<url|text>` as commands unless &, < and > are escaped.
        text = html.escape(describe(event), quote=False)
        # Without `mrkdwn`, Slack would read a key such as `*a*` as formatting.
        return {"text": text, "mrkdwn": False, **msgspec.to_builtins(event)}


def describe(event: Event) -> str:
    labels = format_labels(event.labels | ({"key": event.key} if isinstance(event.key, str) else {}))
    lines = [f"[{event.state.upper()}] {event.name}" + (f" ({labels})" if labels else ""), event.summary]
    lines += [event.explanation or "", event.query]
    if event.value is not None:
        value, low, high = format_estimate(event.value, event.low, event.high)
        lines.append(f"Value: {value}" + ("" if low == high else f" (between {low} and {high})"))
    if event.examples:
        lines.append(f"Examples: {', '.join(event.examples)}")
    lines += [f"Warning: {warning}" for warning in event.warnings]
    return "\n".join(printable(line) for line in lines if line)


def _code_block(text: str) -> str:
    """The one way to turn off markup and `@all` that Mattermost, Google Chat and Slack share."""
    text = _ACTIVE_IN_CODE.sub(lambda found: f"\\x{ord(found[0]):02x}", text)
    if len(text) > _LONGEST_MESSAGE:
        text = text[:_LONGEST_MESSAGE] + " ..."
    return f"```\n{text}\n```"
