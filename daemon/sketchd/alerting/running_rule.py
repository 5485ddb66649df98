"""One registered rule at work: its latest answer, its health, its history and its alerts."""

import time
from collections.abc import Callable, Iterable, Iterator
from string import Template
from typing import Literal

import msgspec
from msgspec import UNSET
from msgspec.structs import asdict, replace

from sketchd.alerting.events import EventLog
from sketchd.alerting.explanations import Explained, explain_rows
from sketchd.alerting.history import History
from sketchd.alerting.outcomes import Outcome, ask, ask_examples
from sketchd.alerting.rules import CheckedRule
from sketchd.alerting.silences import Silences
from sketchd.alerting.states import AlertState, Change, change, deadline, step
from sketchd.alerting.verdicts import RowId, Verdicts, blank, identify, why_unsure
from sketchd.db.blind_spots import OPEN
from sketchd.model.batch import Labels
from sketchd.model.display import format_row
from sketchd.model.durations import to_seconds
from sketchd.model.messages import Alert, Answer, Event, Problem, Row, Standing
from sketchd.query.execution.runner import Queries
from sketchd.work.pacing import paced, seconds_worked

RuleSource = Literal["config", "api"]

_OWN_SHARE = 0.25


class ActiveAlert(msgspec.Struct, gc=False):
    number: int
    """The sequence number of the event that opened it."""
    state: AlertState
    row: Row
    examples: list[str]
    withheld: int = 0
    """If a silence has kept its firing from the receivers, the sequence number of that event."""
    explained: Explained | None = None


AlertWatcher = Callable[[str, int, ActiveAlert | None], None]
"""Takes the rule's name, and the number of an alert whose state changed. The alert is None if it ended."""


class _Step(msgspec.Struct, gc=False):
    """A change of one alert's state."""

    row_id: RowId
    row: Row
    state: AlertState | None
    happened: Change | None
    examples: list[str]
    explained: Explained | None = None


