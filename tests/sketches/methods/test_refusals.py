"""What a named method cannot answer is refused by name, and what it misses is warned of."""

import math
import subprocess
import sys

import pytest

from sketchd import Engine
from sketchd.model.messages import SketchdError
from sketchd.sketches.methods import sketch_named
from sketchd.sketches.methods.base import MethodQuery, Operand

EVERY_SKETCH = ["bloom", "fm", "pams", "pfm", "two_level", "two_level_window", "worlds"]


@pytest.fixture(scope="module")
def engine():
    rules = [
        {"match": "plain"},
        {"match": "small", "also": EVERY_SKETCH, "fm_copies": 16},
        {"also": EVERY_SKETCH},
    ]
    engine = Engine(streams=rules, clock="event")
    for stream in ("plain", "small", "a", "shrinking"):
        engine.add(stream, ["x", "y"], t=1e9)
    engine.add("shrinking", ["y"], deltas=-1)
    engine.add("negative", ["y"], deltas=-1)
    for site in ("ams", "fra"):
        engine.add("m", ["x"], p=0.5, labels={"dc": site})
    return engine


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ("distinct(a | plain) using fm", '`plain` keeps no `fm`; give it the setting also = ["fm"]'),
        ("contains(plain, 1) using bloom", 'also = ["bloom"]'),
        ("variance(distinct(plain)) using pfm", 'also = ["pfm"]'),
        ('distinct(plain{dc="none"}) by (dc) using two_level', 'also = ["two_level"]'),
        ("count(a) using akmv", "`akmv` cannot answer `count`; it answers `distinct`, `jaccard`"),
        ("topk(3, a) using two_level", "cannot answer `topk`"),
        ("moment(4, m) using pams", "cannot answer `moment(4)`"),
        ("variance(moment(3, m)) using pams", "cannot answer `variance(moment(3))`"),
        ("central(3, distinct(m)) using worlds", "cannot answer `central(3, distinct)`"),
        ("distinct(a & a) using fm", "`fm` cannot answer `&`; it takes only `|`"),
        ("distinct(a having count > 1) using two_level_window", "cannot answer `having`"),
        ("selfjoin(m | a) using pams", "it takes only plain selectors"),
        ("selfjoin(m & a) using worlds", "in `distinct` only"),
        ("count(m - a) using worlds", "in `distinct` only"),
        ("distinct(m having count > 1) using worlds", "cannot answer `having`"),
        ("distinct(m & a & a & a & a & a & a) using worlds", "at most 6 selectors"),
        ("distinct(a[5m]) using two_level", "`two_level` covers the whole stream, and takes no window"),
        ("contains(a[last 2], 1) using bloom", "takes no window"),
        ("distinct(a[5m] offset 1m) using two_level_window", "only windows that end now"),
        ("distinct(a[day - 1]) using two_level_window", "only windows that end now"),
        ("distinct(m) using akmv", "`akmv` takes no probabilities, and `m` has some"),
        ("distinct(a | small) using fm", "the same `fm_copies`, but `a` has 256, `small` has 16"),
        ('contains(a{dc="ams"}, 1) using bloom', "no matcher and no `by`"),
        ("moment(3, m) using pams", "one series at a time"),
        ('variance(join(m, m{dc="ams"})) using pams', "sides that are the same, or that share no series"),
    ],
)
def test_refusals(engine, query, reason):
    with pytest.raises(SketchdError) as refusal:
        engine.query(query)
    assert refusal.value.code == "unsupported"
    assert reason in refusal.value.message


def test_an_unknown_name_lists_the_real_ones(engine):
    with pytest.raises(SketchdError) as refusal:
        engine.query("1 + distinct(a) using twolevel")
    assert (refusal.value.code, refusal.value.position) == ("bad_argument", 4)
    assert f"did you mean `two_level`? `using` takes akmv, {', '.join(EVERY_SKETCH)}" in refusal.value.message


