"""Where a chart's points come from, and what they cost the daemon."""

import threading
import time
from datetime import UTC
from functools import partial
from itertools import pairwise
from types import SimpleNamespace

import pytest

from sketchd import Client
from sketchd.model.messages import Answer, Row
from sketchd_dashboard import queries, sources
from sketchd_dashboard.feed import ONCE, Feed, Lane
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.timeline import spans
from sketchd_dashboard.timespan import DAY, HOUR, Timespan
from tests.daemons import Daemon, wait_until


def answer(at, *values):
    rows = [Row(labels={}, value=each, low=each, high=each, stderr=0, exact=True) for each in values]
    return Answer(query="q", time=at, confidence=0.95, warnings=[], results=rows)


def values(answers):
    return [each.results[0].value if each.results else None for each in answers]


def screen_of(client, feed=None, **params):
    """By default, as a dashboard that has just started has it."""
    (feed := feed or Feed(client)).survey()
    return Screen(feed, feed.overview, UTC, Timespan.of({"span": "5m"} | params, feed.overview.status))


def follow(screen, query):
    return screen.complete(lambda screen: sources.follow(screen, query), 30)


def test_spans_of_a_rules_rows_are_joined():
    changes = [(1, "a", "pending"), (3, "a", "firing"), (4, "b", "firing"), (6, "a", "resolved")]
    changes += [(8, "b", "resolved"), (20, "a", "firing")]
    events = [
        SimpleNamespace(name="r", key=None, labels={"x": x}, state=state, time=at) for at, x, state in changes
    ]
    rule = SimpleNamespace(name="r", alerts=[SimpleNamespace(state="firing", since=20)])
    assert spans(events, [rule], now=25) == [
        ("r", "firing", 3, 8),
        ("r", "firing", 20, 25),
        ("r", "pending", 1, 3),
    ]


@pytest.fixture
def screen(daemon):
    with Client(daemon.url) as client:
        client.send("dh", "a")
        yield screen_of(client)
        client.drop("dh")


def test_a_span_that_ends_today_says_so():
    midnight = time.time() // DAY * DAY
    words = Screen(None, None, UTC, Timespan(midnight - HOUR, midnight + HOUR, midnight + HOUR)).stretch()
    assert words.endswith(" 23:00:00 to today at 01:00:00")


def test_tabs_share_an_answer(screen):
    first, second = (screen.complete(lambda one: sources.ask(one, "count(dh)", ONCE), 30) for _ in range(2))
    assert first.answer is second.answer is not None


def test_a_refused_query_carries_its_error(screen):
    reading = follow(screen, "count(dh")
    assert (reading.answer, reading.error.code, reading.error.position) == (None, "syntax", 8)


def test_a_chart_opens_filled_and_is_the_same_after_restarts():
    minute = time.time() // 60 * 60 - 1800
    query = "distinct(night[1m]) by (dc)"

    def chart(screen):
        reading = follow(screen, query)
        history = reading.history
        assert history[0].time <= screen.now - 3500
        assert all(0 < later.time - earlier.time <= 60 for earlier, later in pairwise(history))
        assert not reading.warnings
        return [
            (each.time, row.labels, row.low, row.high)
            for each in history
            for row in each.results
            if row.value
        ]

    with Daemon(persist=True) as daemon, Client(daemon.url) as client:
        client.send("night", ["a", "b", "c"], labels={"dc": "ams"}, t=minute - 30)
        screen = screen_of(client, span="1h")
        before = chart(screen)
        assert (minute, {"dc": "ams"}, 3, 3) in before
        assert chart(screen_of(client, span="1h")) == before
        daemon.stop()
        daemon.start()
        assert chart(screen_of(client, screen.feed, span="1h")) == before


def test_a_past_keeps_the_largest_rows_and_their_outcomes(screen):
    keys = [f"k{count}" for count in range(1, 21) for _ in range(count)]
    screen.feed.client.send("dh", keys, t=screen.now - 30)
    history = follow(screen, "topk(20, dh[5m]) > 15").history
    rows = next(each.results for each in history if screen.now - 20 <= each.time)
    assert [(row.key, row.holds) for row in rows] == [(f"k{n}", n > 15) for n in range(20, 4, -1)]


