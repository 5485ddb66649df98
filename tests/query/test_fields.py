"""Matchers and `by` on fields, where random streams seldom go."""

import numpy as np
import pytest

from sketchd.db.tuning import Tuning
from tests.engines import OpenEngine
from tests.query.checking import covers, load

START = 1_700_000_000


def engine_with(seed, k, fields=("f",), **settings):
    rule = {"k": k, "fields": list(fields)} | settings
    return OpenEngine(seed=seed, streams=[rule], clock="event", tuning=Tuning(tail_rows=(500, 500)))


def row_of(engine, query, **options):
    (row,) = engine.query(query, **options).results
    return row


def test_a_retraction_in_another_sample_than_its_tuple_leaves_nothing():
    engine, chances = engine_with(1, 4096), (0.1, 0.2, 0.3)
    engine.add("a", ["gone"] * 3, p=chances, t=START, fields={"f": "x"})
    engine.add("a", np.arange(600), t=START, fields={"f": "y"})
    assert load(engine, [f"a gone -1 p={p} t={START} f=x" for p in chances]) == []
    assert engine.query('topk(5, a{f="x"})').results == []
    assert row_of(engine, 'count(a{f="x"})').value == 0
    for function in ("distinct", "count"):
        assert [row.labels for row in engine.query(f"{function}(a) by (f)").results] == [{"f": "y"}]


@pytest.mark.parametrize(
    ("query", "p", "truth"),
    [
        ("distinct(a) by (f)", 1, 1),
        ("count(a) by (f)", 1, 1),
        ("distinct(a - b) by (f)", 1, 1),
        ("count(a - b) by (f)", 1, 1),
        ("distinct(a & a) by (f)", 1, 1),
        ("distinct(a) by (f)", 0.5, 0.5),
        ("count(a) by (f)", 0.5, 0.5),
    ],
)
def test_rows_that_are_there_only_by_the_luck_of_the_sample_hold_the_truth(query, p, truth):
    engine, keys = engine_with(1, 16), np.arange(20_000)
    engine.add("a", keys, p=p, t=START, fields={"f": keys})
    engine.declare("b", {})
    engine.add("b", ["other"], t=START)
    rows = engine.query(query).results
    assert len(rows) >= 10
    assert np.mean([covers(row, truth) for row in rows]) >= 0.93


def test_what_the_sample_by_weight_decides_of_a_capped_key_is_never_exact():
    claims = []
    for seed in range(40):
        engine, numbers = engine_with(seed, 64, "fn"), np.arange(2000)
        engine.add("a", ["one"] * 2000, t=START, fields={"f": numbers % 2, "n": numbers})
        claims.append(row_of(engine, 'distinct(a{f="0"} having count > 1000)', confidence=0.5))
    assert any(row.low == row.high for row in claims)
    assert not any(row.exact for row in claims)


def test_no_key_seems_to_have_more_left_under_a_filter_than_it_has_in_all():
    for seed in range(10):
        engine, numbers = engine_with(seed, 64, "fn"), np.arange(4000)
        updates = {"keys": numbers % 10, "t": START, "fields": {"f": "x", "n": numbers}}
        engine.add("a", **updates)
        engine.add("a", **updates, deltas=-1)
        engine.add("a", ["left"] * 500, t=START, fields={"f": "x"})
        rows = engine.query('topk(3, a{f="x"})').results
        assert [(row.key, row.value) for row in rows] == [("left", 500)]


def test_the_count_of_a_set_stays_below_that_of_its_filtered_operand():
    engine, random = engine_with(1, 64), np.random.default_rng(0)
    sizes = np.ceil(40 * (1 + random.pareto(1.2, 20_000))).astype(np.int64)
    engine.add("a", np.arange(20_000), deltas=sizes, t=START, fields={"f": np.arange(20_000) % 10})
    engine.add("b", np.arange(10_000), t=START)
    left = row_of(engine, 'count(a{f="0"} - b)')
    assert left.low <= sizes[10_000::10].sum() <= left.high <= row_of(engine, 'count(a{f="0"})').high


@pytest.mark.parametrize("horizon", ["1h", "20s"], ids=["from panes", "the whole less later panes"])
@pytest.mark.parametrize("plain", [0, 3000], ids=["always with fields", "first without"])
def test_a_sampled_stream_as_it_stood_at_a_moment(horizon, plain):
    random = np.random.default_rng(plain)
    keys, values = (3000 * random.random(9000) ** 2).astype(int), random.integers(3, size=9000).astype(str)
    sizes, times = random.integers(1, 50, 9000), START + np.arange(9000) / 100
    values[:plain], covered = "", []
    for seed in range(12):
        engine = engine_with(seed, 32, horizon=horizon)
        engine.add("a", keys, deltas=sizes, t=times, fields={"f": values})
        engine.advance(START + 90)
        for value in ("", "1"):
            counts = np.bincount(keys, sizes * (values == value) * (times < START + 80.5))
            selector, at = f'a{{f="{value}"}}', START + 80.5
            covered += [
                covers(row_of(engine, f"distinct({selector})", at=at), np.count_nonzero(counts)),
                covers(row_of(engine, f"count({selector})", at=at), counts.sum()),
                covers(row_of(engine, f"count({selector} & a)", at=at), counts.sum()),
                all(
                    covers(row, counts[int(row.key)])
                    for row in engine.query(f"topk(1, {selector})", at=at).results
                    if row.key
                ),
            ]
    assert np.mean(covered) >= 0.93