class RunningRule:
    def __init__(
        self,
        rule: CheckedRule,
        source: RuleSource,
        queries: Queries,
        log: EventLog,
        silences: Silences,
        changed: AlertWatcher,
    ) -> None:
        self.rule = rule
        self.source = source
        self.last: Answer | None = None
        self.error: Problem | None = None
        self.active: dict[RowId, ActiveAlert] = {}
        self.history = History()
        self._queries = queries
        self._log = log
        self._silences = silences
        self._changed = changed
        self._held: dict[RowId, Row] = {}
        """Rows whose change waits. Like those of alerts, they are still asked about once they expire."""
        self._blindness: str | None = None
        self._overrun: str | None = None

    def restore(self, alerts: Iterable[ActiveAlert]) -> None:
        self.active = {identify(alert.row): alert for alert in alerts}

    def tick(self, tick: int, now: float) -> Outcome | None:
        """Ask the rule's queries. One that fails marks the rule unhealthy and changes no alert.

        None if the rule was changed or removed while this paused.
        """
        rule, active = self.rule, self.active
        began, worked = time.monotonic(), seconds_worked()

        def is_current() -> bool:
            return self.rule is rule and self.active is active

        verdicts = Verdicts(self._queries, rule, self._watched(), now)
        if not is_current():
            return None
        if isinstance(answer := verdicts.answer, Problem):
            self.error = answer
        else:
            self.last, self.error = answer, verdicts.clear if isinstance(verdicts.clear, Problem) else None
            self.history.append(answer)
            if rule.query.is_condition:
                self._apply(
                    self._without_doubtful(self._steps(verdicts, tick), verdicts, now), answer, is_current
                )
        self._note_cost(time.monotonic() - began, seconds_worked() - worked)
        return answer

    def end_alerts(self, now: float, why: str, rows: Iterable[RowId] | None = None) -> None:
        """Those of these rows, or all."""
        ended, self.active = self.active, self.active.copy()  # So that a tick under way gives up.
        for row_id in ended if rows is None else rows:
            alert = self.active.pop(row_id)
            self._changed(self.rule.name, alert.number, None)
            if happened := change(alert.state, None):
                self._log.append(
                    self._event(happened, blank(alert.row), [], now, [why], bool(alert.withheld))
                )

    def end_dropped(self, labels: Labels, now: float) -> bool:
        """Series with these labels were dropped. Ends the alerts that have none left, and says if any did."""
        shown = set(map(identify, paced(self.last.results))) if self.last else set()
        # Such a series may have been part of a row that lacks the label, unless that had none already.
        rows = {
            row_id: row.labels
            for row_id, row in paced(self._watched().items())
            if all(row.labels.get(name, value if row_id in shown else "") == value for name, value in labels)
        }
        left = ask(self._queries, self.rule.query, now, list(rows.values())) if rows else None
        if not isinstance(left, Answer):
            return False
        gone = rows.keys() - set(map(identify, paced(left.results)))
        if gone:
            self._held = {row_id: row for row_id, row in self._held.items() if row_id not in gone}
            self.end_alerts(now, "its series were dropped", [one for one in self.active if one in gone])
        return bool(gone)

    def unsilenced(self) -> Iterator[Event]:
        """The withheld events of alerts that have outlasted their silence, with the latest figures."""
        for alert in self.active.values():
            if alert.withheld and not self._is_silenced(alert.row):
                event = self._event(
                    "firing", alert.row, alert.examples, to_seconds(alert.state.since), [], False
                )
                event, alert.withheld = (
                    replace(_with_explanation(event, alert.explained), seq=alert.withheld),
                    0,
                )
                self._changed(self.rule.name, alert.number, alert)
                yield event

    def next_timer(self) -> int | None:
        if not any(self.rule.timers):
            return None
        deadlines = (deadline(alert.state, self.rule.timers) for alert in paced(list(self.active.values())))
        return min((time for time in deadlines if time is not None), default=None)

    def alerts(self) -> list[Alert]:
        return list(self.each_alert())

    def each_alert(self, *, withheld: bool = True) -> Iterator[Alert]:
        """Each as it is when its turn comes, so the caller may let ticks run in between."""
        for row_id in paced(list(self.active)):
            if (alert := self.active.get(row_id)) and (withheld or not alert.withheld):
                yield Alert(
                    labels=self._labels(alert.row),
                    key=alert.row.key,
                    state=alert.state.phase,
                    since=to_seconds(alert.state.since),
                    value=alert.row.value,
                    low=alert.row.low,
                    high=alert.row.high,
                    examples=alert.examples,
                    summary=self._summary(alert.row),
                    silenced=self._is_silenced(alert.row),
                    causes=alert.explained.causes if alert.explained else UNSET,
                    explanation=alert.explained.sentence if alert.explained else UNSET,
                )

    def cannot_tell(self) -> str | None:
        """Why the state of some rows may not be the true one."""
        rows = self.last.results if self.last and self.rule.query.is_condition else []
        return self._blindness or why_unsure(rows)

    def describe(self) -> Standing:
        failure = self.error and f"the latest tick failed: {self.error.message}"
        cannot_tell = self.cannot_tell()
        notes = [note for note in (failure, cannot_tell, self._overrun) if note]
        return Standing(
            **asdict(self.rule.given),
            name=self.rule.name,
            alerts=self.alerts(),
            warnings=notes + ([] if self.last is None else self.last.warnings),
            last=self.last,
            error=self.error,
            streams=sorted(self.rule.query.streams),
            condition=self.rule.query.is_condition,
            threshold=self.rule.query.threshold,
            source=self.source,
            cannot_tell=cannot_tell,
        )

    def _watched(self) -> dict[RowId, Row]:
        return self._held | {row_id: alert.row for row_id, alert in self.active.items()}

    def _note_cost(self, took: float, worked: float) -> None:
        """A cheap rule that only waited for the others is not to blame."""
        every, self._overrun = to_seconds(self.rule.every), None
        if took > every and worked > every * _OWN_SHARE:
            self._overrun = (
                f"the rule costs more than its `every` of {self.rule.given.every} allows: "
                f"the latest tick took {took:.2g} s, so it falls behind; raise `every`, or ask for less"
            )

    def _steps(self, verdicts: Verdicts, tick: int) -> list[_Step]:
        """An alert whose state stays needs no step, and takes its new figures here."""
        steps, active, timers = [], self.active, self.rule.timers
        for row_id, row, breached, cleared in verdicts.each():
            alert = active.get(row_id)
            if alert is None and not breached:
                continue
            old = alert.state if alert else None
            new = step(old, breached=breached, cleared=cleared, tick=tick, timers=timers)
            if alert and new == old:
                alert.row = row
            else:
                examples = alert.examples if alert and new else []
                steps.append(_Step(row_id, row, new, change(old, new), examples))
        return steps

    def _without_doubtful(self, steps: list[_Step], verdicts: Verdicts, now: float) -> list[_Step]:
        """Holds back each change that missing updates could have caused."""
        rule = self.rule
        held = verdicts.explained(rule.query, (one.row_id for one in steps))
        if rule.clear:
            held |= verdicts.explained(
                rule.clear, (one.row_id for one in steps if one.happened == "resolved")
            )
        self._held = {one.row_id: one.row for one in steps if one.row_id in held}
        if held:
            what = "an alert holds its state" if len(held) == 1 else f"{len(held):,} alerts hold their state"
            self._blindness = f"it cannot tell, so {what}: {'; '.join(verdicts.causes)}"
        else:
            spots = self._queries.blind_spots(rule.query, now)
            ongoing = {
                one.cause: None
                for one in spots
                if one.end == OPEN or (one.kind == "lost" and to_seconds(one.end) > now)
            }
            self._blindness = f"it cannot tell all that happens: {'; '.join(ongoing)}" if ongoing else None
        return [one for one in steps if one.row_id not in held]

    def _apply(self, steps: list[_Step], answer: Answer, is_current: Callable[[], bool]) -> None:
        self._find_examples([one for one in steps if one.state and one.happened], answer.time)
        if self.rule.given.explain and (firing := [one for one in steps if one.happened == "firing"]):
            found = explain_rows(self._queries, self.rule, [one.row for one in firing], answer.time)
            for one, why in zip(firing, found, strict=True):
                one.explained = why
        for one in paced(steps):
            if not is_current():
                return
            before = self.active.get(one.row_id)
            withheld = before.withheld if before else 0
            if one.happened:
                silenced = bool(withheld) or (one.happened == "firing" and self._is_silenced(one.row))
                event = self._event(
                    one.happened, one.row, one.examples, answer.time, answer.warnings, silenced
                )
                self._log.append(_with_explanation(event, one.explained))
                withheld = self._log.last * silenced
            number = before.number if before else self._log.last
            if one.state:
                explained = one.explained or (before.explained if before else None)
                self.active[one.row_id] = ActiveAlert(
                    number, one.state, one.row, one.examples, withheld, explained
                )
            else:
                del self.active[one.row_id]
            self._changed(self.rule.name, number, self.active.get(one.row_id))

    def _find_examples(self, steps: list[_Step], now: float) -> None:
        for one in paced(steps):
            one.examples = [one.row.key] if isinstance(one.row.key, str) else []
        unkeyed = [one for one in steps if one.row.key is UNSET]
        drawn = ask_examples(self._queries, self.rule.query, [one.row.labels for one in unkeyed], now)
        for one, keys in zip(unkeyed, drawn, strict=True):
            one.examples = keys

    def _event(
        self, happened: Change, row: Row, examples: list[str], now: float, warnings: list[str], silenced: bool
    ) -> Event:
        return Event(
            seq=0,
            name=self.rule.name,
            labels=self._labels(row),
            key=row.key,
            state=happened,
            time=now,
            value=row.value,
            low=row.low,
            high=row.high,
            examples=examples,
            warnings=warnings,
            summary=self._summary(row),
            query=self.rule.given.q,
            silenced=silenced or UNSET,
        )

    def _is_silenced(self, row: Row) -> bool:
        return self._silences.covers(self.rule.name, self._labels_and_key(row))

    def _labels_and_key(self, row: Row) -> dict[str, str]:
        return self._labels(row) | ({"key": row.key} if isinstance(row.key, str) else {})

    def _labels(self, row: Row) -> dict[str, str]:
        return self.rule.given.labels | row.labels

    def _summary(self, row: Row) -> str:
        if "$" not in self.rule.given.summary:
            return self.rule.given.summary
        value, low, high = format_row(row)
        names = self._labels_and_key(row) | {"value": value, "low": low, "high": high}
        return Template(self.rule.given.summary).safe_substitute(names)


def _with_explanation(event: Event, explained: Explained | None) -> Event:
    if not explained:
        return event
    warnings = list(dict.fromkeys([*event.warnings, *explained.warnings]))
    return replace(event, causes=explained.causes, explanation=explained.sentence, warnings=warnings)
