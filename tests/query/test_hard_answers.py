"""What the hard cases of the accuracy study do not score: warnings, remedies, and their workloads' twins."""

import re

import numpy as np
import pytest

from sketchd.db.tuning import Tuning
from sketchd.model.messages import SketchdError
from tests.engines import OpenEngine

KEYS = np.arange(100_000)


def engine_with(seed=1, settings=None, tuning=None, **streams):
    engine = OpenEngine(seed=seed, streams=[settings or {}], clock="event", tuning=tuning)
    for name, columns in streams.items():
        engine.add(name, **({"t": 1000} | (columns if isinstance(columns, dict) else {"keys": columns})))
    return engine


def only(engine, query):
    (row,) = engine.query(query).results
    return row


GIANTS = {"keys": KEYS, "deltas": np.where(KEYS % 5000, 1, 10**6)}


@pytest.mark.parametrize("seed", range(3))
def test_heavy_keys_are_taken_to_be_like_the_sampled_ones(seed):
    engine = engine_with(seed, a=GIANTS, same=KEYS, other=KEYS + 10**6)
    everything = only(engine, "count(a)").value
    for query, truth in {"count(a - same)": 0, "count(a - other)": everything, "count(a & other)": 0}.items():
        row = only(engine, query)
        assert row.value == pytest.approx(truth, abs=0.01 * everything), query
        assert row.low <= truth <= row.high


@pytest.mark.parametrize("seed", range(3))
def test_heavy_keys_that_are_unlike_the_sampled_ones_stay_in_the_interval(seed):
    answer = engine_with(seed, a=GIANTS, b=KEYS[KEYS % 5000 > 0]).query("count(a - b)")
    assert answer.results[0].low <= 20 * 10**6 <= answer.results[0].high
    assert any(re.search(r"cannot tell how much `b` has of \d+ heavy keys", one) for one in answer.warnings)


def test_heavy_keys_that_are_neither_listed_nor_sampled_show_in_the_totals():
    """Allowed keys fill the list, and in half of all seeds none of the ten after them is sampled."""
    a = {"keys": KEYS, "deltas": np.select([KEYS < 1024, KEYS < 1034], [10**7, 10**6], 1)}
    for seed in range(8):
        answer = engine_with(seed, a=a, allowed=KEYS[:1024]).query("count(a - allowed)")
        assert answer.results[0].high >= 10**7 + 98_966
        assert answer.warnings


def test_a_small_set_that_is_listed_in_full_is_ranked_exactly():
    answer = engine_with(src=GIANTS, watch=[0, 5000]).query("topk(5, src & watch)")
    assert [(row.key, row.exact) for row in answer.results] == [("0", True), ("5000", True)]
    assert answer.warnings == []


@pytest.mark.parametrize(
    ("query", "overlap"),
    [
        ("distinct(a & b)", 4),
        ("distinct(a & b)", 600),
        ("distinct(a[1m] & b[1m])", 1000),
        ("jaccard(a, b)", 600),
        ("count(a & b)", 600),
    ],
)
def test_the_k_that_a_warning_names_will_do(query, overlap):
    streams = {"a": KEYS[:88_000], "b": KEYS[:88_000] + 88_000 - overlap}
    for seed in range(4):
        (warning,) = (
            one for one in engine_with(seed, {"k": 256}, **streams).query(query).warnings if "k = " in one
        )
        assert "sent again" in warning
        answer = engine_with(seed, {"k": int(re.search(r"k = (\d+)", warning)[1])}, **streams).query(query)
        (row,) = answer.results
        assert row.high - row.low <= 0.22 * row.value
        assert not any("few samples" in one for one in answer.warnings)


def test_the_k_of_the_orphan_recipe_finds_every_orphan():
    streams = {"orders": KEYS[:88_004], "customers": KEYS[:88_000]}
    assert "k = 131072 for" in engine_with(**streams).query("distinct(orders - customers)").warnings[0]
    row = only(engine_with(settings={"k": 131_072}, **streams), "distinct(orders - customers)")
    assert (row.value, row.exact) == (4, True)


