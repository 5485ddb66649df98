"""What a rule would have done in the past. It is a running rule, with a log that nobody follows."""

from sketchd.alerting.events import EventLog
from sketchd.alerting.rules import check_rule
from sketchd.alerting.running_rule import RunningRule
from sketchd.alerting.silences import Silences
from sketchd.model.durations import format_duration, to_micros, to_seconds
from sketchd.model.messages import Backtest, Rule, SketchdError
from sketchd.model.times import format_time
from sketchd.query.execution.ranges import Warnings, step_advice
from sketchd.query.execution.runner import Queries
from sketchd.work.pacing import paced, seconds_worked

NAME = "backtest"

_SKIPPED = {
    "out_of_range": "are in the future, before what is kept, or lost from history",
    "too_narrow": "have only wider steps than a window",
}
_QUERY_TIMES = 6
"""How many times `max_query_time` one may take."""
_MOST_EVENTS = 100_000


def backtest(queries: Queries, rule: Rule, times: range) -> Backtest:
    """Each of the `times` is a tick, whatever the rule's `every` is."""
    checked, log = check_rule(NAME, rule, rule.notify), EventLog(_MOST_EVENTS)
    if not checked.query.is_condition:
        raise SketchdError(
            "bad_rule", "`q` is not a condition, so it never fires; add a comparison, like `> 100`"
        )
    running = RunningRule(checked, "api", queries.replaying(), log, Silences(float), lambda *_: None)
    skipped: dict[str, list[int]] = {}
    warnings = Warnings()
    for done, time in enumerate(paced(times)):
        running.tick(time, to_seconds(time))
        if running.error and running.error.code not in _SKIPPED:
            raise SketchdError(running.error.code, running.error.message, running.error.position)
        if running.error:
            skipped.setdefault(running.error.code, []).append(time)
        elif running.last:
            warnings.add(running.last.warnings)
        if log.forgotten:
            raise SketchdError(
                "query_too_large", f"the rule has over {_MOST_EVENTS:,} events; test a shorter span"
            )
        if seconds_worked() > _QUERY_TIMES * queries.limits.max_seconds:
            cause = f"the backtest took more than {_QUERY_TIMES} times the limit `max_query_time`"
            raise SketchdError("query_too_large", f"{cause}; {step_advice(times, done // 2)}")
    notes = [
        f"{len(some):,} of the times were skipped, from {format_time(some[0])} to {format_time(some[-1])}, "
        f"since they {_SKIPPED[code]}"
        for code, some in skipped.items()
    ]
    if 0 < (window := to_micros(checked.query.shortest_window or 0)) < times.step:
        notes.append(
            f"the step is {format_duration(times.step)} and a window only {format_duration(window)}, "
            "so the rule did not see what happened in between"
        )
    return Backtest(events=log.after(0), warnings=[*notes, *warnings.texts])
