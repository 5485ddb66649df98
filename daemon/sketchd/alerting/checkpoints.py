"""Rules, alerts and the event log as values that storage can keep. These shapes are part of its format."""

from collections.abc import Iterator, Mapping
from typing import Literal

import msgspec

from sketchd.alerting.events import EventLog
from sketchd.alerting.rule_book import RuleBook
from sketchd.alerting.rules import check_rule
from sketchd.alerting.running_rule import ActiveAlert, RuleSource
from sketchd.alerting.states import AlertState
from sketchd.model.messages import Event, Row, Rule


class _StoredAlert(msgspec.Struct):
    phase: Literal["pending", "firing"]
    since: int
    recovered_since: int | None
    row: Row
    examples: list[str]


class _StoredRule(msgspec.Struct):
    rule: Rule
    source: RuleSource
    alerts: list[_StoredAlert]


class RuleCheckpoint:
    """By name. A rule is stored again when one of its alerts changes state, not for each new figure."""

    def __init__(self, registry: RuleBook) -> None:
        self._registry = registry
        self._changed: dict[str, None] = {}
        registry.on_change = self._changed.setdefault

    def changes(self) -> list[tuple[str, _StoredRule | None]]:
        changes = [(name, self._stored(name)) for name in self._changed]
        self._changed.clear()
        return changes

    def restore(self, values: Mapping[str, bytes]) -> None:
        rules = []
        for name, value in values.items():
            stored = msgspec.json.decode(value, type=_StoredRule)
            alerts = [
                ActiveAlert(
                    AlertState(alert.phase, alert.since, alert.recovered_since), alert.row, alert.examples
                )
                for alert in stored.alerts
            ]
            # A receiver that has left the config file is no reason to lose the rule.
            rules.append((check_rule(name, stored.rule, stored.rule.notify), stored.source, alerts))
        self._registry.restore(rules)

    def _stored(self, name: str) -> _StoredRule | None:
        if (watch := self._registry.watches.get(name)) is None:
            return None
        alerts = [
            _StoredAlert(
                alert.state.phase, alert.state.since, alert.state.recovered_since, alert.row, alert.examples
            )
            for alert in watch.active.values()
        ]
        return _StoredRule(watch.rule.given, watch.source, alerts)


class EventCheckpoint:
    """By sequence number, with the log's own name under `log`."""

    def __init__(self, log: EventLog) -> None:
        self._log = log
        self._stored = range(1, 1)
        self._is_named = False

    def changes(self) -> Iterator[tuple[str, Event | str | None]]:
        log, stored = self._log, self._stored
        if not self._is_named:
            self._is_named = True
            yield "log", log.name
        self._stored = range(log.forgotten + 1, log.last + 1)
        yield from ((str(seq), None) for seq in range(stored.start, min(stored.stop, self._stored.start)))
        yield from ((str(event.seq), event) for event in log.after(stored.stop - 1))

    def restore(self, values: Mapping[str, bytes]) -> None:
        if "log" not in values:
            return
        events = [msgspec.json.decode(value, type=Event) for key, value in values.items() if key != "log"]
        if events:
            self._stored = range(events[0].seq, events[0].seq + len(events))
        if [event.seq for event in events] != list(self._stored):
            raise ValueError("their sequence numbers have a gap")
        self._log.restore(msgspec.json.decode(values["log"], type=str), events)
