"""What the dashboard remembers, and how much."""

import time
from types import SimpleNamespace

import pytest

from sketchd import Client
from sketchd.model.messages import Answer, Row
from sketchd_dashboard import sources
from sketchd_dashboard.feed import ONCE, Feed
from sketchd_dashboard.timeline import spans
from sketchd_dashboard.trace import MAX_ROWS, Trace
from tests.daemons import wait_until


def row(value, high=None):
    return Row(labels={}, value=value, low=value, high=high or value, stderr=0, exact=high is None)


def answer(at, *values):
    return Answer(query="q", time=at, confidence=0.95, warnings=[], results=[row(value) for value in values])


def values(answers):
    return [each.results[0].value if each.results else None for each in answers]


def test_a_trace_is_bounded_and_keeps_a_brief_spike():
    trace = Trace()
    trace.extend(answer(half / 2, 99 if half == 16_007 else 1) for half in range(20_000))
    kept = trace.answers()
    assert len(kept) < 500
    assert kept[-1].time - kept[0].time == pytest.approx(3600, abs=10)
    assert [each.time for each in kept if each.results[0].value == 99] == [8003.5]


def test_a_trace_keeps_the_largest_rows():
    trace = Trace()
    trace.add(answer(1, None, *range(100)))
    assert [each.value for each in trace.answers()[0].results] == list(range(99, 99 - MAX_ROWS, -1))


def test_an_outage_is_one_break_however_old():
    trace = Trace()
    trace.add(answer(1, 5))
    trace.interrupt()
    trace.interrupt()
    trace.extend([answer(3, 6), answer(1000, 7)])
    assert values(trace.answers()) == [5, None, 6, 7]


def test_a_trace_starts_again_when_time_goes_back():
    trace = Trace()
    trace.extend([answer(1000, 1), answer(2000, 2), answer(10, 3)])
    assert values(trace.answers()) == [3]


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
def feed(daemon):
    with Client(daemon.url) as client:
        client.send("dh", "a")
        surveyed = Feed(client)
        surveyed.survey()
        yield surveyed
        client.drop("dh")


def test_tabs_share_an_answer(feed):
    assert feed.ask("count(dh)", max_age=ONCE).answer is feed.ask("count(dh)", max_age=ONCE).answer


def test_a_chart_fills_while_nobody_looks_and_is_forgotten_in_the_end(feed):
    counts = iter(range(1, 100))

    def ask():
        count = next(counts)
        return answer(count, count)

    now = time.monotonic()
    feed.track("chart", ask)
    for later in (2, 10, 12, 20):
        feed.record(now + later)
    assert values(feed.track("chart", ask).history) == [1, 2, 3]
    feed.record(now + 1000)
    assert values(feed.track("chart", ask).history) == [4]


def test_a_refused_query_carries_its_error(feed):
    reading = feed.follow("count(dh")
    assert (reading.answer, reading.error.code, reading.error.position) == (None, "syntax", 8)


def test_charts_open_with_what_the_daemon_recorded(feed):
    client = feed.client
    client.register("dh", "count(dh) > 5")
    wait_until(lambda: client.stream_history("dh").points and len(client.history("dh")) > 2, "a history")
    feed.survey()
    first = client.stream_history("dh").points[0].time
    assert sources.follow(feed, feed.overview, "distinct(dh[1m])").history[0].time == pytest.approx(
        first, abs=1
    )
    assert len(sources.follow(feed, feed.overview, "distinct(dh[5m])").history) == 1
    assert len(sources.rule(feed, feed.overview.rules["dh"]).history) > 1
    compared = sources.follow(feed, feed.overview, "count(dh)").history
    assert len(compared) > 1
    assert compared[0].results == compared[-1].results
    client.unregister("dh")
