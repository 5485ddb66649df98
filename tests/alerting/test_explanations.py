"""Rules with `explain`."""

import json

import pytest

from sketchd.alerting import explanations
from sketchd.alerting.receivers.alertmanager import _post
from sketchd.alerting.receivers.webhook import describe
from sketchd.model.messages import SketchdError
from tests.alerting.replays import START, Replay
from tests.daemons import Daemon

CONFIG = '[[streams]]\nmatch = "web"\nfields = ["path", "client"]\n'
ODD = "<!channel> ```\x1b[2J\n, x=y"


def lines(keys, path, dc="ams", rest=""):
    return [f"web,dc={dc} k{key} {rest} path={json.dumps(path)}" for key in keys]


@pytest.fixture
def replay(tmp_path):
    """After an hour with the same 20 keys each minute, in each of five places."""
    (config := tmp_path / "sketchd.toml").write_text(CONFIG)
    replay = Replay(config)
    for minute in range(60):
        replay.at(
            60 * minute, [line for dc in ("ams", "b", "c", "d", "e") for line in lines(range(20), "/", dc)]
        )
    return replay


def firing(replay):
    return [event for event in replay.events() if event.state == "firing"]


def test_a_firing_event_has_its_rows_causes_and_says_them(replay):
    replay.register("crowd", "distinct(web[2m]) by (dc) > 100", for_="5s", explain=True, unit="clients")
    replay.at(3600, lines(range(100, 480), "/login") + lines(range(100, 150), "/other", "b"))
    replay.at(3610)
    pending, fired = replay.events()
    assert not pending.causes
    assert [(one.where, one.query) for one in fired.causes] == [
        ({"path": "/login"}, 'web{dc="ams", path="/login"}[2m]')
    ]
    sentence = "400 clients, usually 20. Since 23:14 UTC. 95% path=/login. 95% of clients are new."
    assert fired.explanation == replay.rule("crowd").alerts[0].explanation == sentence
    assert sentence in describe(fired).splitlines()
    assert _post("crowd", "", replay.rule("crowd").alerts[0])["annotations"]["explanation"] == sentence
    assert any("the hour before" in warning for warning in fired.warnings)


def test_a_fields_text_stays_text(replay):
    replay.register("crowd", "distinct(web[2m]) > 100", explain=True)
    replay.at(3600, lines(range(100, 480), ODD))
    replay.at(3602)
    (event,) = firing(replay)
    assert event.causes[0].where["path"] == ODD
    assert event.explanation.isprintable()
    assert r'path="<!channel> ```\u001b[2J\n, x=y"' in event.explanation


def test_in_a_storm_the_largest_few_are_explained(replay):
    replay.register("crowd", "distinct(web[2m]) by (dc) > 100", explain=True)
    sizes = {"ams": 200, "b": 500, "c": 300, "d": 600, "e": 400}
    replay.at(3600, [line for dc, size in sizes.items() for line in lines(range(100, size), "/login", dc)])
    replay.at(3602)
    events = {event.labels["dc"]: event for event in firing(replay)}
    assert {dc for dc, event in events.items() if event.causes} == {"b", "d", "e"}
    assert events["c"].warnings == ["this alert is not explained: only the 3 largest of 5 new alerts are"]


@pytest.mark.parametrize("late", [False, True])
def test_a_surprise_that_is_not_explained_still_says_its_size(replay, monkeypatch, late):
    if late:
        monkeypatch.setattr(explanations, "_SECONDS", -1)
        monkeypatch.setattr(explanations, "_SECONDS_FOR_FIGURES", 60)
    replay.register("crowd", "surprise(distinct(web[2m]) by (dc), 5m, 3) > 6", explain=True, unit="clients")
    sizes = {"ams": 200, "b": 500, "c": 300, "d": 600, "e": 400}
    replay.at(3600, [line for dc, size in sizes.items() for line in lines(range(100, size), "/login", dc)])
    replay.at(3602)
    said = {event.labels["dc"]: event.explanation for event in firing(replay) if not event.causes}
    unexplained = sizes if late else ("ams", "c")
    assert said == {dc: f"{sizes[dc] - 80} clients, usually 20." for dc in unexplained}


def test_an_event_does_not_wait_past_the_deadline(replay, monkeypatch):
    monkeypatch.setattr(explanations, "_SECONDS", -1)
    replay.register("crowd", "distinct(web[2m]) > 100", explain=True)
    replay.at(3600, lines(range(100, 480), "/login"))
    replay.at(3602)
    (event,) = firing(replay)
    assert event.causes == []
    assert "delayed the event by more than a second" in event.warnings[-1]


def test_a_row_with_a_key_is_narrowed_to_it(replay):
    replay.register("heavy", "topk(3, web[2m]) > 100", explain=True, unit="requests")
    replay.register("wide", "spreaders(3, web[2m]) > 100", explain=True)
    scan = [f"web,dc=b s{key} g=bad client=bad path=/scan" for key in range(300)]
    for second in (3600, 3602):
        replay.at(second, lines([3] * 400, "/retry") + lines(range(500, 900), "/other") + scan)
    heavy, wide = sorted(firing(replay), key=lambda event: event.name)
    assert (heavy.key, heavy.causes[0].query) == ("k3", 'web{key="k3", path="/retry", dc="ams"}[2m]')
    assert heavy.explanation.startswith("405 requests, usually 10. ")
    assert (wide.key, wide.causes[0].where["path"]) == ("bad", "/scan")


@pytest.mark.parametrize("q", ["distinct(web) > 1", "avg(web[last 5]) > 1", "distinct(web[1m])", "2 > 1"])
def test_a_rule_that_could_never_be_explained_is_refused(replay, q):
    with pytest.raises(SketchdError, match="`explain`"):
        replay.register("bad", q, explain=True)


def test_the_option_the_alert_and_its_event_outlast_a_crash(tmp_path):
    with Daemon("--clock", "event", "--data-dir", tmp_path, config=CONFIG) as daemon:
        rule = {"q": "distinct(web[1m]) > 100", "explain": True, "unit": "clients"}
        assert daemon.request("PUT", "/v1/standing/crowd", rule)[0] == 200
        for minute in range(6):
            keys = (range(20), "/") if minute < 5 else (range(400), "/login")
            daemon.send([f"{line} t={START + 60 * minute}" for line in lines(*keys)])
        daemon.send(f"clock tick t={START + 302}")
        before = daemon.get("/v1/events")["events"], daemon.get("/v1/standing/crowd")
        daemon.kill()
        daemon.start()
        events, standing = daemon.get("/v1/events")["events"], daemon.get("/v1/standing/crowd")
    assert events == before[0]
    assert events[0]["causes"][0]["where"] == {"path": "/login"}
    assert standing["alerts"][0]["causes"] == events[0]["causes"]
    assert (standing["explain"], standing["unit"]) == (True, "clients")
