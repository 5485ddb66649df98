"""A stream's recent points, and the rates in the status."""

import pytest

from sketchd.api.operations import streams
from sketchd.api.operations.requests import Since
from sketchd.db.rates import StreamRates
from tests.alerting.replays import START, Replay, keys
from tests.daemons import Daemon, wait_until


def points_of(replay, name, after=0):
    return streams.history(replay.services, Since(name, after)).points


def test_points_hold_the_rates_and_figures_of_the_minute_before_them():
    replay = Replay()
    replay.at(1, keys("a", range(50), "2"))
    replay.at(201, keys("a", range(100, 400), "2") + keys("a", range(100, 200), "-2"))
    replay.at(212)
    history = streams.history(replay.services, Since("a"))
    points = {point.time - START: point for point in history.points}
    assert list(points) == [60, 120, *range(125, 215, 5)]
    assert {time: (one.rate, one.deletion_rate) for time, one in points.items() if one.rate} == {
        60: (pytest.approx(50 / 60), 0),
        205: (80, 20),
    }
    assert [points[time].distinct.value for time in (60, 120, 200, 205)] == [50, 0, 0, 200]
    assert (points[205].selfjoin.value, points[205].variance) == (800, None)
    asked = replay.engine.query(history.queries["distinct"], at=START + 205)
    assert asked.results == [points[205].distinct]
    assert [point.time - START for point in points_of(replay, "a", START + 200)] == [205, 210]


def test_a_stream_without_a_horizon_has_only_the_present():
    replay = Replay()
    replay.engine.declare("whole/1", {"horizon": "0s"})
    replay.at(0, keys("whole/1", range(9)))
    replay.at(100)
    (point,) = points_of(replay, "whole/1")
    assert (point.time, point.distinct.value) == (START + 100, 9)


def test_on_the_event_clock_rates_go_by_the_wall_and_not_from_1970():
    replay = Replay()
    rates = StreamRates(replay.services.database, iter([50.0, 52.0, 54.0]).__next__)
    rates.sample()
    replay.at(0, keys("a", range(800)) + keys("b", range(10)))
    rates.sample()
    assert rates.latest == {"a": 400, "b": 5}
    replay.services.database.drop("a")
    replay.at(9000, keys("a", range(6)))
    rates.sample()
    assert rates.latest == {"a": 3, "b": 0}


def test_only_the_busiest_streams_have_a_rate():
    replay = Replay()
    rates = StreamRates(replay.services.database, iter([0.0, 1.0]).__next__)
    replay.at(0, keys("once", range(900)))
    rates.sample()
    replay.at(1, [f"s{number} k{key}" for number in range(1, 211) for key in range(number)])
    rates.sample()
    assert rates.latest == {f"s{number}": number for number in range(11, 211)}


def test_a_restart_keeps_the_points_and_restored_updates_are_no_rate(tmp_path):
    with Daemon("--clock", "event", "--data-dir", tmp_path) as daemon:
        daemon.send([f"a k{number} t={START + number // 400}" for number in range(400 * 20)])
        before = daemon.get("/v1/streams/a/history")["points"]
        daemon.stop()
        daemon.start()
        assert wait_until(lambda: daemon.status()["rate_by_stream"], "the first rates") == {"a": 0}
        assert daemon.get("/v1/streams/a/history")["points"] == before
    assert [point["rate"] for point in before] == [400] * 3


def test_answers_warn_for_a_while_after_updates_were_dropped():
    replay = Replay()
    replay.at(0, ["a x"])
    replay.daemon.pipeline.dropped("kernel", 3)
    assert any("dropped" in warning for warning in replay.engine.query("count(a)").warnings)
    assert replay.daemon.status().dropped_by_reason == {"kernel": 3}
    replay.at(61)
    assert replay.engine.query("count(a)").warnings == []
