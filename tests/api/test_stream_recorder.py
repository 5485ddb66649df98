import pytest

from sketchd.api.stream_recorder import StreamRecorder
from tests.alerting.replays import START, Replay, keys


def record(replay):
    for stream in replay.services.recorder.choose():
        replay.services.recorder.record(stream)


def test_points_hold_the_rates_and_figures_of_the_last_minute():
    replay = Replay()
    replay.engine.declare("whole/1", {"horizon": "0s"})
    replay.at(0, keys("a", range(50)) + keys("whole/1", range(9)))
    record(replay)
    replay.at(100, keys("a", range(100, 400), "2") + keys("a", range(100, 200), "-2"))
    record(replay)
    record(replay)
    history = replay.services.recorder.history("a", after=START)
    (point,) = history.points
    assert (point.time, point.rate, point.deletion_rate) == (START + 100, 4, 1)
    assert (point.distinct.value, point.selfjoin.value, point.variance) == (200, 800, None)
    assert replay.engine.query(history.queries["distinct"]).results == [point.distinct]
    assert replay.services.recorder.history("whole/1", after=START).points[0].distinct.value == 9


def test_only_the_busiest_streams_are_recorded():
    replay = Replay()
    recorder = StreamRecorder(replay.services.database, replay.services.queries, replay.daemon.now, busiest=2)
    replay.services = replay.services._replace(recorder=recorder)
    replay.at(0, keys("a", range(5)) + keys("b", range(9)) + keys("c", range(1)))
    record(replay)
    replay.at(10, keys("c", range(30)) + keys("b", range(10)))
    record(replay)
    assert replay.services.recorder.rates() == pytest.approx({"c": 3, "b": 1})
    assert replay.services.recorder.history("a", after=0).points == []


def test_answers_warn_for_a_while_after_updates_were_dropped():
    replay = Replay()
    replay.at(0, ["a x"])
    replay.daemon.pipeline.dropped("kernel", 3)
    assert any("dropped" in warning for warning in replay.engine.query("count(a)").warnings)
    assert replay.daemon.status().dropped_by_reason == {"kernel": 3}
    replay.at(61)
    assert replay.engine.query("count(a)").warnings == []