def test_the_extremes_of_worlds_need_a_numeric_stream(engine):
    with pytest.raises(SketchdError, match="set `numeric = true` for `m`") as refusal:
        engine.query("max(m) using worlds")
    assert refusal.value.code == "not_numeric"


def test_akmv_windows_end_at_the_horizon(engine):
    with pytest.raises(SketchdError, match="raise its `horizon`"):
        engine.query("distinct(a[2h]) using akmv")


@pytest.mark.parametrize(
    ("question", "name"),
    [
        *(("distinct({})", name) for name in ("fm", "pfm", "two_level_window", "worlds")),
        ('contains({}, "y")', "bloom"),
        ("moment(3, {})", "pams"),
    ],
)
def test_an_insert_only_sketch_warns_after_a_deletion(engine, question, name):
    before, after = (engine.query(f"{question.format(stream)} using {name}") for stream in ("a", "shrinking"))
    (warning,) = set(after.warnings) - set(before.warnings)
    assert f"`{name}` takes insertions only" in warning


def test_two_level_warns_only_of_counts_below_zero(engine):
    assert engine.query("distinct(shrinking) using two_level").warnings == []
    assert "no count is negative" in engine.query("distinct(negative) using two_level").warnings[0]


@pytest.mark.parametrize("name", ["pfm", "worlds"])
def test_certain_data_has_no_variance(engine, name):
    answer = engine.query(f"variance(distinct(a)) using {name}")
    assert (answer.results[0].value, answer.results[0].exact) == (0, True)
    assert "`stdvar`" in answer.warnings[0]


@pytest.mark.parametrize("name", ["akmv", "fm", "pfm", "two_level", "two_level_window", "worlds"])
def test_a_stream_that_has_not_come_yet_is_empty_in_a_standing_query(engine, name):
    (nothing,) = engine.query(f"distinct(later) using {name}", missing_ok=True).results
    assert (nothing.value, nothing.exact) == (0, True)
    with_it = engine.query(f"distinct(a | later) using {name}", missing_ok=True)
    assert with_it.results == engine.query(f"distinct(a) using {name}").results


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"also": ["hll"]}, "cannot list `hll`; it takes bloom, fm,"),
        ({"also": ["akmv"]}, "every stream keeps it"),
        ({"also": "fm"}, "also"),
        ({"two_level_pairs": 33}, "two_level_pairs"),
        ({"fm_copies": 0}, "fm_copies"),
    ],
)
def test_bad_settings(settings, reason):
    with pytest.raises(SketchdError, match=reason):
        Engine().declare("a", settings)


@pytest.mark.parametrize(("name", "field"), [("two_level", "totals"), ("pfm", "cells")])
def test_a_sketch_that_is_full_at_every_level_has_no_upper_bound(name, field):
    kind = sketch_named(name)
    full = kind.empty([32] * len(kind.SIZES), 0)
    getattr(full, field)[:] = 1
    question = MethodQuery([Operand([full])], frozenset(), 0.95, None, None, None)
    low, value, high = kind.estimators()["distinct"](question)
    assert 1e9 < low <= value < high == math.inf


def test_a_sketch_cannot_be_added_under_data(engine):
    with pytest.raises(SketchdError, match="`also` of `plain` cannot change"):
        engine.declare("plain", {"also": ["fm"]})


def test_warming_up_compiles_the_listed_sketches_and_loads_no_other():
    script = """
import sys
from sketchd import Engine
engine = Engine(streams=[{"match": "a", "also": ["fm"]}])
engine.warm_up()
warmed = list(sys.modules["sketchd.sketches.methods.fm"]._add.signatures)
engine.add("a", ["key"])
engine.query("distinct(a) using fm")
assert warmed == sys.modules["sketchd.sketches.methods.fm"]._add.signatures != []
assert "sketchd.sketches.methods.pams" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=600)
