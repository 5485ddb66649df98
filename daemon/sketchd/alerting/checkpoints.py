"""Rules, alerts and the event log as values that storage can keep.

The structs here are the stored format, and no message of the API is. Their field names never change.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Literal, Self

import msgspec
from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from sketchd.alerting.events import EventLog
from sketchd.alerting.explanations import Explained
from sketchd.alerting.receivers import Notifier
from sketchd.alerting.rule_book import RuleBook
from sketchd.alerting.rules import check_rule
from sketchd.alerting.running_rule import ActiveAlert
from sketchd.alerting.silences import Silences
from sketchd.alerting.states import AlertState
from sketchd.model.messages import Cause, Event, Row, Rule, Silence
from sketchd.model.stored import Stored


class _Options(Stored, kw_only=True, omit_defaults=True):
    q: str
    every: str
    for_: str = msgspec.field(name="for")
    keep_firing_for: str
    clear: str | None
    confident: bool
    labels: dict[str, str]
    summary: str
    notify: list[str]
    explain: bool = False
    unit: str = ""


class _Row(Stored, kw_only=True):
    labels: dict[str, str]
    value: float | None
    low: float | None
    high: float | None
    stderr: float | None
    exact: bool
    key: str | UnsetType | None = UNSET
    holds: bool | UnsetType | None = UNSET
    holds_surely: bool | UnsetType | None = UNSET
    warming_up: bool | UnsetType = UNSET


class _Cause(msgspec.Struct):
    where: dict[str, str]
    share: _Row
    usual_share: _Row
    query: str

    @classmethod
    def of(cls, cause: Cause) -> Self:
        return cls(cause.where, _Row.of(cause.share), _Row.of(cause.usual_share), cause.query)

    def load(self) -> Cause:
        share, usual_share = self.share.load(Row), self.usual_share.load(Row)
        return Cause(where=self.where, share=share, usual_share=usual_share, query=self.query)


class _Event(Stored, kw_only=True, tag="alert"):
    seq: int
    name: str
    labels: dict[str, str]
    key: str | UnsetType | None = UNSET
    state: Literal["pending", "firing", "resolved", "inactive"]
    time: float
    value: float | None
    low: float | None
    high: float | None
    examples: list[str]
    warnings: list[str]
    summary: str
    query: str
    silenced: bool | UnsetType = UNSET
    causes: list[_Cause] | UnsetType = UNSET
    explanation: str | UnsetType = UNSET


class _Silence(Stored, kw_only=True):
    name: str
    rule: str
    labels: dict[str, str]
    for_: str = msgspec.field(name="for")
    comment: str
    since: float
    until: float


class _Alert(msgspec.Struct, omit_defaults=True):
    phase: Literal["pending", "firing"]
    since: int
    recovered_since: int | None
    row: _Row
    examples: list[str]
    withheld: int = 0
    causes: list[_Cause] | None = None
    explanation: str = ""


class _Rule(msgspec.Struct, omit_defaults=True):
    rule: _Options
    source: Literal["config", "api"]
    alerts: list[_Alert] | None = None
    """Format 1 kept them here."""


class RuleCheckpoint:
    """A rule by its name, and each alert by that name, a newline and its number.

    An alert is stored again when its state changes, not for each new figure.
    """

    def __init__(self, rules: RuleBook) -> None:
        self._rules = rules
        self._changed_alerts: dict[str, ActiveAlert | None] = {}
        rules.alert_watchers.append(self._note)

    def changes(self) -> Iterator[tuple[str, _Rule | _Alert | None]]:
        for name in self._rules.changed.take():
            running = self._rules.running.get(name)
            yield name, _Rule(_Options.of(running.rule.given), running.source) if running else None
        alerts, self._changed_alerts = self._changed_alerts, {}
        for key, alert in alerts.items():
            yield key, _store_alert(alert) if alert else None

    def restore(self, values: Mapping[str, bytes]) -> None:
        rules = []
        alerts: defaultdict[str, list[ActiveAlert]] = defaultdict(list)
        for key, value in values.items():
            name, _, number = key.partition("\n")
            if number:
                alerts[name].append(_load_alert(int(number), msgspec.json.decode(value, type=_Alert)))
                continue
            stored = msgspec.json.decode(value, type=_Rule)
            # These move to keys of their own in the next commit, under numbers that no event has.
            for index, one in enumerate(stored.alerts or ()):
                alerts[name].append(alert := _load_alert(-index, one))
                self._note(name, alert.number, alert)
            # A receiver that has left the config file is no reason to lose the rule.
            rule = check_rule(name, stored.rule.load(Rule), stored.rule.notify)
            rules.append((rule, stored.source, alerts[name]))
        self._rules.changed.take()
        self._rules.restore(rules)

    def _note(self, name: str, number: int, alert: ActiveAlert | None) -> None:
        self._changed_alerts[f"{name}\n{number}"] = alert


def _store_alert(alert: ActiveAlert) -> _Alert:
    state = alert.state
    stored = _Alert(
        state.phase, state.since, state.recovered_since, _Row.of(alert.row), alert.examples, alert.withheld
    )
    if alert.explained:
        stored.causes, stored.explanation = (
            list(map(_Cause.of, alert.explained.causes)),
            alert.explained.sentence,
        )
    return stored


def _load_alert(number: int, stored: _Alert) -> ActiveAlert:
    state = AlertState(stored.phase, stored.since, stored.recovered_since)
    alert = ActiveAlert(number, state, stored.row.load(Row), stored.examples, stored.withheld)
    if stored.causes is not None:
        alert.explained = Explained([one.load() for one in stored.causes], stored.explanation, [])
    return alert


def _store_event(event: Event) -> _Event:
    stored = _Event.of(event)
    stored.causes = list(map(_Cause.of, event.causes)) if event.causes else stored.causes
    return stored


def _load_event(value: bytes) -> Event:
    event = (stored := msgspec.json.decode(value, type=_Event)).load(Event)
    return replace(event, causes=[one.load() for one in stored.causes]) if stored.causes else event


class SilenceCheckpoint:
    def __init__(self, silences: Silences) -> None:
        self._silences = silences

    def changes(self) -> Iterator[tuple[str, _Silence | None]]:
        for name in self._silences.changed.take():
            silence = self._silences.by_name.get(name)
            yield name, _Silence.of(silence) if silence else None

    def restore(self, values: Mapping[str, bytes]) -> None:
        for name, value in values.items():
            self._silences.by_name[name] = msgspec.json.decode(value, type=_Silence).load(Silence)
        self._silences.changed.take()


class UnsentCheckpoint:
    """The events that wait for webhooks, by sequence number, a newline and the receiver's name."""

    def __init__(self, notifier: Notifier) -> None:
        self._notifier = notifier
        self._orphans: list[str] = []

    def changes(self) -> Iterator[tuple[str, _Event | None]]:
        while self._orphans:
            yield self._orphans.pop(), None
        for name, receiver in self._notifier.receivers.items():
            changes, receiver.unsent_changes = receiver.unsent_changes, {}
            yield from (
                (f"{seq}\n{name}", _store_event(event) if event else None) for seq, event in changes.items()
            )

    def restore(self, values: Mapping[str, bytes]) -> None:
        receivers = self._notifier.receivers
        for key, value in values.items():
            receiver = receivers.get(key.partition("\n")[2])
            if receiver and receiver.settings.type == "webhook":
                receiver.take(_load_event(value))
                receiver.unsent_changes.clear()
            else:
                self._orphans.append(key)


class EventCheckpoint:
    """By sequence number, with the log's own name under `log`."""

    def __init__(self, log: EventLog) -> None:
        self._log = log
        self._stored = range(1, 1)
        self._is_named = False

    def changes(self) -> Iterator[tuple[str, _Event | str | None]]:
        log, stored = self._log, self._stored
        if not self._is_named:
            self._is_named = True
            yield "log", log.name
        self._stored = range(log.forgotten + 1, log.last + 1)
        yield from ((str(seq), None) for seq in range(stored.start, min(stored.stop, self._stored.start)))
        yield from ((str(event.seq), _store_event(event)) for event in log.after(stored.stop - 1))

    def restore(self, values: Mapping[str, bytes]) -> None:
        if "log" not in values:
            return
        events = [_load_event(value) for key, value in values.items() if key != "log"]
        if events:
            self._stored = range(events[0].seq, events[0].seq + len(events))
        if [event.seq for event in events] != list(self._stored):
            raise ValueError("their sequence numbers have a gap")
        self._log.restore(msgspec.json.decode(values["log"], type=str), events)
