"""When each alert was pending or firing, worked out from the event log."""

from collections.abc import Iterable
from typing import NamedTuple

from sketchd.model.messages import Event, Standing


class Period(NamedTuple):
    rule: str
    state: str
    start: float
    end: float


def spans(events: Iterable[Event], rules: Iterable[Standing], now: float) -> list[Period]:
    # Spans that are still open come from the rules, since their start may have left the log.
    still_open = [Period(rule.name, alert.state, alert.since, now) for rule in rules for alert in rule.alerts]
    return joined([*periods(events), *still_open])


def periods(events: Iterable[Event], open_until: float | None = None) -> list[Period]:
    """Of each alert. Without `open_until`, only those that ended."""
    found = []
    entered: dict[tuple[object, ...], Event] = {}
    for event in events:
        alert = (event.name, event.key, *sorted(event.labels.items()))
        if before := entered.pop(alert, None):
            found.append(Period(event.name, before.state, before.time, event.time))
        if event.state in ("pending", "firing"):
            entered[alert] = event
    if open_until is not None:
        found += [Period(event.name, event.state, event.time, open_until) for event in entered.values()]
    return found


def joined(found: Iterable[Period]) -> list[Period]:
    """Those of one rule and state become one where they overlap."""
    merged: list[Period] = []
    for span in sorted(found):
        if merged and merged[-1][:2] == span[:2] and span.start <= merged[-1].end:
            merged[-1] = merged[-1]._replace(end=max(span.end, merged[-1].end))
        else:
            merged.append(span)
    return merged