@pytest.mark.parametrize(
    ("quotient", "share", "factor"),
    [
        ("distinct(a having count == 1) / distinct(a)", "jaccard(a having count == 1, a)", 1),
        ("100 * distinct(a - b) / distinct(a)", "jaccard(a - b, a)", 100),
        ("(distinct(a & b) / distinct(b | a))[1m] by (dc)", "jaccard(a[1m], b[1m])", 1),
    ],
)
def test_a_part_over_its_whole_has_the_interval_of_their_jaccard(quotient, share, factor):
    engine = engine_with(a=np.r_[KEYS, KEYS[::3]], b=KEYS[::2])
    found, wanted = only(engine, quotient), only(engine, share)
    assert (found.low, found.high) == pytest.approx((factor * wanted.low, factor * wanted.high))


def test_an_exact_percentage_is_worked_out_from_left_to_right():
    engine = engine_with(a=KEYS[:100], b=KEYS[:7])
    assert only(engine, "100 * distinct(a & b) / distinct(a)").value == 7


def test_looking_keys_up_through_many_operators_is_bounded():
    engine = engine_with(a=["x"], b=["y"])
    rows = engine.query(f"{'abs(' * 60}topk(1, a){')' * 60} - topk(1, b)").results
    assert {row.key: row.value for row in rows} == {"x": 1, "y": -1}
    with pytest.raises(SketchdError, match="over 200 operators"):
        engine.query(f"topk(1, a){' + 1' * 3000} + topk(1, b)")


def test_other_quotients_keep_the_interval_of_their_arithmetic():
    engine = engine_with(a=KEYS, b=KEYS[::2])
    for dividend, divisor in (("b", "a"), ("(a - b) | b", "a"), ("a[1m]", "a")):
        one, other = only(engine, f"distinct({dividend})"), only(engine, f"distinct({divisor})")
        found = only(engine, f"distinct({dividend}) / distinct({divisor})")
        assert (found.low, found.high) == pytest.approx((one.low / other.high, one.high / other.low))


def test_a_new_victim_can_fire():
    victims = np.r_[KEYS % 500, np.where(KEYS % 5, KEYS % 500, 777)]
    x = {"keys": np.r_[KEYS, KEYS], "groups": victims, "t": np.repeat([1000, 87_400], len(KEYS))}
    engine = engine_with(settings={"horizon": "25h"}, x=x)
    engine.advance(87_410)
    rows = engine.query("spreaders(2, x[5m]) > 5 * spreaders(2, x[5m] offset 1d) + 100").results
    assert {row.key: row.holds_surely for row in rows if row.holds is not False} == {"777": True}


def test_unlisted_keys_get_their_figures_through_arithmetic_and_labels():
    engine = engine_with(a={"keys": ["x", "y"], "deltas": [5, 2]}, c={"keys": ["z"], "deltas": [9]})
    engine.add("b", ["x", "y"], deltas=[1, 7], labels={"dc": "ams"}, t=1000)
    engine.add("b", ["w"], labels={"dc": "fra"}, t=1000)

    def rows(query):
        return {(*row.labels.values(), row.key): row.value for row in engine.query(query).results}

    assert rows("(topk(1, a) - topk(1, b)) * 2 + sample(1, c)") == {("x",): 8, ("y",): -10, ("z",): 9}
    assert rows("topk(1, b) by (dc) - topk(1, a)") == {
        ("ams", "y"): 5,
        ("ams", "x"): -4,
        ("fra", "w"): 1,
        ("fra", "x"): -5,
    }
    assert rows("topk(1, a) - topk(1, b) by (dc)") == {
        ("ams", "y"): -5,
        ("ams", "x"): 4,
        ("fra", "w"): -1,
        ("fra", "x"): 5,
    }
    assert rows("changes(1, a, b) + topk(1, a)") == {("y",): -3, ("x",): 9}
    assert rows("top(1, topk(2, a)) - topk(1, b)") == {("x",): 4}


@pytest.mark.parametrize("tuning", [None, Tuning(few_rows=0)], ids=["alone", "in a cohort"])
def test_a_cut_pane_is_prorated_by_its_own_timeline(tuning):
    """Ten keys have one update each second, and a thousand in the second before the window."""
    times = np.sort(np.r_[np.arange(600).repeat(10), np.full(10_000, 302)]) + 0.5
    x = {"keys": np.arange(len(times)) % 10, "t": times, "labels": {"dc": "ams"}}
    engine = engine_with(tuning=tuning, x=x)
    engine.fold_all()
    engine.advance(600)
    row = only(engine, "selfjoin(x[297s]) by (dc)")
    assert row.high > 10 * 1000**2
    assert row.value == pytest.approx(10 * 297**2, rel=0.02)
