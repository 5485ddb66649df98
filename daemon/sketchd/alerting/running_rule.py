"""One registered rule at work: its latest answer, its health, its history and its alerts."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from string import Template
from typing import Literal

import msgspec
from msgspec import UNSET, UnsetType
from msgspec.structs import asdict, replace

from sketchd.alerting.events import EventLog
from sketchd.alerting.history import History
from sketchd.alerting.outcomes import Outcome, ask, ask_examples, rows_for_rule
from sketchd.alerting.rules import CheckedRule
from sketchd.alerting.states import AlertState, Change, change, deadline, step, verdict
from sketchd.model.batch import Labels
from sketchd.model.display import format_row
from sketchd.model.durations import to_seconds
from sketchd.model.messages import Alert, Answer, Event, Problem, Row, Standing
from sketchd.query.execution.runner import Queries
from sketchd.work.pacing import paced, seconds_worked

RuleSource = Literal["config", "api"]
RowId = tuple[Labels, str | UnsetType | None]

_OWN_SHARE = 0.25


class ActiveAlert(msgspec.Struct, gc=False):
    number: int
    """The sequence number of the event that opened it."""
    state: AlertState
    row: Row
    examples: list[str]


AlertWatcher = Callable[[str, int, ActiveAlert | None], None]
"""Takes the rule's name, and the number of an alert whose state changed. The alert is None if it ended."""


class _Step(msgspec.Struct, gc=False):
    """A change of one alert's state."""

    row_id: RowId
    row: Row
    state: AlertState | None
    happened: Change | None
    examples: list[str]


