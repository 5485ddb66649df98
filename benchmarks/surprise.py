"""What a rule with `surprise` costs beside its plain `distinct ... by`, over 2,000 prefixes.

A round is a whole minute of ticks, so it has the one tick that reads seven new windows from history. Updates
keep coming, and history is sealed and compacted each minute as in a daemon. Only the ticks are timed, by the
processor time of the whole process.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.harness import Report, check
from sketchd.alerting.events import EventLog
from sketchd.alerting.rules import check_rule
from sketchd.alerting.running_rule import RunningRule
from sketchd.alerting.silences import Silences
from sketchd.model.durations import to_micros
from sketchd.model.messages import Answer, Rule
from studies.prefixes import DAYS, RULE, WINDOW, Prefixes
from studies.surprise import PREFIXES
from tests.history.archives import DAY, HOUR, MINUTE, START, Archive

_RULES = {"plain": "distinct(src[5m]) by (net) > 20000", "surprise": RULE}
_PERIODS = (1, 10)
_MARGIN = 10 * MINUTE
"""Of traffic on both sides of the compared windows, since a reader pays for all that shares their files."""


def run(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder:
        engine, random = Archive(Path(folder)), np.random.default_rng(0)
        prefixes, minutes = Prefixes(engine, PREFIXES, random), 1 + report.rounds
        today = START + (DAYS - 1) * DAY + 12 * HOUR + WINDOW + _MARGIN

        def played(start: int, end: int, stride: float) -> Iterator[float]:
            """Yields the time after each stride."""
            for minute in range(start, end, MINUTE):
                rates = prefixes.rates(minute) * stride / WINDOW
                for since in np.arange(minute, minute + MINUTE, stride).tolist():
                    prefixes.send(random.poisson(rates), since, stride)
                    engine.advance(since + stride)  # It waits for the folds, which are no cost of a tick.
                    yield since + stride
                engine.settle()

        for days_ago in range(DAYS - 1, -1, -1):
            start, after = today - days_ago * DAY, len(_PERIODS) * minutes * MINUTE + _MARGIN
            list(played(start - WINDOW - _MARGIN, start + after * bool(days_ago), MINUTE))
        for phase, every in enumerate(_PERIODS):
            start = today + phase * minutes * MINUTE
            ticks = _ticks(engine, every, played(start, start + minutes * MINUTE, every / len(_RULES)))
            rounds = {name: np.reshape(seconds, (minutes, -1))[1:] for name, seconds in ticks.items()}
            for name, seconds in rounds.items():
                report.figure(f"{name}, every={every}s: a minute of ticks", list(seconds.sum(axis=1)), "s")
                report.figure(
                    f"{name}, every={every}s: the slowest tick", list(1000 * seconds.max(axis=1)), "ms"
                )
            plain, ours = (list(rounds[name].sum(axis=1)) for name in _RULES)
            report.ratio(
                f"surprise over plain, every={every}s", ours, plain, at_most=3 if every == 1 else None
            )


def _ticks(engine: Archive, every: int, times: Iterator[float]) -> dict[str, list[float]]:
    """The rules take turns, each at a time of its own, so that neither uses what the other has merged."""
    rules = [
        RunningRule(
            check_rule(name, Rule(q=q, every=f"{every}s"), ()),
            "api",
            engine.queries,
            EventLog(1000),
            Silences(float),
            lambda *_: None,
        )
        for name, q in _RULES.items()
    ]
    seconds: dict[str, list[float]] = {name: [] for name in _RULES}
    for turn, now in enumerate(times):
        rule, began = rules[turn % len(rules)], time.process_time()
        answer = rule.tick(to_micros(now), now)
        seconds[rule.rule.name].append(time.process_time() - began)
        check(isinstance(answer, Answer), f"a tick failed: {rule.error}")
        verdicts = [row.holds for row in answer.results]
        check(verdicts.count(False) > 0.95 * PREFIXES, f"`{rule.rule.name}` does not find the prefixes calm")
    return seconds
