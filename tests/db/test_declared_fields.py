"""Which fields a stream takes, and what becomes of them when its settings change."""

import numpy as np
import pytest

from sketchd.model.messages import SketchdError
from tests.cluster.members import Member
from tests.engines import OpenEngine
from tests.history.archives import DAY, HOUR, START, Archive
from tests.query.checking import load


def fields_of(engine, name="web"):
    return list(engine.database.settings_of(name).fields)


def test_an_undeclared_field_rejects_its_line_alone_and_makes_no_series():
    engine = OpenEngine(clock="event", streams=[{"match": "web", "fields": ["path"]}])
    lines = ["other k x=1", "web,dc=a k paht=/", "web k path=/ path=/", "web k path=/", "web k2"]
    assert load(engine, lines) == ["bad_field"] * 3
    assert [(one.name, one.series, one.updates) for one in engine.streams()] == [("web", 1, 2)]
    assert load(engine, ["web,dc=a k path=/", "other k"]) == []
    (error,) = engine.add("web", "k", fields={"paht": "/"}).errors
    assert "does not declare the field `paht`; did you mean `path`?" in error.reason


@pytest.mark.parametrize(
    ("names", "words"),
    [
        (["t"], "cannot be called `t`"),
        (["a b"], "cannot be called 'a b'"),
        (["a" * 33], "1 to 32 bytes"),
        ([""], "1 to 32 bytes"),
        (["a", "a"], "`a` is listed twice"),
        ([f"f{number}" for number in range(17)], "at most 16 fields, and `f16`"),
    ],
)
def test_bad_names_are_refused(names, words):
    with pytest.raises(SketchdError, match=words):
        OpenEngine().declare("web", {"fields": names})


def test_fields_only_grow_and_a_window_from_before_one_warns():
    engine = OpenEngine(clock="event")
    engine.add("web", range(10), t=START, fields={"path": "/"})
    engine.advance(START + 60)
    engine.database.change("web", {"fields": ["status"]})
    engine.declare("web", {"k": 8192})
    assert fields_of(engine) == ["path", "status"]
    assert not engine.add("web", range(4), t=START + 100, fields={"status": 401}).rejected
    for q, value, is_whole in (
        ('count(web{status="401"}[30s])', 4, True),
        ('count(web{status="401"}[100s])', 4, False),
        ('count(web{status=""})', 10, False),
        ('count(web{path="/"})', 10, True),
    ):
        answer = engine.query(q)
        assert (answer.results[0].value, answer.results[0].exact) == (value, is_whole), q
        assert any("gained the field `status`" in one for one in answer.warnings) != is_whole, q
    with pytest.raises(SketchdError, match="at most 16 fields"):
        engine.database.change("web", {"fields": [f"f{number}" for number in range(15)]})


def test_a_stream_that_has_expired_keeps_its_fields_with_its_history(tmp_path):
    engine = Archive(tmp_path, streams=[{"expire_after": "1h"}])
    engine.add("web", range(10), t=START, fields={"path": "/"})
    for later in (1, 2, 3):
        engine.advance(START + later * 2 * HOUR)
    engine.settle()
    assert engine.streams() == []
    assert engine.exactly('distinct(web{path="/"}[1m])', START + 60) == 10
    assert not engine.add("web", range(3), t=START + DAY / 2).rejected
    assert engine.exactly('distinct(web{path="/"}[1d])') == 10


async def test_sites_need_not_agree_on_their_fields():
    hub, sites = Member(), {"ams": ["path", "status"], "fra": ["status", "country"]}
    for number, (name, fields) in enumerate(sites.items()):
        site = Member(site=name)
        site.add("web", 10_000 * number + np.arange(6000), fields=dict.fromkeys(fields, "x"))
        await hub.import_(await site.export())
    assert fields_of(hub.engine) == ["path", "status", "country"]
    counts = {name: hub.rows(f'distinct(web{{{name}="x"}})')[0] for name in fields_of(hub.engine)}
    assert {name: (row.value, row.exact) for name, row in counts.items()} == {
        "path": (6000, True),
        "status": (12_000, True),
        "country": (6000, True),
    }


def test_a_key_with_a_million_different_records_costs_bounded_memory():
    engine, sizes = OpenEngine(clock="event"), []
    for start in (0, 200_000, 600_000):
        numbers = np.arange(start, 2 * start + 200_000 - 400_000 * (start > 200_000))
        engine.add("web", np.zeros_like(numbers), t=START, fields={"n": numbers, "odd": numbers % 2})
        engine.fold_all()
        sizes.append(engine.streams()[0].bytes)
    assert engine.streams()[0].updates == 1_000_000
    assert max(sizes) < 3_000_000
    (some,), (odd,) = (engine.query(q).results for q in ('distinct(web{n="7"})', 'count(web{odd="1"})'))
    assert (some.high, some.exact) == (1, some.low == 1)
    assert 450_000 < odd.low < odd.high < 550_000
