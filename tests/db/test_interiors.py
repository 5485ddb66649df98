"""Sums that outlive a query must give what merging afresh would."""

import gc
import weakref

import numpy as np

from sketchd.db.reader.cache import Interiors
from sketchd.model.durations import MINUTE
from sketchd.sketches import table
from tests.engines import OpenEngine

START = 1_700_000_000
QUERIES = ["distinct(s[40s])", "distinct(s[40s] offset 9s)", "count(s[40s])", "distinct(s[1m] - s[10s])"]


def add_a_second(engine, random, second, late=0):
    times = START + second - late + np.arange(3000) / 3000
    engine.add("s", random.integers(0, 10**6, 3000), deltas=random.choice([1, 1, -1], 3000), t=times)


def test_a_kept_sum_never_changes_an_answer():
    random, engine = np.random.default_rng(0), OpenEngine(streams=[{"k": 64}], clock="event")
    for second in range(100):
        add_a_second(engine, random, second, late=20 if second % 7 == 6 else 0)
        for now in START + second + np.array([1, 1.4, 6]):
            kept = [engine.query(query, now=now) for query in QUERIES]
            afresh = []
            for query in QUERIES:
                engine.database._caches.clear()
                afresh.append(engine.query(query, now=now))
            assert kept == afresh


def test_a_window_that_slides_merges_its_inner_panes_once(monkeypatch):
    random, engine = np.random.default_rng(0), OpenEngine(streams=[{"k": 64}], clock="event")
    for second in range(30):
        add_a_second(engine, random, second)
    merged, merge_sums = [], table.merge_sums
    monkeypatch.setattr(
        table, "merge_sums", lambda parts, *more: merged.append(len(parts)) or merge_sums(parts, *more)
    )

    for step in range(5):
        engine.query("distinct(s[5m])", now=START + 31 + step)

    assert len([parts for parts in merged if parts > 2]) == 1


def test_a_sum_that_nobody_asks_for_is_let_go():
    random, engine = np.random.default_rng(0), OpenEngine(clock="event")
    for second in range(30):
        add_a_second(engine, random, second)
    series, interiors = engine.database.read().streams["s"].series, Interiors()

    def memo_at(now):
        interiors.expire(now)
        return interiors.memo_for(series, MINUTE, series.folded[0].panes)

    first = memo_at(0)
    assert memo_at(MINUTE) is first
    assert memo_at(2 * MINUTE + 1) is not first


def test_a_kept_sum_does_not_keep_an_expired_series():
    random = np.random.default_rng(0)
    engine = OpenEngine(clock="event", streams=[{"horizon": "30s", "expire_after": "30s"}])
    for second in range(10):
        add_a_second(engine, random, second)
    engine.advance(START + 11)
    engine.query("distinct(s[20s])")
    pane = weakref.ref(engine.series("s").folded.panes[0])

    engine.advance(START + 45)
    gc.collect()

    assert pane() is None
