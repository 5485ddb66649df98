"""What a rule would do now, and what it would have done."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from sketchd import Client
from sketchd.model.messages import Answer, Backtest, Event, Outline, Row, Rule, SketchdError
from sketchd_dashboard import panels, queries, sources, timeline
from sketchd_dashboard.drafts import AS_WRITTEN, UNUSUAL, Condition, Options
from sketchd_dashboard.feed import ONCE, Lane
from sketchd_dashboard.figures import counted
from sketchd_dashboard.markup import Html, code, join, note, notice, tag
from sketchd_dashboard.panels import card, heading
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.time_card import Plot, time_card
from sketchd_dashboard.timeline import Period
from sketchd_dashboard.timespan import DAY, HOUR, MINUTE

_TESTED_SECONDS = 7 * DAY
_TICKS_AT_ONCE = 240
_RETEST_SECONDS = 600
_NAME = "this rule"


def preview(screen: Screen, condition: Condition, options: Options) -> Html:
    head, value = heading("Preview"), condition.value.strip()
    if screen.feed.stale:
        return card(head, note("The daemon does not answer, so there is no preview."))
    if not value:
        return card(head, note("Write a query to see its value now."))
    query, error = screen.fetch(("form", condition), lambda _: condition.query(screen.feed.client), ONCE)
    if error or not query or not (outline := screen.outline(query)):
        return card(head, panels.problem(error, value) if error else note("No answer yet."))
    present = replace(
        screen, span=replace(screen.span, start=screen.now - HOUR, end=screen.now, at=None, paused=False)
    )
    now = sources.ask(present, query, missing_ok=True)
    if now.error:
        return card(head, panels.problem(now.error, query))
    reading = sources.follow(screen, value, missing_ok=True)
    firing, events, outcome = _last_week(screen, outline, options) if outline.condition else ([], [], Html())
    is_unusual = condition.comparison == UNUSUAL
    if not is_unusual:  # So that the line reaches the spikes that fell between its points.
        reading = replace(
            reading,
            history=sorted([*reading.history, *_points(reading, events, value)], key=lambda one: one.time),
        )
    usual = () if condition.comparison == AS_WRITTEN else sources.usual(screen, value)
    return time_card(
        screen,
        join([head, _verdict(now, outline, options), outcome]),
        [Plot(outline.subject.stream if outline.subject else "", reading, value, usual=usual)],
        thresholds={} if is_unusual or outline.threshold is None else {"threshold": outline.threshold},
        firing=firing,
        footer=join([tag("span.query", code(query)), panels.warnings_of(now)]),
        opens=None,
    )


def _verdict(now: sources.Reading, outline: Outline, options: Options) -> Html:
    if not outline.condition:
        return notice("info", "With no threshold this is recorded and charted, but never fires.")
    if not now.answer:
        return note("No answer yet.")
    outcomes: list[object] = [
        row.holds_surely if options.confident else row.holds for row in now.answer.results
    ]
    if holding := outcomes.count(True):
        which = f" It holds for {holding:,} of {counted(len(outcomes), 'row')}." * (len(outcomes) > 1)
        return notice("warning", tag("b", "It would fire now."), which)
    if outcomes and all(row.value is None for row in now.answer.results):
        return notice("info", tag("b", "It cannot tell yet,"), " so it would not fire now.")
    return notice("info", tag("b", "It would not fire now."))


def _last_week(screen: Screen, outline: Outline, options: Options) -> tuple[list[Period], list[Event], Html]:
    """A backtest with a tick for each window, in pieces so that the latest show first."""
    window = outline.subject and outline.subject.window
    step = min(max(int(queries.seconds(window or "5m")) // MINUTE, 1) * MINUTE, HOUR)
    span, length = screen.span, step * _TICKS_AT_ONCE
    try:
        rule = options.rule(outline.query)
        hold = queries.seconds(rule.for_)
    except (SketchdError, ValueError) as error:
        return [], [], note(f"It cannot be tried on the past: {error}")
    # A `for` under one tick would take two, and miss what the rule would catch.
    asked: dict[str, Any] = {
        "for_": rule.for_ if hold >= step else "0s",
        "keep_firing_for": rule.keep_firing_for,
    }
    asked |= {"clear": rule.clear, "confident": rule.confident}
    start, periods, events, warnings = max(span.start, span.end - _TESTED_SECONDS), [], [], []
    tested_from, lacking = span.end, len(screen.awaited)
    for first in range(int(span.end // length) * length, int(start) - length, -length):
        last = min(first + length, int(span.end // step) * step)
        times = max(max(first, int(start // step) * step) - math.ceil(hold / step) * step, 0), last, step
        found, refusal = screen.fetch(
            ("backtest", rule.q, *asked.values(), first, step),
            partial(_backtest, screen.feed.client, rule, times, asked),
            _RETEST_SECONDS,
            lane=Lane.BACKTEST,
            rank=span.end - first,
            version=last,
        )
        if refusal:
            return [], [], note(f"It cannot be tried on the past: {refusal.message}")
        if found:
            fired = [one for one in found.events if one.state == "firing" and one.time >= start]
            periods += timeline.periods(found.events, open_until=last)
            events += fired
            warnings += [text for text in found.warnings if "skipped" in text or "in between" in text]
            tested_from = max(first, start) if len(screen.awaited) == lacking else tested_from
    firing = [
        one._replace(rule=_NAME)
        for one in timeline.joined(periods)
        if one.state == "firing" and one.end >= start
    ]
    times_fired = {0: "not have fired", 1: "have fired once"}.get(
        len(firing), f"have fired {len(firing):,} times"
    )
    more = " Still looking further back…" * (len(screen.awaited) > lacking)
    words = (
        f"Since {screen.clock(tested_from)} it would {times_fired}, tried each {queries.spelled(step)}.{more}"
    )
    return firing, events, join([tag("p.backtest", words), panels.warnings(warnings)])


def _backtest(
    client: Client, rule: Rule, times: tuple[int, int, int], options: dict[str, Any], _: object
) -> Backtest:
    return client.backtest(rule.q, *times, **options)


def _points(reading: sources.Reading, events: list[Event], query: str) -> list[Answer]:
    """Only for one line, since an event says nothing of the other rows."""
    if any(len(answer.results) > 1 for answer in reading.history):
        return []
    rows = {
        one.time: Row(
            labels=one.labels,
            key=one.key,
            value=one.value,
            low=one.low,
            high=one.high,
            stderr=None,
            exact=False,
        )
        for one in events[:_TICKS_AT_ONCE]
    }
    return [
        Answer(query=query, time=time, confidence=0.95, warnings=[], results=[row])
        for time, row in rows.items()
    ]
