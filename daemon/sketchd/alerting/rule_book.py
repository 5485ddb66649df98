"""Every rule and subscription of a daemon, and the jobs that run them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from sketchd.alerting.events import EventLog
from sketchd.alerting.outcomes import Outcome, ask
from sketchd.alerting.rules import CheckedRule, parse_period
from sketchd.alerting.running_rule import ActiveAlert, RuleSource, RunningRule
from sketchd.alerting.schedule import Job, Schedule
from sketchd.engine import Engine
from sketchd.model.durations import to_micros, to_seconds
from sketchd.model.messages import Answer, Problem, RuleCounts, SketchdError
from sketchd.model.validation import nearest
from sketchd.query import Query, parse

Listener = Callable[[Outcome], None]
Unsubscribe = Callable[[], None]


@dataclass
class _Feed:
    """A job, and who hears its outcomes. Listeners must not block."""

    job: Job
    listeners: set[Listener] = field(default_factory=set)

    def tell(self, outcome: Outcome) -> None:
        for listener in tuple(self.listeners):
            listener(outcome)


class RuleBook:
    """`now` gives the time in seconds, on the engine's clock."""

    def __init__(self, engine: Engine, now: Callable[[], float], *, max_events: int) -> None:
        self.schedule = Schedule(staggered=engine.clock == "wall")
        self.log = EventLog(max_events)
        self.watches: dict[str, RunningRule] = {}
        self.on_change: Callable[[str], object] = lambda _: None
        """Given a rule's name when it is registered or removed, or one of its alerts changes state."""
        self._engine = engine
        self._now = now
        self._rule_feeds: dict[str, _Feed] = {}
        self._query_feeds: dict[tuple[str, int], _Feed] = {}

    def register(self, rule: CheckedRule) -> RunningRule:
        return self._install(rule, "api", self._try(rule))

    def load(self, rules: Sequence[CheckedRule]) -> None:
        """Make these the config file's rules. If one is refused, nothing changes."""
        answers = []
        for rule in rules:
            try:
                answers.append(self._try(rule))
            except SketchdError as error:
                raise SketchdError(error.code, f"[[standing]] `{rule.name}`: {error}") from None
        self._remove_configured_except(rules)
        for rule, answer in zip(rules, answers, strict=True):
            self._install(rule, "config", answer)

    def restore(self, stored: Sequence[tuple[CheckedRule, RuleSource, Sequence[ActiveAlert]]]) -> None:
        """Put back stored rules, then those from the config file over them, as a reload would.

        A rule that the stored streams cannot answer is unhealthy, and does not keep the daemon down.
        """
        configured = [watch.rule for watch in self.watches.values()]
        for rule, source, alerts in stored:
            self._install(rule, source, None).restore(alerts)
        self._remove_configured_except(configured)
        for rule in configured:
            self._install(rule, "config", None)
        now = self._now()
        for watch in self.watches.values():
            first = ask(self._engine, watch.rule.query, now)
            watch.last, watch.error = (first, None) if isinstance(first, Answer) else (None, first)
        self.schedule.restart(to_micros(now))

    def unregister(self, name: str) -> None:
        self.find(name).end_alerts(self._now(), "the rule was removed")
        del self.watches[name]
        self.on_change(name)
        feed = self._rule_feeds.pop(name)
        self.schedule.remove(feed.job)
        feed.tell(Problem(code="unknown_standing", message=f"the standing query `{name}` was removed"))

    def find(self, name: str) -> RunningRule:
        if name not in self.watches:
            hint = nearest(name, self.watches)
            message = f"there is no standing query `{name}`"
            raise SketchdError("unknown_standing", f"{message}; {hint}" if hint else message)
        return self.watches[name]

    def follow_rule(self, name: str, listener: Listener) -> Unsubscribe:
        """The listener hears the latest outcome at once, then that of each tick."""
        watch = self.find(name)
        listeners = self._rule_feeds[name].listeners
        listeners.add(listener)
        if latest := watch.error or watch.last:
            listener(latest)
        return lambda: listeners.discard(listener)

    def follow_query(self, q: str, every: str, listener: Listener) -> Unsubscribe:
        """Like `follow_rule`. Listeners to one query at one period share its ticks."""
        query, period = parse(q), parse_period(every)
        first = self._engine.query(query, now=self._now(), missing_ok=True)

        def run(_tick: int, now: int) -> None:
            feed.tell(ask(self._engine, query, to_seconds(now)))

        def unsubscribe() -> None:
            feed.listeners.discard(listener)
            if not feed.listeners:
                self.schedule.remove(self._query_feeds.pop((q, period)).job)

        if (q, period) not in self._query_feeds:
            self._query_feeds[q, period] = _Feed(self._start(q, [query], period, run))
        feed = self._query_feeds[q, period]
        feed.listeners.add(listener)
        listener(first)
        return unsubscribe

    def counts(self) -> RuleCounts:
        phases = [alert.state.phase for watch in self.watches.values() for alert in watch.active.values()]
        return RuleCounts(
            rules=len(self.watches),
            unhealthy=sum(watch.error is not None for watch in self.watches.values()),
            pending=phases.count("pending"),
            firing=phases.count("firing"),
        )

    def _remove_configured_except(self, rules: Sequence[CheckedRule]) -> None:
        names = {rule.name for rule in rules}
        for name, watch in list(self.watches.items()):
            if watch.source == "config" and name not in names:
                self.unregister(name)

    def _try(self, rule: CheckedRule) -> Answer:
        """Only the engine knows whether it can answer, given the streams' settings."""
        now = self._now()
        answers = [self._engine.query(query, now=now, missing_ok=True) for query in rule.queries]
        return answers[0]

    def _install(self, rule: CheckedRule, source: RuleSource, first: Answer | None) -> RunningRule:
        self.on_change(rule.name)
        watch = self.watches.get(rule.name)
        if watch is not None and watch.rule.given == rule.given:
            watch.source = source
            return watch
        if watch is not None and (watch.rule.given.q, watch.rule.given.labels) != (
            rule.given.q,
            rule.given.labels,
        ):
            watch.end_alerts(self._now(), "the rule was changed")
        if watch is None or watch.rule.given.q != rule.given.q:
            watch = RunningRule(rule, source, self._engine, self.log, lambda name: self.on_change(name))
            self.watches[rule.name] = watch
        watch.rule, watch.source, watch.last = rule, source, first

        def run(tick: int, now: int) -> None:
            feed.tell(watch.tick(tick, to_seconds(now)))

        feed = _Feed(self._start(rule.name, rule.queries, rule.every, run))
        feed.job.next_timer = watch.next_timer
        if replaced := self._rule_feeds.get(rule.name):
            self.schedule.remove(replaced.job)
            feed.listeners = replaced.listeners
        self._rule_feeds[rule.name] = feed
        return watch

    def _start(
        self, name: str, queries: Collection[Query], every: int, run: Callable[[int, int], None]
    ) -> Job:
        lane = None
        if any(query.is_condition for query in queries):
            lane = min((stream for query in queries for stream in query.streams), default="")
        reach = to_micros(max(query.reach for query in queries))
        job = Job(name=name, every=every, run=run, lane=lane, reach=reach)
        self.schedule.add(job, to_micros(self._now()))
        return job
