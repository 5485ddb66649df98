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
    """The spans of each rule and state. Those of a rule's rows are joined where they overlap."""
    found = []
    entered: dict[tuple[object, ...], Event] = {}
    for event in events:
        alert = (event.name, event.key, *sorted(event.labels.items()))
        if before := entered.pop(alert, None):
            found.append(Period(event.name, before.state, before.time, event.time))
        if event.state in ("pending", "firing"):
            entered[alert] = event
    # Spans that are still open come from the rules, since their start may have left the log.
    found += [Period(rule.name, alert.state, alert.since, now) for rule in rules for alert in rule.alerts]

    joined: list[Period] = []
    for span in sorted(found):
        if joined and joined[-1][:2] == span[:2] and span.start <= joined[-1].end:
            joined[-1] = joined[-1]._replace(end=max(span.end, joined[-1].end))
        else:
            joined.append(span)
    return joined
