import pytest

from sketchd.api import stream_recorder
from tests.alerting.replays import START, Replay, keys


def record(replay):
    for stream in replay.service.recorder.choose():
        replay.service.recorder.record(stream)


def test_points_hold_the_rates_and_figures_of_the_last_minute():
    replay = Replay()
    replay.engine.declare("whole/1", {"horizon": "0s"})
    replay.at(0, keys("a", range(50)) + keys("whole/1", range(9)))
    record(replay)
    replay.at(100, keys("a", range(100, 400), "2") + keys("a", range(100, 200), "-2"))
    record(replay)
    record(replay)
    history = replay.service.recorder.history("a", after=START)
    (point,) = history.points
    assert (point.time, point.rate, point.deletion_rate) == (START + 100, 4, 1)
    assert (point.distinct.value, point.selfjoin.value, point.variance) == (200, 800, None)
    assert replay.engine.query(history.queries["distinct"]).results == [point.distinct]
    assert replay.service.recorder.history("whole/1", after=START).points[0].distinct.value == 9


def test_only_the_busiest_streams_are_recorded(monkeypatch):
    monkeypatch.setattr(stream_recorder, "BUSIEST", 2)
    replay = Replay()
    replay.at(0, keys("a", range(5)) + keys("b", range(9)) + keys("c", range(1)))
    record(replay)
    replay.at(10, keys("c", range(30)) + keys("b", range(10)))
    record(replay)
    assert replay.service.recorder.rates() == pytest.approx({"c": 3, "b": 1})
    assert replay.service.recorder.history("a", after=0).points == []


def test_answers_warn_for_a_while_after_updates_were_dropped():
    replay = Replay()
    replay.at(0, ["a x"])
    replay.service.pipeline.dropped("kernel", 3)
    assert any("dropped" in warning for warning in replay.engine.query("count(a)").warnings)
    assert replay.service.status().dropped_by_reason == {"kernel": 3}
    replay.at(61)
    assert replay.engine.query("count(a)").warnings == []
