"""`differing`, `changes` and `except all` between streams that are far larger than their sketches."""

import random
import uuid
from collections import Counter

import numpy as np
import pytest

from sketchd.db.tuning import Tuning
from sketchd.model.messages import SketchdError
from tests.engines import OpenEngine


def only(engine, query):
    (row,) = engine.query(query).results
    return row


def listed(engine, query):
    return {row.key: row.value for row in engine.query(query).results}


def near_copies(seed, settings=({},), tuning=None):
    """Each side has its own order, series and passing keys. Returns how their counts differ."""
    rng, engine = random.Random(seed), OpenEngine(seed=seed, streams=list(settings), tuning=tuning)
    shared, change = [(f"k{key}", rng.choice([1, 1, 5])) for key in range(20_000)], Counter()
    for name, sign in (("a", 1), ("b", -1)):
        own = [(f"k{rng.randrange(30_000)}", rng.choice([1, 2, 10**6])) for _ in range(rng.randrange(1, 120))]
        passing = [(f"{name}{key}", delta) for key in range(rng.choice([0, 9000])) for delta in (3, -3)]
        updates, series = shared + own + passing, rng.choice([1, 3])
        rng.shuffle(updates)
        for number in range(series):
            keys, deltas = zip(*updates[number::series], strict=True)
            engine.add(name, keys, deltas=deltas, labels={"part": str(number)})
        for key, delta in own:
            change[key] += sign * delta
    return engine, {key: delta for key, delta in change.items() if delta}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("settings", "tuning"),
    [([{"k": 256}], None), ([{"match": "a", "k": 256}], None), ([{"k": 256}], Tuning(piece_rows=256))],
    ids=["alike", "of different k", "in pieces"],
)
def test_near_copies_give_their_difference_exactly(seed, settings, tuning):
    engine, change = near_copies(seed, settings, tuning)
    surplus = {key: delta for key, delta in change.items() if delta > 0}
    figures = {
        "differing(a, b)": len(change),
        "distinct(a except all b)": len(surplus),
        "count(a except all b)": sum(surplus.values()),
        "distinct((a except all b) | (b except all a))": len(change),
    }
    for query, truth in figures.items():
        assert (only(engine, query).value, only(engine, query).exact) == (truth, True), query
    rows = engine.query("changes(1000, a, b)").results
    assert {row.key: row.value for row in rows} == change
    assert all(row.exact for row in rows)
    assert [abs(row.value) for row in rows] == sorted(map(abs, change.values()), reverse=True)
    assert listed(engine, "changes(1000, b, a)") == {key: -delta for key, delta in change.items()}
    assert (
        listed(engine, "topk(1000, a except all b)")
        == listed(engine, "sample(1000, a except all b)")
        == surplus
    )
    assert engine.examples("differing(a, b) > 0")
    assert set(engine.examples("differing(a, b) > 0")) <= change.keys()


def test_equal_streams_differ_in_exactly_nothing():
    engine = OpenEngine(seed=1)
    engine.add("a", np.arange(100_000))
    engine.add("b", np.arange(100_000)[::-1])
    assert (only(engine, "differing(a, b)").value, only(engine, "differing(a, b)").exact) == (0, True)
    answer = engine.query("changes(10, a, b)")
    assert (answer.results, answer.warnings) == ([], [])


def test_rows_of_a_by_have_their_own_differences():
    engine = OpenEngine(seed=1, streams=[{"k": 256}])
    for table, lost in (("orders", 3), ("users", 0)):
        engine.add("a", np.arange(30_000), labels={"table": table})
        engine.add("b", np.arange(lost, 30_000), labels={"table": table})
    rows = engine.query("differing(a, b) by (table)").results
    assert [(row.value, row.exact) for row in rows] == [(3, True), (0, True)]


def test_a_negative_count_that_shows_keeps_except_all_from_being_exact():
    engine = OpenEngine(seed=1)
    engine.add("a", np.arange(100_000))
    engine.add("b", np.arange(100_000))
    engine.add("b", np.arange(-2000, 0), deltas=-1)
    assert (only(engine, "differing(a, b)").value, only(engine, "differing(a, b)").exact) == (2000, True)
    row = only(engine, "distinct(a except all b)")
    assert (row.value, row.exact) == (0, False)


def test_without_levels_the_difference_is_an_estimate_with_the_heavy_changers():
    engine = OpenEngine(seed=1, streams=[{"deletion_proof": "off"}])
    engine.add("a", np.arange(100_000))
    engine.add("b", np.arange(5000, 100_000))
    engine.add("b", ["surge"], deltas=5000)
    row = only(engine, "differing(a, b)")
    assert row.low < 5001 < row.high
    answer = engine.query("changes(2, a, b)")
    assert answer.results[0].key == "surge"
    assert answer.results[0].low <= -5000 <= answer.results[0].high < -4900
    assert any("may miss keys" in warning for warning in answer.warnings)
    assert any('deletion_proof = "stream"' in warning for warning in answer.warnings)
    assert only(engine, "differing(a, a)").exact


@pytest.mark.parametrize("seed", range(3))
def test_past_k_differences_only_keys_that_differ_are_listed(seed):
    """The shared counts are large and uneven, and one change is far larger than the others."""
    counts = np.ceil(np.random.default_rng(1).lognormal(3, 2, 300_000))
    change = (np.arange(len(counts)) % 10 == 0) * 1.0
    change[counts.argmax()] = -5000
    engine = OpenEngine(seed=seed)
    engine.add("a", np.arange(len(counts)), deltas=counts + change)
    engine.add("b", np.arange(len(counts)), deltas=counts)
    first, *others = engine.query("changes(100, a, b)").results
    assert (first.key, first.value) == (str(counts.argmax()), pytest.approx(-5000, abs=20))
    assert first.low <= -5000 <= first.high < first.low + 500
    assert [(row.value, change[int(row.key)]) for row in others] == [(1, 1)] * 99
    assert engine.query("count(a except all b)").warnings


def test_except_all_says_what_it_assumes_of_deletions():
    engine = OpenEngine(seed=1)
    engine.add("a", np.arange(100_000))
    engine.add("b", np.arange(100_000))
    engine.add("b", [7], deltas=-1)
    assert only(engine, "distinct(a except all b)").exact
    assert "no count in `b` to be negative" in engine.query("distinct(a except all b)").warnings[0]
    assert engine.query("differing(a, b)").warnings == []


@pytest.mark.parametrize("key_bytes", [15, 63])
def test_long_keys_are_named_or_a_warning_names_the_setting(key_bytes):
    bits = random.Random(1).getrandbits
    keys = [str(uuid.UUID(int=bits(128))) for _ in range(100_000)]
    engine = OpenEngine(seed=1, streams=[{"key_bytes": key_bytes}])
    engine.add("a", keys[5:])
    engine.add("b", keys[:5] + keys[10:])
    engine.fold_all()
    answer = engine.query("changes(20, a, b)")
    assert sorted(row.value for row in answer.results) == [-1] * 5 + [1] * 5
    assert ({row.key for row in answer.results} == set(keys[:10])) == (key_bytes == 63)
    assert any("`key_bytes`, 15" in warning for warning in answer.warnings) == (key_bytes == 15)


def test_uncertain_data_has_expected_changes_and_no_count_of_them():
    engine = OpenEngine(seed=1)
    engine.add("a", ["x", "y"], p=0.25)
    engine.add("b", ["x"])
    assert listed(engine, "changes(5, a, b)") == {"x": -0.75, "y": 0.25}
    with pytest.raises(SketchdError, match="`differing` over uncertain data"):
        engine.query("differing(a, b)")
