"""Every rule and subscription of a daemon, and the jobs that run them."""

import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest

from sketchd.alerting.events import EventLog
from sketchd.alerting.outcomes import Outcome, ask, rows_for_rule
from sketchd.alerting.rules import CheckedRule, check_rule, parse_period
from sketchd.alerting.running_rule import ActiveAlert, AlertWatcher, RuleSource, RunningRule
from sketchd.alerting.schedule import Job, Schedule
from sketchd.alerting.silences import Silences
from sketchd.model.batch import Labels
from sketchd.model.changed_keys import ChangedKeys
from sketchd.model.durations import MINUTE, to_micros, to_seconds
from sketchd.model.messages import Answer, Problem, Rule, Silence, SilenceOptions, SketchdError, Standing
from sketchd.model.status import RuleCounts
from sketchd.model.validation import nearest
from sketchd.query import Query, parse
from sketchd.query.execution.runner import Queries

Listener = Callable[[Outcome], None]
Unsubscribe = Callable[[], None]

FIRST_ANSWERS_SECONDS = 1.0


@dataclass
class _Feed:
    """A job, and who hears its outcomes. Listeners must not block."""

    job: Job
    listeners: set[Listener] = field(default_factory=set)

    def tell(self, outcome: Outcome) -> None:
        for listener in tuple(self.listeners):
            listener(outcome)


