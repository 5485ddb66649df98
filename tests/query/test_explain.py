"""`explain`, on windows small enough to be exact."""

import numpy as np
import pytest

from sketchd import Engine
from sketchd.model.messages import SketchdError
from studies.explain import play
from tests.history.archives import DAY, HOUR, MINUTE, START, Archive

NIGHT = START + 3 * HOUR


def ordinary(engine, start, minutes=20):
    """Each minute the same 100 keys, on two paths."""
    for minute in range(minutes):
        for dc, keys in (("ams", np.arange(60)), ("fra", np.arange(60, 100))):
            fields = {"path": np.where(keys % 2, "/", "/shop"), "status": 200, "version": "v1"}
            engine.add("web", keys, t=start + MINUTE * minute + 1, labels={"dc": dc}, fields=fields)


def attack(engine, start, minutes, keys=900, **fields):
    """Two thirds of the attackers are refused."""
    for minute in range(minutes):
        fields = {
            "path": "/login",
            "status": np.where(np.arange(keys) % 3, 401, 200),
            "version": "v1",
        } | fields
        t = start + MINUTE * minute + 2
        engine.add("web", 1000 + np.arange(keys), t=t, labels={"dc": "fra"}, fields=fields)


@pytest.fixture
def engine(tmp_path):
    """A week of the 20 minutes before `NIGHT`, and those of the night itself."""
    engine = Archive(tmp_path)
    for day in range(-7, 1):
        ordinary(engine, NIGHT + day * DAY - 20 * MINUTE)
        engine.seal()
    engine.advance(NIGHT)
    return engine


def test_an_ordinary_window_has_nothing_to_say(engine):
    found = engine.explain("web[5m]")
    assert (found.causes, found.keys, found.onset, found.warnings) == ([], [], None, [])
    figures = found.distinct, found.usual_distinct, found.count, found.usual_count, found.new_keys
    assert [(row.value, row.exact) for row in figures] == [(value, True) for value in (100, 100, 500, 500, 0)]


@pytest.mark.parametrize("minutes", [2, 13])
@pytest.mark.parametrize("later", [0, 2 * DAY])
def test_an_attack_is_named_now_and_from_history(engine, minutes, later):
    attack(engine, NIGHT - minutes * MINUTE, minutes)
    engine.advance(NIGHT + later)
    engine.seal()
    found = engine.explain("web[5m]", at=NIGHT if later else None)
    # The label tells nothing that the path does not, and the version nothing at all.
    assert [(one.where, one.share.value, one.usual_share.value) for one in found.causes] == [
        ({"path": "/login", "dc": "fra"}, 0.9, 0),
        ({"path": "/login", "status": "401", "dc": "fra"}, 0.6, 0),
        ({"path": "/login", "status": "200", "dc": "fra"}, 0.3, 0),
    ]
    assert (found.distinct.value, found.usual_distinct.value) == (1000, 100)
    assert (found.onset, found.new_keys.value, found.time) == (NIGHT - minutes * MINUTE, 0.9, NIGHT)
    assert [engine.exactly(f"distinct({one.query})", NIGHT) for one in found.causes] == [900, 600, 300]


def test_one_client_is_a_cause_by_count_and_not_by_keys(engine):
    fields = {"path": "/shop", "status": 503, "version": "v1"}
    engine.add("web", [7] * 4500, t=NIGHT - np.linspace(1, 60, 4500), labels={"dc": "ams"}, fields=fields)
    assert engine.explain("web[5m]").causes == []
    found = engine.explain("web[5m]", measure="count")
    assert [(one.where, one.share.value) for one in found.causes] == [
        ({"path": "/shop", "status": "503", "dc": "ams"}, 0.9)
    ]
    assert [(row.key, row.value) for row in found.keys] == [("7", 4500)]


def test_the_selectors_own_matchers_stay_and_are_no_cause(engine):
    attack(engine, NIGHT - MINUTE, 1)
    found = engine.explain('web{status=~"2..", dc="fra"}[5m]')
    assert [(one.where, one.query) for one in found.causes] == [
        ({"path": "/login"}, 'web{status=~"2..", dc="fra", path="/login"}[5m]')
    ]
    assert (found.distinct.value, found.usual_distinct.value) == (340, 40)


