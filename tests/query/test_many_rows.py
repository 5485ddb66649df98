"""`top`, `bottom`, `holding`, and a label that no series has."""

import pytest

from sketchd.model.messages import SketchdError
from sketchd.model.validation import near_names
from sketchd.query.execution.limits import QueryLimits
from sketchd.query.execution.runner import Queries
from tests.alerting.replays import Replay
from tests.engines import OpenEngine
from tests.query.checking import load


@pytest.fixture(scope="module")
def engine():
    engine = OpenEngine(clock="event")
    load(
        engine,
        [f"s,id={number:04},net=n{number % 2} k{number} {1 + number % 1000}" for number in range(9000)],
    )
    load(engine, ["other,id=0999 k 4", "other,id=new k"])
    return OpenEngine(engine.database, Queries(engine.database, QueryLimits(max_rows=20)))


def rows(engine, q, **options):
    return [(row.labels.get("id"), row.value) for row in engine.query(q, **options).results]


@pytest.mark.parametrize(
    ("q", "expected"),
    [
        ("top(3, count(s) by (id))", [("0999", 1000), ("1999", 1000), ("2999", 1000)]),
        ("bottom(2, count(s)) by (id)", [("0000", 1), ("1000", 1)]),
        ("top(2, distinct(s) by (id))", [("0000", 1), ("0001", 1)]),
        ("top(2, distinct(s) by (net, id))", [("0000", 1), ("0001", 1)]),
        ('top(3, count(s{id=~"000."}) by (id)) * -1', [("0009", -10), ("0008", -9), ("0007", -8)]),
        ("top(1, count(s) by (id)) / count(other) by (id)", [("0999", 250)]),
        ("top(5, count(s) by (id) / count(other) by (id))", [("0999", 250), ("new", 0)]),
        ("bottom(1, top(10, count(s) by (id)))", [("0998", 999)]),
        ("top(1, count(s) by (id) > 5)", [("0999", 1000)]),
        ('bottom(1, topk(3, s{id=~"00.."}))', [(None, 98)]),
        ("top(4, count(other))", [(None, 5)]),
    ],
)
def test_top_and_bottom_give_rows_in_order_and_max_rows_counts_only_those(engine, q, expected):
    assert rows(engine, q) == expected


@pytest.mark.parametrize(
    ("q", "code"),
    [
        ("top(21, count(s) by (id))", "query_too_large"),
        ("count(s) by (id) > 999", "query_too_large"),
        ("top(0, count(s))", "bad_argument"),
        ("top(count(s))", "syntax"),
        ("top(3, s)", "syntax"),
        ("top(1, count(s) > 1) + 1", "syntax"),
    ],
)
def test_refusals(engine, q, code):
    with pytest.raises(SketchdError) as refused:
        engine.query(q)
    assert refused.value.code == code


def test_holding_keeps_the_rows_that_hold(engine):
    assert rows(engine, "count(s) by (id) > 999", holding=True) == [(f"{n}999", 1000) for n in range(9)]
    with pytest.raises(SketchdError, match="max_rows"):
        engine.query("count(s) by (id) > 990", holding=True)
    with pytest.raises(SketchdError, match="needs a condition"):
        engine.query("count(s)", holding=True)


@pytest.mark.parametrize(
    ("q", "warnings"),
    [
        ("count(s) by (nte)", ["no series of `s` has the label `nte`; did you mean `net`?"]),
        ('count(s{host="a"})', ["no series of `s` has the label `host`; the labels are `id`, `net`"]),
        ("distinct(s | other) by (net)", []),
        ('count(s{net="absent"})', []),
    ],
)
def test_a_label_that_no_series_has_is_warned_of(engine, q, warnings):
    assert engine.query(q).warnings == warnings


def test_a_rule_with_too_many_rows_keeps_those_that_hold_and_still_heeds_clear(tmp_path):
    (config := tmp_path / "sketchd.toml").write_text("[limits]\nmax_rows = 20")
    replay = Replay(config)
    replay.at(0, [f"s,id={number} k" for number in range(100)] + ["s,id=7 k 9"])
    replay.register("wide", "count(s) by (id) > 5", clear="count(s) by (id) < 3", every="1s")
    replay.at(2, ["s,id=7 k -6"])
    replay.at(4)
    rule = replay.rule("wide")
    assert (rule.error, rule.last.results, [alert.value for alert in rule.alerts]) == (None, [], [4])
    replay.at(5, ["s,id=7 k -2"])
    replay.at(7)
    events = [(event.labels["id"], event.state, event.value, event.examples) for event in replay.events()]
    assert events == [("7", "firing", 10, ["k"]), ("7", "resolved", 2, [])]


@pytest.mark.parametrize("slip", ["servers.h1234.cpu.mm", "servers.h1234cpu.m", "ervers.h1234.cpu.m"])
def test_a_slip_among_very_many_names_gets_the_right_hint(slip):
    known = [f"servers.h{number}.cpu.m" for number in range(3000)]
    assert near_names(slip, known, 1) == ["servers.h1234.cpu.m"]