def test_a_query_with_no_past_says_so_but_a_rule_has_its_ticks(screen):
    client, query = screen.feed.client, "distinct(dh_rows[last 10])"
    client.declare("dh_rows", last=100)
    client.send("dh_rows", "a")
    client.register("dh", query)
    try:
        wait_until(lambda: len(client.history("dh")) > 2, "some ticks")
        screen = screen_of(client)
        reading = follow(screen, query)
        assert values(one for one in reading.history if one.results) == [1]
        assert "no past" in reading.warnings[0]
        assert len(screen.complete(lambda one: sources.rule(one, one.overview.rules["dh"]), 30).history) > 2
    finally:
        client.unregister("dh")
        client.drop("dh_rows")


def test_the_live_end_is_short_and_only_its_latest_has_every_row():
    trail = None
    for half_seconds in range(800):
        trail = sources._longer(trail, answer(half_seconds / 2, *range(100)))
    assert [int(one.time) for one in trail] == list(range(100, 400))
    assert (len(trail[0].results), len(trail[-1].results)) == (16, 100)


def test_slow_questions_go_by_rank_hold_no_quick_one_up_and_are_forgotten(screen):
    release, started = threading.Event(), []

    def slow(rank, _):
        started.append(rank)
        return release.wait(30)

    def draw(screen, ranks=(9, 8, 3, 1, 2)):
        return [
            screen.fetch(rank, partial(slow, rank), ONCE, lane=Lane.SLOW, rank=rank).value for rank in ranks
        ]

    draw(screen, (9, 8))
    wait_until(lambda: len(started) == 2)
    assert draw(screen) == [None] * 5
    assert screen.complete(lambda one: sources.ask(one, "count(dh)"), 30).answer
    release.set()
    assert screen.complete(draw, 30) == [True] * 5
    assert (len(started), started[2] in (1, 2)) == (5, True)
    screen.feed.forget(time.monotonic() + 60)
    assert (screen.complete(draw, 30), len(started)) == ([True] * 5, 10)


def test_backtests_hold_no_chart_up(screen):
    release = threading.Event()
    for piece in range(5):
        screen.fetch(piece, lambda _: release.wait(60), ONCE, lane=Lane.BACKTEST)
    chart = screen.complete(lambda one: one.fetch("chart", lambda _: "drawn", ONCE, lane=Lane.SLOW), 30)
    release.set()
    assert chart.value == "drawn"


def span_of(zone="UTC", **params):
    status = SimpleNamespace(time=1000 * DAY + 4321.5, timezone=zone)
    return Timespan.of({name.removesuffix("_"): str(value) for name, value in params.items()}, status)


@pytest.mark.parametrize("zone", ["UTC", "Asia/Kolkata"])
@pytest.mark.parametrize("length", ["5m", "15m", "1h", "6h", "1d", "7d", "30d", "90d", "999w"])
def test_points_lie_on_the_edges_of_steps_and_their_windows_leave_nothing_out(length, zone):
    span = span_of(zone, span=length)
    times = [time for first, last, step in span.pieces() for time in range(first, last + 1, step)]
    shown = sorted({time for time in times if time >= span.start})
    covered = queries.seconds(span.widened("1m"))
    assert 15 <= len(shown) <= 121
    assert all(later - earlier <= covered for earlier, later in pairwise([span.start, *shown, span.now]))
    assert shown[-1] <= span.now
    if span.seconds > 8 * DAY:
        assert {(time + span.utc_offset) % HOUR for time in shown} == {0}


def test_a_view_holds_its_moment():
    at = 980 * DAY + 90
    old, paused = span_of(at=at, span="15m"), span_of(at=1000 * DAY, paused=1)
    assert (old.start < at < old.end, old.moment, old.window_of_moment("5m")) == (True, at, "1h")
    assert (paused.end, paused.moment, paused.is_live) == (1000 * DAY, 1000 * DAY, False)


@pytest.mark.parametrize(
    "params", [{"at": "nan"}, {"at": 1e10}, {"span": "0s"}, {"from_": 9, "to": 2}, {"to": "x"}]
)
def test_nonsense_in_a_url_is_left_out(params):
    assert span_of(**params) == span_of()
