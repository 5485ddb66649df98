"""One registered rule at work: its latest answer, its health, its history and its alerts."""

import math
from collections.abc import Callable, Iterable, Iterator
from string import Template
from typing import Literal

import msgspec
from msgspec import UNSET, UnsetType
from msgspec.structs import asdict, replace

from sketchd.alerting.events import EventLog
from sketchd.alerting.history import History
from sketchd.alerting.outcomes import Outcome, ask, ask_examples
from sketchd.alerting.rules import CheckedRule
from sketchd.alerting.states import AlertState, Change, change, deadline, step, verdict
from sketchd.engine import Engine
from sketchd.model.batch import Labels
from sketchd.model.display import format_row
from sketchd.model.durations import to_seconds
from sketchd.model.messages import Alert, Answer, Event, Problem, Row, Standing

RuleSource = Literal["config", "api"]
RowId = tuple[Labels, str | UnsetType | None]


class ActiveAlert(msgspec.Struct, frozen=True):
    state: AlertState
    row: Row
    examples: list[str]


class RunningRule:
    """`on_change` is given the rule's name when the state of one of its alerts changes."""

    def __init__(
        self,
        rule: CheckedRule,
        source: RuleSource,
        engine: Engine,
        log: EventLog,
        on_change: Callable[[str], object],
    ) -> None:
        self.rule = rule
        self.source = source
        self.last: Answer | None = None
        self.error: Problem | None = None
        self.active: dict[RowId, ActiveAlert] = {}
        self.history = History()
        self._engine = engine
        self._log = log
        self._on_change = on_change
        self._held_until: float | None = None

    def restore(self, alerts: Iterable[ActiveAlert]) -> None:
        self.active = {_identify(alert.row): alert for alert in alerts}

    def hold_from(self, now: float) -> None:
        """After a gap in the input, change no alert until the rule's shortest window is past that gap."""
        if self.rule.query.is_condition and self.rule.query.shortest_window:
            self._held_until = now + self.rule.query.shortest_window

    def tick(self, tick: int, now: float) -> Outcome:
        """Ask the rule's queries. One that fails marks the rule unhealthy and changes no alert."""
        answer = ask(self._engine, self.rule.query, now)
        clear = None
        if self.rule.clear is not None and isinstance(answer, Answer):
            clear = ask(self._engine, self.rule.clear, now)
        if isinstance(answer, Problem):
            self.error = answer
            return answer
        self.last = answer
        self.history.append(answer)
        self.error = clear if isinstance(clear, Problem) else None
        if self._held_until is not None and now >= self._held_until:
            self._held_until = None
        if self.rule.query.is_condition and self._held_until is None:
            self._step_alerts(answer, self._clear_verdicts(clear), tick)
        return answer

    def end_alerts(self, now: float, why: str) -> None:
        ended, self.active = self.active, {}
        for alert in ended.values():
            self._announce(change(alert.state, None), _blank(alert.row), [], now, [why])

    def next_timer(self) -> int | None:
        deadlines = (deadline(alert.state, self.rule.timers) for alert in self.active.values())
        return min((time for time in deadlines if time is not None), default=None)

    def alerts(self) -> list[Alert]:
        return [
            Alert(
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
            for alert in self.active.values()
        ]

    def describe(self) -> Standing:
        failure = [] if self.error is None else [f"the latest tick failed: {self.error.message}"]
        if self._held_until is not None:
            left = math.ceil(max(0, self._held_until - self._engine.now))
            failure.append(
                f"the daemon restarted, so alerts hold their state while the window refills: {left} s"
            )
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

    def _clear_verdicts(self, clear: Outcome | None) -> dict[RowId, bool | None]:
        if isinstance(clear, Problem):
            return {((), UNSET): None}
        rows = [] if clear is None else clear.results
        return {_identify(row): verdict(row, confident=self.rule.given.confident) for row in rows}

    def _step_alerts(self, answer: Answer, clears: dict[RowId, bool | None], tick: int) -> None:
        for row_id, row, breached in self._verdicts(answer):
            before = self.active.get(row_id)
            if before is None and not breached:
                continue
            old = None if before is None else before.state
            cleared = _paired(row_id, clears)
            new = step(old, breached=breached, cleared=cleared, tick=tick, timers=self.rule.timers)
            happened = change(old, new)
            if new != old:
                self._on_change(self.rule.name)
            if new is None:
                examples = []
                del self.active[row_id]
            else:
                examples = before.examples if before and not happened else self._examples(row, answer.time)
                self.active[row_id] = ActiveAlert(new, row, examples)
            self._announce(happened, row, examples, answer.time, answer.warnings)

    def _verdicts(self, answer: Answer) -> Iterator[tuple[RowId, Row, bool | None]]:
        rows: dict[RowId, Row] = {}
        for row in answer.results:
            # Keys whose text was not kept cannot be told apart, so the first stands for them all.
            rows.setdefault(_identify(row), row)
        gone = [
            (row_id, _blank(alert.row), False) for row_id, alert in self.active.items() if row_id not in rows
        ]
        for row_id, row in rows.items():
            yield row_id, row, verdict(row, confident=self.rule.given.confident)
        yield from gone

    def _examples(self, row: Row, now: float) -> list[str]:
        if row.key is not UNSET:
            return [] if row.key is None else [row.key]
        return ask_examples(self._engine, self.rule.query, row.labels, now)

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
