"""Many series: their index, their limits, and what happens when some of them go."""

import gc
import random
import sys

import numpy as np
import pytest

from sketchd.db.labels import LabelIndex
from sketchd.db.tuning import Tuning
from sketchd.formats.lines import LineDecoder
from sketchd.formats.text.names import Names
from sketchd.query.execution.selection import matching
from sketchd.query.label_values import label_values
from sketchd.query.language.syntax import Matcher
from tests.alerting.replays import Replay
from tests.engines import OpenEngine


def sender(engine, **options):
    decoder = LineDecoder(engine.seed, **options)
    return lambda lines: engine.ingest(decoder.feed("".join(f"{line}\n" for line in lines).encode()).batch)


def drop(engine, stream, label, value):
    engine.database.drop_series(
        matching(engine.database.read().streams[stream].series, [Matcher(label, False, value)])
    )


def counts(engine, q):
    return {tuple(row.labels.values()): row.value for row in engine.query(q).results}


@pytest.mark.parametrize("seed", range(3))
def test_the_index_agrees_with_a_list(seed):
    rng, index, rows = random.Random(seed), LabelIndex(), []
    for _ in range(400):
        labels = tuple((name, str(rng.randrange(6))) for name in "abc" if rng.random() < 0.7)
        latest = [row for row, other in enumerate(rows) if other == labels]
        assert index.find(labels) == max(latest, default=None)
        index.add(labels)
        rows.append(labels)
        if rng.random() < 0.1 and "b" in index.labels:
            assert index.labels["b"].values[index.column("b")].tolist() == [
                dict(one).get("b", "") for one in rows
            ]
    some = np.array(rng.sample(range(400), 30))
    assert index.labels_of(some) == [index.labels_at(row) for row in some] == [rows[row] for row in some]
    pairs = {(name, value) for name, values in index.values_in(some).items() for value in values}
    assert pairs == {label for row in some for label in rows[row]}


@pytest.mark.parametrize("seed", range(3))
def test_updates_find_their_series_while_series_come_and_go(seed):
    rng, engine, expected = random.Random(seed), OpenEngine(clock="event"), {}
    send, earlier = sender(engine), []
    for _ in range(60):
        names = [(rng.choice("xyz"), str(rng.randrange(30))) for _ in range(40)]
        assert not send(f"s,dc={dc},id={number} k" for dc, number in names).counts
        for name in names:
            expected[name] = expected.get(name, 0) + 1
        earlier.append((engine.database.read().streams["s"].series, dict(expected)))
        place, value = rng.choice([(0, rng.choice("xyz")), (1, str(rng.randrange(30)))])
        drop(engine, "s", ("dc", "id")[place], value)
        expected = {name: count for name, count in expected.items() if name[place] != value}
        assert counts(engine, "count(s) by (dc, id)") == expected
    for series, then in earlier:
        assert {tuple(dict(one.labels).values()): len(one.tail().records) for one in series} == then


def test_one_stream_cannot_shut_the_others_out(monkeypatch):
    monkeypatch.setattr("sketchd.db.database.MAX_SERIES", 20)
    monkeypatch.setattr("sketchd.db.database.MAX_STREAM_SERIES", 15)
    engine = OpenEngine(clock="event", streams=[{"match": "small", "max_series": 2}])
    send = sender(engine)
    rejects = send(f"flood,request={number} k" for number in range(100))
    assert rejects.counts == {"series_limit": 85}
    assert "the `max_series` of `flood` is 15" in rejects.examples[0].reason
    assert "refused lately" in engine.query("count(flood)").warnings[0]
    assert send(f"small,n={number} k" for number in range(3)).counts == {"series_limit": 1}
    engine.declare("small", {"max_series": 10})
    rejects = send(f"small,n={number} k" for number in range(6))
    assert (rejects.counts, rejects.examples[0].reason[-18:]) == ({"series_limit": 1}, "`max_series` is 20")
    whole = OpenEngine(clock="event", max_series=20)
    assert not sender(whole)(f"flood,request={number} k" for number in range(20)).counts


def test_labels_count_refused_series_too():
    engine = OpenEngine(clock="event", streams=[{"max_series": 50}])

    def labels():
        return label_values(engine.database.read().streams["s"], engine.database.refused_labels("s")).labels

    sender(engine)(f"s,dc=d{number % 3},request={number} k" for number in range(300))
    assert [(one.name, one.values, one.exact) for one in labels()] == [
        ("request", 300, True),
        ("dc", 3, True),
    ]
    assert labels()[1].examples == ["d0", "d1", "d2"]
    sender(engine)(f"s,dc=d0,request={number} k" for number in range(20_000))
    request = labels()[0]
    assert not request.exact
    assert 18_000 < request.low <= 20_000 <= request.high < 22_000


def test_names_in_use_are_learnt_once_however_small_the_budget(monkeypatch):
    learnt, learn = [], Names.learn
    monkeypatch.setattr(Names, "learn", lambda *given: learnt.append(1) or learn(*given))
    send = sender(OpenEngine(clock="event"), name_bytes=10_000)
    for turn in range(3):
        learnt.clear()
        for start in range(0, 3000, 100):
            send(f"s,id={number} k" for number in range(start, start + 100))
        assert bool(learnt) == (turn == 0)


def test_a_union_past_the_most_exact_keys_is_an_estimate():
    engine = OpenEngine(
        clock="event", streams=[{"numeric": True}], tuning=Tuning(piece_rows=1000, exact_keys=5000)
    )
    sender(engine)(f"s,id={key % 500} {key}" for key in range(20_000))
    for q, truth in (("distinct(s)", 20_000), ("selfjoin(s[1m])", 20_000), ("quantile(0.5, s)", 9999)):
        (row,) = engine.query(q, confidence=0.999).results
        assert row.low <= truth <= row.high < 1.2 * truth
    assert not engine.query("distinct(s)").results[0].exact


def calls_in(job):
    count = 0

    def note(*_):
        nonlocal count
        count += 1

    sys.setprofile(note)
    try:
        job()
    finally:
        sys.setprofile(None)
    return count


@pytest.mark.parametrize("line", ["s,id={},dc=a 1", "s{} 1"], ids=["series", "streams"])
def test_nothing_that_runs_each_second_goes_through_every_series_in_python(line):
    def calls_with(series):
        replay = Replay()
        replay.engine.declare("s", {"expire_after": "1d", "numeric": True})
        for q in ('top(3, distinct(s[1m] - s{dc=~"b.*"}) by (id))', "quantile(0.5, s) by (id) > 5"):
            replay.register(q[:3], f"top(3, {q})", every="1s")
        replay.at(0, [line.format(number) for number in range(series)])

        def second(number):
            replay.at(number)
            replay.services.database.maintain()
            replay.services.rates.sample()
            replay.daemon.status()

        second(1)
        return calls_in(lambda: second(2))

    assert calls_with(12_000) - calls_with(6000) < 3000


def test_a_quiet_series_is_no_object_for_the_cycle_collector():
    send = sender(OpenEngine(clock="event"))
    send(["s,id=first k"])
    gc.collect()
    before = len(gc.get_objects())
    send(f"s,id={number},dc={number % 7} k" for number in range(5000))
    gc.collect()
    assert len(gc.get_objects()) - before < 100