class RunningRule:
    def __init__(
        self, rule: CheckedRule, source: RuleSource, queries: Queries, log: EventLog, changed: AlertWatcher
    ) -> None:
        self.rule = rule
        self.source = source
        self.last: Answer | None = None
        self.error: Problem | None = None
        self.active: dict[RowId, ActiveAlert] = {}
        self.history = History()
        self._queries = queries
        self._log = log
        self._changed = changed
        self._held_until: float | None = None
        self._overrun: str | None = None

    def restore(self, alerts: Iterable[ActiveAlert]) -> None:
        self.active = {_identify(alert.row): alert for alert in alerts}

    def hold_from(self, now: float) -> None:
        """After a gap in the input, change no alert until the rule's shortest window is past that gap."""
        if self.rule.query.is_condition and self.rule.query.shortest_window:
            self._held_until = now + self.rule.query.shortest_window

    def tick(self, tick: int, now: float) -> Outcome | None:
        """Ask the rule's queries. One that fails marks the rule unhealthy and changes no alert.

        None if the rule was changed or removed while this paused.
        """
        rule, active = self.rule, self.active
        began, worked = time.monotonic(), seconds_worked()

        def is_current() -> bool:
            return self.rule is rule and self.active is active

        answer = ask(self._queries, rule.query, now, rows_for_rule(rule.query))
        rows, clear = self._rows_of(answer, now), None
        if rule.clear and isinstance(answer, Answer):
            clear = ask(self._queries, rule.clear, now, [alert.row.labels for alert in active.values()])
        if not is_current():
            return None
        if isinstance(answer, Problem):
            self.error = answer
        else:
            self.last, self.error = answer, clear if isinstance(clear, Problem) else None
            self.history.append(answer)
            if self._held_until is not None and now >= self._held_until:
                self._held_until = None
            if rule.query.is_condition and self._held_until is None:
                self._apply(self._steps(rows, self._clear_verdicts(clear), tick), answer, is_current)
        self._note_cost(time.monotonic() - began, seconds_worked() - worked)
        return answer

    def end_alerts(self, now: float, why: str) -> None:
        ended, self.active = self.active, {}
        for alert in ended.values():
            self._changed(self.rule.name, alert.number, None)
            self._announce(change(alert.state, None), _blank(alert.row), [], now, [why])

    def next_timer(self) -> int | None:
        if not any(self.rule.timers):
            return None
        deadlines = (deadline(alert.state, self.rule.timers) for alert in paced(list(self.active.values())))
        return min((time for time in deadlines if time is not None), default=None)

    def alerts(self) -> list[Alert]:
        return list(self.each_alert())

    def each_alert(self) -> Iterator[Alert]:
        """Each as it is when its turn comes, so the caller may let ticks run in between."""
        for row_id in paced(list(self.active)):
            if alert := self.active.get(row_id):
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
                )

    def describe(self, now: float) -> Standing:
        failure = [] if self.error is None else [f"the latest tick failed: {self.error.message}"]
        if self._held_until is not None:
            left = math.ceil(max(0, self._held_until - now))
            failure.append(
                f"the daemon restarted, so alerts hold their state while the window refills: {left} s"
            )
        failure += [self._overrun] if self._overrun else []
        return Standing(
            **asdict(self.rule.given),
            name=self.rule.name,
            alerts=self.alerts(),
            warnings=failure + ([] if self.last is None else self.last.warnings),
            last=self.last,
            error=self.error,
            streams=sorted(self.rule.query.streams),
            condition=self.rule.query.is_condition,
            threshold=self.rule.query.threshold,
            source=self.source,
        )

    def _rows_of(self, answer: Outcome, now: float) -> list[Row]:
        """With those of its alerts, which an answer that has only the rows that hold may lack."""
        if isinstance(answer, Problem):
            return []
        if not self.active or not all(row.holds for row in answer.results):
            return answer.results
        lacking = set(self.active).difference(map(_identify, paced(answer.results)))
        found = (
            ask(self._queries, self.rule.query, now, [dict(labels) for labels, _ in lacking])
            if lacking
            else None
        )
        return answer.results + (found.results if isinstance(found, Answer) else [])

    def _clear_verdicts(self, clear: Outcome | None) -> dict[RowId, bool | None]:
        if isinstance(clear, Problem):
            return {((), UNSET): None}
        rows = [] if clear is None else clear.results
        return {_identify(row): verdict(row, confident=self.rule.given.confident) for row in paced(rows)}

    def _note_cost(self, took: float, worked: float) -> None:
        """A cheap rule that only waited for the others is not to blame."""
        every, self._overrun = to_seconds(self.rule.every), None
        if took > every and worked > every * _OWN_SHARE:
            self._overrun = (
                f"the rule costs more than its `every` of {self.rule.given.every} allows: "
                f"the latest tick took {took:.2g} s, so it falls behind; raise `every`, or ask for less"
            )

    def _steps(self, rows: list[Row], clears: dict[RowId, bool | None], tick: int) -> list[_Step]:
        """An alert whose state stays needs no step, and takes its new figures here."""
        steps, active, timers = [], self.active, self.rule.timers
        for row_id, row, breached in self._verdicts(rows):
            alert = active.get(row_id)
            if alert is None and not breached:
                continue
            old, cleared = alert.state if alert else None, _paired(row_id, clears) if clears else True
            new = step(old, breached=breached, cleared=cleared, tick=tick, timers=timers)
            if alert and new == old:
                alert.row = row
            else:
                steps.append(
                    _Step(row_id, row, new, change(old, new), alert.examples if alert and new else [])
                )
        return steps

    def _verdicts(self, rows: list[Row]) -> Iterator[tuple[RowId, Row, bool | None]]:
        unseen, seen, confident = self.active.copy(), set(), self.rule.given.confident
        for row in paced(rows):
            # Keys whose text was not kept cannot be told apart, so the first stands for them all.
            if (row_id := _identify(row)) not in seen:
                seen.add(row_id)
                unseen.pop(row_id, None)
                yield row_id, row, verdict(row, confident=confident)
        for row_id, alert in paced(unseen.items()):
            yield row_id, _blank(alert.row), False

    def _apply(self, steps: list[_Step], answer: Answer, is_current: Callable[[], bool]) -> None:
        self._find_examples([one for one in steps if one.state and one.happened], answer.time)
        for one in paced(steps):
            if not is_current():
                return
            self._announce(one.happened, one.row, one.examples, answer.time, answer.warnings)
            before = self.active.get(one.row_id)
            number = before.number if before else self._log.last
            if one.state:
                self.active[one.row_id] = ActiveAlert(number, one.state, one.row, one.examples)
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

    def _announce(
        self, happened: Change | None, row: Row, examples: list[str], now: float, warnings: list[str]
    ) -> None:
        if happened is None:
            return
        event = Event(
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
        )
        self._log.append(event)

    def _labels(self, row: Row) -> dict[str, str]:
        return self.rule.given.labels | row.labels

    def _summary(self, row: Row) -> str:
        if "$" not in self.rule.given.summary:
            return self.rule.given.summary
        value, low, high = format_row(row)
        key = {"key": row.key} if isinstance(row.key, str) else {}
        names = self._labels(row) | key | {"value": value, "low": low, "high": high}
        return Template(self.rule.given.summary).safe_substitute(names)


def _identify(row: Row) -> RowId:
    return tuple(sorted(row.labels.items())), row.key


def _blank(row: Row) -> Row:
    return replace(row, value=None, low=None, high=None, stderr=None, exact=False)


def _paired(row_id: RowId, clears: dict[RowId, bool | None]) -> bool | None:
    """The verdict of the `clear` row that goes with an alert. Where there is none, nothing holds it back."""
    for candidate in (row_id, (row_id[0], UNSET), ((), UNSET)):
        if candidate in clears:
            return clears[candidate]
    return True
