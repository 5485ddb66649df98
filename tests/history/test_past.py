"""What history answers, in the cases that users meet."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from sketchd.db.tuning import Tuning
from sketchd.model.messages import SketchdError
from tests.history.archives import DAY, HOUR, MINUTE, START, TINY, Archive


def spread(start, seconds, count):
    return start + np.arange(count) * seconds / count


def later(engine, seconds):
    engine.advance(engine.now + seconds)
    engine.settle()


def test_every_function_answers_about_a_busy_minute_of_last_week(tmp_path):
    engine, keys = Archive(tmp_path, streams=[{"numeric": True}]), np.arange(30_000)
    engine.add("a", keys, groups=np.where(keys % 2, "wide", keys.astype(str)), t=spread(START, 180, 30_000))
    engine.add("a", [7], deltas=5000, t=START + 70)
    engine.add("b", keys[15_000:], p=0.5, t=spread(START, 180, 15_000))
    later(engine, 7 * DAY)
    truths = {
        "distinct(a[3m])": 30_000,
        "distinct(a[3m] & b[3m])": 7500,
        "join(a[3m], b[3m])": 7500,
        "quantile(0.5, a[1m])": 24_999,
        "variance(count(b[3m]))": 3750,
        "selfjoin(a[3m])": 29_999 + 5001**2,
        "distinct(a)": 30_000,
    }
    for q, truth in truths.items():
        (row,) = engine.query(q, at=START + 180, confidence=0.9999).results
        assert row.low <= truth <= row.high, q
        assert row.high - row.low < truth / 2, q
    assert engine.row("topk(1, a[3m])", START + 180).key == "7"
    assert engine.row("spreaders(1, a[3m])", START + 180).key == "wide"
    assert engine.exactly("count(a[1m])", START + 120) == 15_000


@pytest.mark.parametrize("age", [2 * HOUR, 20 * DAY])
@pytest.mark.parametrize("open_keys", [3, 1024])
def test_what_was_open_is_exact_though_nearly_everything_closed_again(tmp_path, age, open_keys):
    engine, keys = Archive(tmp_path), np.arange(50_000)
    engine.add("open", keys, t=spread(START + HOUR - 10 * MINUTE, 100, len(keys)))
    engine.seal()
    closed = keys[open_keys:]
    engine.add("open", closed, deltas=-1, t=spread(START + HOUR - 5 * MINUTE, 100, len(closed)))
    engine.seal()
    engine.add("open", keys + 10**6, t=spread(START + 2 * HOUR, 100, len(keys)))
    later(engine, age)
    for at in [START + HOUR, START + 2 * HOUR] + [START + HOUR - 3 * MINUTE] * (age < DAY):
        assert engine.exactly("distinct(open)", at) == open_keys
    found = engine.query("sample(2000, open)", at=START + HOUR).results
    assert sorted(int(row.key) for row in found) == list(range(open_keys))


def test_long_keys_that_were_open_are_named_up_to_key_bytes(tmp_path):
    engine, keys = Archive(tmp_path), [f"{number:040}" for number in range(50_000)]
    engine.declare("open", {"key_bytes": 63})
    engine.add("open", keys, t=spread(START + HOUR - 10 * MINUTE, 100, len(keys)))
    engine.add("open", keys[100:], deltas=-1, t=spread(START + HOUR - 5 * MINUTE, 100, len(keys) - 100))
    engine.add("open", np.arange(50_000), t=spread(START + 2 * HOUR, 100, 50_000))
    later(engine, 2 * HOUR)
    assert sorted(row.key for row in engine.query("sample(200, open)", at=START + HOUR).results) == keys[:100]


@pytest.mark.parametrize("q", ["distinct(open)", "distinct(open) by (dc)"])
@pytest.mark.parametrize("overdrawn", [0, 3000])
def test_a_ragged_moment_warns_of_negative_counts_only_if_there_surely_are_some(tmp_path, q, overdrawn):
    engine, keys = Archive(tmp_path), np.arange(3000)
    engine.add("open", keys, t=spread(START, 120, len(keys)), labels={"dc": "a"})
    engine.add("open", keys, deltas=-1, t=spread(START + 5, 120, len(keys)), labels={"dc": "a"})
    engine.add("open", keys[:overdrawn] + 10**6, deltas=-1, t=START, labels={"dc": "a"})
    later(engine, 2 * HOUR)
    warnings = engine.query(q, at=START + 67).warnings
    assert any("negative count" in text for text in warnings) == bool(overdrawn)


def test_an_update_that_comes_after_a_checkpoint_counts_in_it_once(tmp_path):
    engine, keys = Archive(tmp_path, tuning=Tuning(tail_rows=(500, 500))), np.arange(3000)
    for minute in range(6):
        engine.add("open", keys, t=spread(START + minute * MINUTE, 20, len(keys)))
        engine.add("open", keys[minute + 1 :], deltas=-1, t=START + minute * MINUTE + 30)
        if minute == 3:
            engine.add("open", ["late"], t=START + 70)
            engine.seal()
    for _ in range(2):
        later(engine, 2 * HOUR)
        assert [engine.exactly("distinct(open)", START + minute * MINUTE) for minute in range(1, 7)] == [
            1,
            3,
            4,
            5,
            6,
            7,
        ]


def test_a_backfill_in_any_order_counts_once_however_it_is_sealed(tmp_path):
    engine, rng = (
        Archive(tmp_path, sizes=TINY._replace(file=5000), streams=[{"history_k": 64}]),
        np.random.default_rng(1),
    )
    engine.add("log", ["now"], t=START + 12 * DAY)
    times = START + rng.integers(0, 12, 30_000) * DAY + rng.integers(0, 300, 30_000)
    for piece, settle in zip(np.split(times, 6), [engine.seal, engine.settle] * 3, strict=True):
        engine.add("log", piece % 1000, t=piece)
        found = engine.over("count(log[1d])", START + DAY, START + 12 * DAY, DAY).results[0]
        settle()
        assert engine.over("count(log[1d])", START + DAY, START + 12 * DAY, DAY).results == [found]
    assert found.value == np.bincount((times - START) // DAY).tolist()
    assert all(found.exact)


def test_a_window_reaches_past_the_horizon_up_to_the_latest_update(tmp_path):
    engine = Archive(tmp_path)
    for hour in range(30):
        engine.add("s", np.arange(700) + 700 * hour, t=START + hour * HOUR)
        engine.seal() if hour % 7 == 0 else None
    assert engine.exactly("distinct(s[1d])") == 25 * 700
    assert engine.exactly("distinct(s[day] - s[day - 1])") == 6 * 700


@pytest.mark.parametrize("zone", ["Asia/Kathmandu", "Australia/Lord_Howe", "America/Santiago"])
def test_coarse_steps_respect_midnight(tmp_path, zone):
    engine = Archive(tmp_path, timezone=zone, streams=[{"history_k": 16}])
    midnights = [datetime(2026, 4, day, tzinfo=ZoneInfo(zone)).timestamp() for day in (4, 5, 6, 7)]
    times = np.arange(midnights[0], midnights[-1], 20)
    engine.add("s", times.astype(int), t=times)
    later(engine, 20 * DAY)
    assert all(file.coarse for file in engine.history.index.files)
    assert [engine.exactly(f"count(s[2026-04-0{day}])") for day in (4, 5, 6)] == (
        np.diff(midnights) / 20
    ).tolist()


def test_a_ragged_window_is_not_exact_and_a_narrow_one_says_so(tmp_path):
    engine = Archive(tmp_path)
    engine.add("s", np.arange(72_000), t=spread(START, 7200, 72_000))
    later(engine, 20 * DAY)
    answer = engine.query("count(s[5m])", at=START + 1000.5)
    assert (answer.results[0].exact, answer.results[0].low <= 3000 <= answer.results[0].high) == (False, True)
    assert "narrower than the steps of its history" in answer.warnings[0]


def test_a_series_that_expires_keeps_its_history_and_leaves_the_whole(tmp_path):
    engine = Archive(tmp_path, streams=[{"expire_after": "2h"}])
    engine.add("s", ["a", "b"], labels={"host": "gone"}, t=START)
    for _ in range(3):
        later(engine, 2 * HOUR)
    assert not engine.streams()
    assert engine.query("distinct(s[1m]) by (host)", at=START + 60).results[0].labels == {"host": "gone"}
    assert (engine.exactly("distinct(s)", START + HOUR), engine.exactly("distinct(s[1d])")) == (2, 2)
    with pytest.raises(SketchdError, match="there is no stream"):
        engine.query("distinct(s[1m])")
    engine.add("s", ["c"], labels={"host": "new"}, t=START + 7 * HOUR)
    later(engine, HOUR)
    assert engine.exactly("distinct(s)", START + 8 * HOUR) == 1
    rows = engine.over("count(s[1h]) by (host)", START + HOUR, START + 8 * HOUR, 7 * HOUR).results
    assert [row.value for row in rows] == [[2, None], [None, 1]]


@pytest.mark.parametrize("sealed", [False, True])
def test_dropping_takes_the_past_and_a_new_stream_of_that_name_starts_empty(tmp_path, sealed):
    engine = Archive(tmp_path)
    for stream in ("doomed", "other"):
        engine.add(stream, [f"{stream}-key"], t=START)
    engine.seal() if sealed else None
    engine.drop("doomed")
    engine.add("doomed", ["new"], t=START + 1)
    for _ in range(2):
        engine.advance(START + DAY)
        assert [
            row.key for row in engine.query("sample(9, (doomed | other)[2d])").results if "-" in row.key
        ] == ["other-key"]
        assert engine.exactly("count(doomed[2d])") == 1
        engine.settle()
    engine.compact()
    assert not engine.history.index.erasures
    assert sum(file.entries for file in engine.history.index.files) == 2


def test_a_time_outside_history_names_what_is_kept(tmp_path):
    engine = Archive(tmp_path, streams=[{"history": "10d"}])
    engine.add("s", np.arange(30), t=START + np.arange(30) * DAY)
    engine.settle()
    assert engine.history.index.files[0].first >= START + 19 * DAY
    for q, at, cause in [
        ("count(s[1d])", START + DAY, "keeps 10d, by its `history`, which is back to 2023-12-04"),
        ("count(s[11d])", None, "keeps only 10d; raise its `history`"),
        ("count(s[1d])", START + 30 * DAY, "in the future"),
        ("count(s[last 5])", START + 28 * DAY, "has no past"),
        ("distinct(s) using fm", START + 28 * DAY, "keeps no past"),
    ]:
        with pytest.raises(SketchdError, match=cause):
            engine.query(q, at=at)
    answer = engine.query("count(s[5d])", at=START + 21 * DAY)
    assert not answer.results[0].exact
    assert "may lack updates before 2023-12-04" in answer.warnings[0]
    assert engine.over("count(s[1d])", START, START + 40 * DAY, 10 * DAY).results[0].value == [
        None,
        None,
        1,
        None,
        None,
    ]


def test_history_that_is_turned_on_starts_from_the_panes_and_one_that_is_raised_knows_its_start(tmp_path):
    engine = Archive(tmp_path, streams=[{"history": "0s"}])
    engine.add("s", np.arange(72_000), t=spread(START, 2 * HOUR, 72_000))
    engine.settle()
    assert not engine.history.index.files
    engine.declare("s", {"history": "2d"})
    later(engine, DAY)
    assert engine.exactly("count(s[1h])", START + 2 * HOUR) == 36_000
    assert "it kept no history then" in engine.query("count(s[2h])", at=START + 2 * HOUR).warnings[0]
    later(engine, 2 * DAY)
    engine.declare("s", {"history": "30d"})
    answer = engine.query("count(s[1h])", at=START + 2 * HOUR)
    assert (answer.results[0].exact, "was shorter then" in answer.warnings[0]) == (False, True)


def test_a_stream_with_no_horizon_has_history_only_if_it_asks(tmp_path):
    engine = Archive(
        tmp_path, streams=[{"match": "asks", "horizon": "0s", "history": "1d"}, {"horizon": "0s"}]
    )
    for stream in ("asks", "plain"):
        engine.add(stream, np.arange(9000), t=spread(START, 180, 9000))
    later(engine, HOUR)
    assert engine.exactly("count(asks[1m])", START + 120) == 3000
    assert {file.streams for file in engine.history.index.files} == {("asks", "asks")}


def test_any_key_and_label_comes_back(tmp_path):
    engine, keys = Archive(tmp_path), ["é" * 100, "x" * 300, "x" * 301, '"\\']
    engine.add("s/é", keys, groups=["g" * 400] * 4, labels={'a\n"': "\\é"}, t=START)
    later(engine, DAY)
    rows = engine.query('sample(9, "s/é"[2d]) by ("a\\n\\"")').results
    assert sorted(row.key for row in rows) == sorted(key[:256] for key in keys)
    assert rows[0].labels == {'a\n"': "\\é"}
    assert engine.exactly(f'contains("s/é"[2d], "{"x" * 301}")') == 1


def test_one_change_of_settings_for_many_streams_is_one_entry_of_the_index(tmp_path):
    engine, names = Archive(tmp_path), [f"s{number}" for number in range(50)]
    for name in [*names, "s2x"]:
        engine.add(name, ["k"], t=START)
    later(engine, 5 * DAY)
    for history in ("1d", "9d"):
        for name in names:
            engine.declare(name, {"history": history})
    assert (len(engine.history.index.erasures), len(engine.history.index.holes)) == (1, 1)
    for _ in range(2):
        assert (engine.row("count(s2[6d])").value, engine.row("count(s2[6d])").exact) == (0, False)
        assert engine.exactly("count(s2x[6d])") == 1
        engine.settle()