def test_a_cause_selects_any_text(engine):
    odd = 'a "b", \\ \n<!channel> é'
    attack(engine, NIGHT - MINUTE, 1, path=odd)
    cause = engine.explain("web[5m]").causes[0]
    assert (cause.where["path"], engine.exactly(f"distinct({cause.query})")) == (odd, 900)


def test_keys_that_have_gone_again_are_no_cause(engine):
    attack(engine, NIGHT - 2 * MINUTE, 1)
    fields = {"path": "/login", "status": np.where(np.arange(900) % 3, 401, 200), "version": "v1"}
    engine.add("web", 1000 + np.arange(900), deltas=-1, t=NIGHT - 9, labels={"dc": "fra"}, fields=fields)
    assert engine.explain("web[5m]").causes == engine.explain("web[5m]", measure="count").causes == []


def test_against_another_selector(engine):
    attack(engine, NIGHT - 4 * MINUTE, 4)
    found = engine.explain("web[2m]", against="web[2m] offset 10m")
    assert (found.causes[0].where, found.usual_distinct.value) == ({"path": "/login", "dc": "fra"}, 100)
    assert engine.explain("web[2m]", against="web[2m] offset 2m").causes == []


@pytest.mark.parametrize("minutes", [60, 8])
def test_with_under_three_days_it_compares_with_the_hour_before(minutes):
    engine = Engine(clock="event")
    ordinary(engine, NIGHT - minutes * MINUTE, minutes)
    attack(engine, NIGHT - MINUTE, 1)
    found = engine.explain("web[1m]", now=NIGHT)
    assert (found.causes[0].where, found.usual_distinct.value) == ({"path": "/login", "dc": "fra"}, 100)
    assert (
        "under three days of history to compare with, so this compares with the hour before"
        in found.warnings[0]
    )


def test_with_no_earlier_window_nothing_is_usual():
    engine = Engine(clock="event")
    attack(engine, NIGHT, 1)
    found = engine.explain("web[5m]")
    assert (found.distinct.value, found.usual_distinct.value, found.usual_distinct.exact) == (
        900,
        None,
        False,
    )
    assert found.causes == []
    assert any("nothing is usual yet" in warning for warning in found.warnings)


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ({"q": "web"}, "unsupported", "`web[5m]`"),
        ({"q": "web[last 5]"}, "unsupported", "sliding window"),
        ({"q": "distinct(web[5m])"}, "syntax", "one stream with a window"),
        ({"q": "(web - web)[5m]"}, "syntax", "one stream with a window"),
        ({"q": "wep[5m]"}, "unknown_stream", "did you mean `web`"),
        ({"q": "web[5m]", "against": "web["}, "syntax", "`against`: "),
        ({"q": "web[5m]", "measure": "bytes"}, "bad_argument", "`distinct` or `count`"),
        ({"q": "web[5m]", "at": NIGHT + 60}, "out_of_range", "future"),
    ],
)
def test_what_cannot_be_explained_is_refused_by_name(arguments, code, words):
    engine = Engine(clock="event")
    ordinary(engine, NIGHT - MINUTE, 1)
    with pytest.raises(SketchdError, match=words.replace("[", r"\[")) as raised:
        engine.explain(**arguments)
    assert raised.value.code == code


def test_the_study_finds_what_it_plants():
    outcome = play(seed=1, flows=3000)
    assert all(outcome.found.values())
    assert len(outcome.found) == len(outcome.calm_with_causes) == 5


def test_the_noise_of_a_flood_makes_no_calm_key_a_changer():
    def all_hold(seed):
        engine = Engine(seed=seed, clock="event", streams=[{"match": "src", "k": 256}])
        before, calm = np.random.default_rng(seed).integers(0, 2000, (2, 1000))
        now = np.append(calm, np.arange(10_000, 18_000))
        engine.add("src", before, t=1000)
        engine.add("src", now, t=1450 + 50 * (np.arange(len(now)) // 1800))
        engine.advance(1700)
        return all(
            row.low <= np.sum(now == int(row.key)) - np.sum(before == int(row.key)) <= row.high
            for row in engine.explain("src[5m]", against="src[5m] offset 10m").keys
        )

    assert sum(map(all_hold, range(100))) >= 95