class RuleBook:
    """A method that asks a query may pause there, and changes nothing before that."""

    def __init__(
        self,
        queries: Queries,
        schedule: Schedule,
        log: EventLog,
        now: Callable[[], float],
        check_count: Callable[[str, int], None],
    ) -> None:
        """`now` is in seconds, on the database's clock. `check_count` refuses a count past a limit."""
        self.log = log
        self.running: dict[str, RunningRule] = {}
        self.changed = ChangedKeys()
        """Rules that were registered or removed."""
        self.alert_watchers: list[AlertWatcher] = []
        self.silences = Silences(now)
        self.subscriptions = 0
        self._queries, self._schedule, self._now, self._check_count = queries, schedule, now, check_count
        self._receivers: Collection[str] = ()
        self._rule_feeds: dict[str, _Feed] = {}
        self._query_feeds: dict[tuple[str, int], _Feed] = {}

    def register(self, name: str, given: Rule) -> Standing:
        first = _try(self._queries, check_rule(name, given, self._receivers))
        rule = check_rule(name, given, self._receivers)  # Again, since a reload may have come in between.
        if name not in self.running:
            self._check_count("max_rules", len(self.running) + 1)
        return self._install(rule, "api", first).describe()

    def check(
        self, rules: Sequence[CheckedRule], receivers: Collection[str], queries: Queries
    ) -> list[Answer]:
        """Refuses what could not be the config file's rules and receivers. Returns their answers."""
        answers = []
        for rule in rules:
            try:
                answers.append(_try(queries, rule))
            except SketchdError as error:
                raise SketchdError(error.code, f"[[standing]] `{rule.name}`: {error}") from None
        names = {rule.name for rule in rules}
        registered = [
            one.rule for one in self.running.values() if one.source == "api" and one.rule.name not in names
        ]
        self._check_count("max_rules", len(registered) + len(names))
        for rule in registered:
            if lost := set(rule.given.notify) - set(receivers):
                raise SketchdError(
                    "bad_config", f"the rule `{rule.name}` still notifies the receiver `{min(lost)}`"
                )
        return answers

    def load(
        self, rules: Sequence[CheckedRule], receivers: Collection[str], answers: Sequence[Answer]
    ) -> None:
        """Makes those that have passed `check` the config file's. Without `answers` they wait for a tick."""
        self._receivers = receivers
        self._remove_configured_except(rules)
        for rule, answer in zip_longest(rules, answers):
            self._install(rule, "config", answer)

    def restore(self, stored: Sequence[tuple[CheckedRule, RuleSource, Sequence[ActiveAlert]]]) -> None:
        """Put back stored rules, then those from the config file over them, as a reload would.

        A rule that the stored streams cannot answer is unhealthy, and does not keep the daemon down.
        Nor do slow rules: after FIRST_ANSWERS_SECONDS, those that tick soon have no answer until then.
        """
        configured = [running.rule for running in self.running.values()]
        for rule, source, alerts in stored:
            self._install(rule, source, None).restore(alerts)
        self._remove_configured_except(configured)
        for rule in configured:
            self._install(rule, "config", None)
        now, deadline = self._now(), time.monotonic() + FIRST_ANSWERS_SECONDS
        for running in self.running.values():
            running.last = None
            if time.monotonic() < deadline or running.rule.every > MINUTE:
                first = ask(self._queries, running.rule.query, now, rows_for_rule(running.rule.query))
                running.last, running.error = (first, None) if isinstance(first, Answer) else (None, first)
        self._schedule.restart(to_micros(now))

    def unregister(self, name: str) -> None:
        self.find(name).end_alerts(self._now(), "the rule was removed")
        del self.running[name]
        self.changed.add(name)
        feed = self._rule_feeds.pop(name)
        self._schedule.remove(feed.job)
        feed.tell(Problem(code="unknown_standing", message=f"the standing query `{name}` was removed"))

    def find(self, name: str) -> RunningRule:
        if name not in self.running:
            hint = nearest(name, list(self.running))
            message = f"there is no standing query `{name}`"
            raise SketchdError("unknown_standing", f"{message}; {hint}" if hint else message)
        return self.running[name]

    def silence(self, name: str, options: SilenceOptions) -> Silence:
        if name not in self.silences.by_name:
            self._check_count("max_rules", len(self.silences.by_name) + 1)
        return self.silences.put(name, options)

    def end_dropped(self, stream: str, labels: Labels) -> bool:
        """Ends the alerts of series that were dropped by hand. Returns whether there were any."""
        readers = [one for one in self.running.values() if stream in one.rule.query.streams]
        return sum(one.end_dropped(labels, self._now()) for one in readers) > 0

    def follow_rule(self, name: str, listener: Listener) -> Unsubscribe:
        """The listener hears the latest outcome at once, then that of each tick."""
        running = self.find(name)
        self._check_count("max_subscriptions", self.subscriptions + 1)
        return self._listen(
            self._rule_feeds[name].listeners, listener, running.error or running.last, lambda: None
        )

    def follow_query(self, q: str, every: str, listener: Listener) -> Unsubscribe:
        """Like `follow_rule`. Listeners to one query at one period share its ticks."""
        query, period = parse(q), parse_period(every)
        first = self._queries.answer(query, missing_ok=True)
        self._check_count("max_subscriptions", self.subscriptions + 1)

        def run(_tick: int, now: int) -> None:
            feed.tell(ask(self._queries, query, to_seconds(now)))

        def stop() -> None:
            self._schedule.remove(self._query_feeds.pop((q, period)).job)

        if (q, period) not in self._query_feeds:
            self._query_feeds[q, period] = _Feed(self._start(q, [query], period, run, lambda: None))
        feed = self._query_feeds[q, period]
        return self._listen(feed.listeners, listener, first, stop)

    def counts(self) -> RuleCounts:
        phases = [alert.state.phase for running in self.running.values() for alert in running.active.values()]
        return RuleCounts(
            rules=len(self.running),
            unhealthy=sum(running.error is not None for running in self.running.values()),
            pending=phases.count("pending"),
            firing=phases.count("firing"),
        )

    def _alert_changed(self, name: str, number: int, alert: ActiveAlert | None) -> None:
        for watcher in self.alert_watchers:
            watcher(name, number, alert)

    def _listen(
        self,
        listeners: set[Listener],
        listener: Listener,
        first: Outcome | None,
        when_none_left: Callable[[], None],
    ) -> Unsubscribe:
        def unsubscribe() -> None:
            self.subscriptions -= 1
            listeners.remove(listener)
            if not listeners:
                when_none_left()

        self.subscriptions += 1
        listeners.add(listener)
        if first:
            listener(first)
        return unsubscribe

    def _remove_configured_except(self, rules: Sequence[CheckedRule]) -> None:
        names = {rule.name for rule in rules}
        for name, running in list(self.running.items()):
            if running.source == "config" and name not in names:
                self.unregister(name)

    def _install(self, rule: CheckedRule, source: RuleSource, first: Answer | None) -> RunningRule:
        self.changed.add(rule.name)
        running = self.running.get(rule.name)
        if running is not None and running.rule.given == rule.given:
            running.source = source
            return running
        is_same_query = running is not None and running.rule.query.digest == rule.query.digest
        if running is not None and not (is_same_query and running.rule.given.labels == rule.given.labels):
            running.end_alerts(self._now(), "the rule was changed")
        if running is None or not is_same_query:
            running = RunningRule(rule, source, self._queries, self.log, self.silences, self._alert_changed)
            self.running[rule.name] = running
        running.rule, running.source, running.last = rule, source, first

        def run(tick: int, now: int) -> None:
            if outcome := running.tick(tick, to_seconds(now)):
                feed.tell(outcome)

        feed = _Feed(self._start(rule.name, rule.queries, rule.every, run, running.next_timer))
        if replaced := self._rule_feeds.get(rule.name):
            self._schedule.remove(replaced.job)
            feed.listeners = replaced.listeners
        self._rule_feeds[rule.name] = feed
        return running

    def _start(
        self,
        name: str,
        queries: Collection[Query],
        every: int,
        run: Callable[[int, int], None],
        next_timer: Callable[[], int | None],
    ) -> Job:
        lane = None
        if any(query.is_condition for query in queries):
            lane = min((stream for query in queries for stream in query.streams), default="")
        reach = to_micros(max(query.reach for query in queries))
        echo = to_micros(max(query.echo for query in queries))
        job = Job(name=name, every=every, run=run, lane=lane, reach=reach, echo=echo, next_timer=next_timer)
        self._schedule.add(job, to_micros(self._now()))
        return job


def _try(queries: Queries, rule: CheckedRule) -> Answer:
    """Only asking shows whether it can be answered, given the streams' settings."""
    answer = queries.answer(rule.query, missing_ok=True, kept=rows_for_rule(rule.query))
    if rule.clear:
        queries.answer(rule.clear, missing_ok=True, kept=[])
    return answer
