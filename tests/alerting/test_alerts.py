"""Rules against the real engine, on the event clock."""

import random

import pytest

from sketchd.model.messages import SketchdError
from tests.alerting.replays import START, Replay, keys

YEAR = 365 * 86_400


@pytest.fixture
def replay():
    return Replay()


def test_a_tick_runs_before_the_update_that_reaches_it(replay):
    replay.register("r", "count(a) >= 2")
    replay.at(0.5, ["a x"])
    replay.at(1, ["a x"])
    assert replay.rule("r").last.results[0].value == 1
    replay.at(2)
    assert replay.story() == [(2, "firing")]


def test_an_event_carries_the_figures_examples_labels_and_summary(replay):
    options = {"labels": {"team": "net", "dc": "?"}, "summary": "$value in $dc for $$5, $other"}
    replay.register("r", "distinct(a[10s]) by (dc) > 2", for_="3s", **options)
    replay.at(0, keys("a,dc=ams", range(3)) + keys("a,dc=fra", range(2)))
    replay.at(5)
    (alert,) = replay.rule("r").alerts
    assert (alert.state, alert.since, alert.value) == ("firing", START + 4, 3)
    replay.at(60)
    assert replay.story() == [(1, "pending"), (4, "firing"), (11, "resolved")]
    fired = replay.events()[1]
    assert (fired.seq, fired.labels) == (2, {"team": "net", "dc": "ams"})
    assert (fired.value, fired.low, fired.high, sorted(fired.examples)) == (3, 3, 3, ["k0", "k1", "k2"])
    assert fired.summary == "3 in ams for $5, $other"
    assert replay.rule("r").alerts == []


def test_each_key_is_an_alert_and_a_row_that_disappears_resolves(replay):
    replay.register("r", "topk(1, a) > 5")
    replay.at(0, ["a ann 6"])
    replay.at(1, ["a bob 9"])
    replay.at(2)
    seen = [(event.key, event.state, event.value) for event in replay.events()]
    assert seen == [("ann", "firing", 6), ("bob", "firing", 9), ("ann", "resolved", None)]


def test_clear_pairs_with_the_alert_of_its_labels(replay):
    replay.register("r", "count(a) by (dc) > 10", clear="count(a) by (dc) < 5")
    replay.at(0, ["a,dc=ams x 11", "a,dc=fra x 11"])
    replay.at(1, ["a,dc=ams x -3", "a,dc=fra x -8"])
    replay.at(9)
    assert [event.labels for event in replay.events() if event.state == "resolved"] == [{"dc": "fra"}]


def test_a_value_that_does_not_exist_changes_nothing(replay):
    replay.register("r", "count(errors[5s]) / count(requests[5s]) > 0.5")
    replay.at(0, ["errors x", "requests x"])
    replay.at(60, ["requests x"])
    replay.at(61)
    assert replay.story() == [(1, "firing"), (61, "resolved")]


def test_an_offset_window_keeps_quiet_until_there_is_a_past(replay):
    replay.register("r", "distinct(a[5s] - a[5s] offset 5s) > 0")
    for second in range(15):
        replay.at(second + 0.5, keys("a", [second]))
    assert replay.story() == [(11, "firing")]


def test_a_failing_query_marks_its_rule_and_resolves_nothing(replay):
    replay.register("r", "count(a[30m]) > 0")
    replay.at(0, ["a x"])
    replay.at(1)
    replay.engine.drop("a")
    replay.engine.declare("a", {"horizon": "1m"})
    replay.at(5)
    rule = replay.rule("r")
    assert (rule.error.code, len(rule.alerts), replay.rules.counts().unhealthy) == (
        "window_too_long",
        1,
        1,
    )
    assert "horizon" in rule.warnings[0]
    replay.engine.drop("a")
    replay.at(6)
    assert replay.rule("r").error is None
    assert replay.story() == [(1, "firing"), (6, "resolved")]


def test_a_missing_stream_is_empty_with_a_warning(replay):
    rule = replay.register("r", "count(nowhere)")
    assert rule.last.results[0].value == 0
    assert any("nowhere" in warning for warning in rule.warnings)


def test_an_invalid_rule_is_refused_and_the_old_one_stays(replay):
    replay.register("r", "count(a) > 1")
    with pytest.raises(SketchdError, match="horizon"):
        replay.register("r", "count(a) > 1", clear="count(a[2h]) < 1")
    assert replay.rule("r").clear is None


def test_only_a_new_query_or_removal_ends_the_alerts(replay):
    replay.register("r", "count(a) > 0")
    replay.at(0, ["a x 5"])
    replay.at(1)
    replay.register("r", "count(a) > 0", summary="new words")
    replay.at(2)
    replay.register("r", "count(a) > 1")
    replay.at(3)
    replay.rules.unregister("r")
    replay.at(9)
    assert replay.story() == [(1, "firing"), (2, "resolved"), (3, "firing"), (3, "resolved")]


def test_time_starts_with_the_first_update(replay):
    replay.register("silence", "count(a[10s]) < 1")
    replay.at(0, ["a x"])
    replay.at(30)
    assert replay.story() == [(11, "firing")]


def test_a_jump_of_years_runs_few_ticks_and_keeps_every_timer(replay):
    replay.register("busy", "count(a[1m]) > 0", keep_firing_for="1d")
    replay.register("silence", "count(a[1m]) < 1", for_="30d")
    replay.at(0, ["a x"])
    replay.at(10 * YEAR)
    assert replay.story("busy") == [(1, "firing"), (61 + 86_400, "resolved")]
    assert replay.story("silence") == [(61, "pending"), (61 + 30 * 86_400, "firing")]
    assert replay.daemon.schedule.counts().run < 200


def test_a_replay_gives_the_same_events_in_any_pieces():
    rng, time, lines = random.Random(5), float(START), []
    for number in range(30_000):
        time += rng.expovariate(400 if number // 5000 % 2 else 100) + (900 if number == 17_000 else 0)
        stamp = rng.choice([f" t={time:.3f}"] * 8 + [f" t={time - 3:.3f}", ""]) if number else f" t={time}"
        lines.append(f"{rng.choice('ab')},dc={rng.choice('xy')} k{rng.randrange(3000)}{stamp}\n")
    recording = "".join(lines).encode()

    def events(piece):
        replay = Replay()
        replay.engine.declare("a", {"k": 64})
        replay.register("many", "distinct(a[5s]) by (dc) > 300", for_="2s", keep_firing_for="3s")
        replay.register("both", "distinct(a[10s] & b[10s]) > 200", every="700ms")
        replay.register("join", "join(a[20s], b[20s]) > 2000", every="3s", confident=True)
        for start in range(0, len(recording), piece):
            replay.feed(recording[start : start + piece])
        return replay.events()

    whole = events(len(recording))
    assert {event.name for event in whole if event.state == "resolved"} == {"many", "both", "join"}
    assert events(997) == whole
    assert events(65_536) == whole
