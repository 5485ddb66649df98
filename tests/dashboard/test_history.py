"""Where a chart's points come from, and what they cost the daemon."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC
from itertools import pairwise
from types import SimpleNamespace

import pytest

from sketchd import Client
from sketchd.model.messages import Answer, Row, SketchdError
from sketchd_dashboard import sources
from sketchd_dashboard.feed import ONCE, Feed
from sketchd_dashboard.past import Past
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.timeline import spans
from tests.daemons import Daemon, wait_until


def answer(at, *values):
    rows = [Row(labels={}, value=each, low=each, high=each, stderr=0, exact=True) for each in values]
    return Answer(query="q", time=at, confidence=0.95, warnings=[], results=rows)


def values(answers):
    return [each.results[0].value if each.results else None for each in answers]


def screen_of(client):
    """As a dashboard that has just started has it."""
    feed = Feed(client)
    feed.survey()
    return Screen(feed, feed.overview, UTC)


def soon():
    return time.monotonic() + 30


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


@pytest.fixture
def feed(screen):
    return screen.feed


@pytest.fixture
def eager(monkeypatch):
    """Every look asks again."""
    monkeypatch.setattr("sketchd_dashboard.feed._FRESH_SECONDS", 0)
    monkeypatch.setattr("sketchd_dashboard.feed._ASK_SHARE", float("inf"))


def test_tabs_share_an_answer(feed):
    assert feed.ask("count(dh)", max_age=ONCE).answer is feed.ask("count(dh)", max_age=ONCE).answer


def test_a_refused_query_carries_its_error(screen):
    reading = sources.follow(screen, "count(dh", 300)
    assert (reading.answer, reading.error.code, reading.error.position) == (None, "syntax", 8)


def test_a_chart_opens_filled_and_is_the_same_after_restarts():
    minute = time.time() // 60 * 60 - 1800
    query = "distinct(night[1m]) by (dc)"

    def chart(screen):
        reading = sources.follow(screen, query, 3600)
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
        screen = screen_of(client)
        before = chart(screen)
        assert (minute, {"dc": "ams"}, 3, 3) in before
        assert chart(screen_of(client)) == before
        daemon.stop()
        daemon.start()
        screen.feed.survey()
        assert chart(Screen(screen.feed, screen.feed.overview, UTC)) == before


def test_a_past_keeps_the_largest_rows_and_their_outcomes(screen):
    keys = [f"k{count}" for count in range(1, 21) for _ in range(count)]
    screen.feed.client.send("dh", keys, t=screen.now - 30)
    history = sources.follow(screen, "topk(20, dh[5m]) > 15", 300).history
    rows = next(each.results for each in history if screen.now - 20 <= each.time)
    assert [(row.key, row.holds) for row in rows] == [(f"k{n}", n > 15) for n in range(20, 12, -1)]


def test_a_query_with_no_past_says_so_but_a_rule_has_its_ticks(screen):
    client, query = screen.feed.client, "distinct(dh_rows[last 10])"
    client.declare("dh_rows", last=100)
    client.send("dh_rows", "a")
    client.register("dh", query)
    try:
        wait_until(lambda: len(client.history("dh")) > 2, "some ticks")
        screen = screen_of(client)
        reading = sources.follow(screen, query, 300)
        assert values(reading.history) == [1]
        assert "no past" in reading.warnings[0]
        assert len(sources.rule(screen, screen.overview.rules["dh"], 300).history) > 2
    finally:
        client.unregister("dh")
        client.drop("dh_rows")


def test_rates_open_with_their_past(screen):
    client = screen.feed.client
    client.send_lines([f"dh a {delta} t={screen.now - 20}" for delta in [1] * 15 + [-1] * 5])
    screen = screen_of(client)
    wait_until(lambda: screen.feed.survey() or screen.feed.overview.rates, "a rate")
    updates, deletions = sources.stream_rates(screen, "dh")
    assert (max(values(updates.history)), max(values(deletions.history))) == (4, 1)


def test_the_live_end_follows_the_past_and_breaks_at_a_refusal(feed, eager):
    latest = iter([answer(21, 3), answer(21.5, 4), None, None, answer(24, 5)])
    recalls = []

    def ask():
        if found := next(latest):
            return found
        raise SketchdError("busy", "not now")

    def recall(now):
        recalls.append(now)
        return Past([answer(10, 1), answer(20, 2)])

    readings = [feed.track("chart", ask, recall, soon()) for _ in range(5)]
    assert values(readings[-1].history) == [1, 2, 4, None, 5]
    assert recalls == [21]


def test_the_live_end_is_short_and_forgotten_when_nobody_looks(feed, eager):
    seconds = iter(range(2000))

    def history():
        return feed.track("chart", lambda: answer(next(seconds), *range(100))).history

    kept = [history() for _ in range(400)][-1]
    assert (len(kept), len(kept[0].results)) == (300, 8)
    feed.forget(time.monotonic() + 60)
    assert len(history()) == 1


def test_pasts_are_read_one_at_a_time_and_hold_no_page_up(feed):
    release, reading, together = threading.Event(), [], []

    def recall(_):
        reading.append(1)
        together.append(len(reading))
        release.wait(30)
        reading.pop()
        return Past([answer(10, 1)])

    def page(deadline):
        return [values(feed.track(n, lambda: answer(20, 2), recall, deadline).history) for n in range(20)]

    with ThreadPoolExecutor() as tabs:
        assert list(tabs.map(page, [0] * 3)) == [[[2]] * 20] * 3
    release.set()
    assert page(soon()) == [[1, 2]] * 20
    assert together == [1] * 20
