"""Only a value that the user wrote may discard data."""

import json
import signal

import pytest

from sketchd import Client, Engine, SketchdError
from sketchd.alerting import events
from sketchd.api.operations import rules
from sketchd.storage.history import archivist
from tests.cli.commands import sketchd
from tests.daemons import Daemon, wait_until
from tests.storage.services import post, serving

START, DAY = 1_700_000_000, 86_400
LONG = {"horizon": "63d", "k": 8192, "last": 5000, "resolution": "1m", "history": "200d", "history_k": 2048}


def entry(match="*", **settings):
    lines = (f"{name} = {json.dumps(value)}\n" for name, value in {"match": match, **settings}.items())
    return "[[streams]]\n" + "".join(lines)


def settings_of(daemon, stream):
    return next(one["settings"] for one in daemon.get("/v1/streams")["streams"] if one["name"] == stream)


def reload(daemon, config):
    def reloads():
        return daemon.log.count("reloaded:") + daemon.log.count("reload was refused")

    before = reloads()
    daemon.config_path.write_text(config)
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: reloads() > before, "the reload")


@pytest.fixture(scope="module")
def live():
    with Daemon() as daemon:
        yield daemon


def test_neither_a_put_nor_a_start_without_the_config_shortens_a_stream(tmp_path):
    lines = [
        f"{stream} u{number % 3000} t={START + number * DAY // 500}"
        for number in range(38 * 500)
        for stream in ("put", "ruled")
    ]
    config = entry(horizon="63d", history="0s")
    with Daemon("--clock", "event", "--data-dir", tmp_path, config=config) as daemon:
        daemon.send(lines)
        status, stream = daemon.request("PUT", "/v1/streams/put", {"k": 8192, "history": "0s"})
        assert (status, stream["settings"]["k"], stream["settings"]["horizon"]) == (200, 8192, "63d")
        assert stream["warnings"][0].startswith('`horizon` stays "63d"')
        daemon.stop()
        daemon.config_path.write_text("")
        daemon.start()
        assert '`ruled`: `horizon` stays "63d"' in daemon.status()["storage"]["warnings"][0]
        daemon.send([f"{stream} more t={START + 38 * DAY}" for stream in ("put", "ruled")] * 6000)
        for stream in ("put", "ruled"):
            (row,) = daemon.query(f"count({stream}[40d])")["results"]
            assert (row["value"], row["exact"]) == (38 * 500 + 6000, True)
        assert daemon.request("PUT", "/v1/streams/put", {"horizon": "1h"})[1]["settings"]["horizon"] == "1h"


@pytest.mark.parametrize("name", LONG)
def test_each_setting_that_keeps_data_stays_unless_it_is_written(name):
    engine = Engine(streams=[{name: LONG[name]}], clock="event")
    engine.add("s", ["k"], t=START)
    stream = engine.declare("s", {})
    assert stream.settings[name] == LONG[name]
    assert stream.warnings[0].startswith(f"`{name}` stays")
    less = {"horizon": "1m", "resolution": "1h", "history": "1d"}.get(name, 16)
    stream = engine.declare("s", {name: less})
    assert stream.settings[name] == less
    assert not any(f"`{name}`" in warning for warning in stream.warnings)


def test_an_omitted_setting_may_keep_more_and_an_empty_stream_has_nothing_to_keep():
    engine = Engine(streams=[{"k": 16, "horizon": "1m", "expire_after": "1h"}], clock="event")
    engine.add("s", ["k"], t=START)
    engine.declare("empty", LONG)
    for name in ("s", "empty"):
        stream = engine.declare(name, {})
        assert [stream.settings[one] for one in ("k", "horizon", "expire_after")] == [4096, "1h", None]
        assert stream.warnings == []


async def test_a_stream_that_comes_back_without_its_rule_keeps_its_history(tmp_path):
    config = tmp_path / "sketchd.toml"
    config.write_text(entry("s", history="200d", expire_after="1h", numeric=True))
    async with serving(tmp_path / "data", config=config) as service:
        await post(service, f"s 7 t={START}")
        for day in (1, 150):
            await post(service, f"clock tick t={START + day * DAY}")
        assert service.database.settings_of("s") is None
    async with serving(tmp_path / "data") as service:
        await post(service, f"s 1 t={START + 150 * DAY}")
        assert service.engine.query("sum(s[160d])").results[0].value == 8


async def test_a_stream_that_has_only_a_past_keeps_it_however_often_it_is_declared(tmp_path):
    async with serving(tmp_path) as service:
        service.database.declare("s", {"history": "200d", "expire_after": "1h", "numeric": True})
        await post(service, f"s 7 t={START}")
        for day in (1, 150):
            await post(service, f"clock tick t={START + day * DAY}")
        assert service.database.declare("s", {"k": 8192}).series == 0
    async with serving(tmp_path) as service:
        assert len(service.database.declare("s", {"k": 8192}).warnings) == 2
        assert service.engine.query("sum(s[160d])").results[0].value == 7


async def test_a_start_without_their_limits_costs_no_event_and_no_history(tmp_path, monkeypatch):
    monkeypatch.setattr(events, "MAX_EVENTS", 3)
    monkeypatch.setattr(archivist, "_MOST_BYTES", 10)
    async with serving(tmp_path, max_events=20, max_history="1GB") as service:
        rules.register(service, "odd", {"q": "count(s) > 0"})
        await post(service, "\n".join(f"s k {(-1) ** second} t={START + second}" for second in range(10)))
    async with serving(tmp_path) as service:
        assert len(service.rules.log.after(0)) == 9
        history = service.status().storage.history
        assert history.limit == history.bytes > 10


def test_a_patch_changes_only_what_it_names_and_the_rest_follows_the_file(live):
    reload(live, entry("patched", horizon="2h", last=10, numeric=True))
    live.send("patched 1")
    before = settings_of(live, "patched")
    done = sketchd(live.url, "streams", "set", "patched", "k=8192", "keep_labels=dc,host")
    assert done.stdout == 'patched now has k = 8192, keep_labels = ["dc", "host"].\n'
    patched = before | {"k": 8192, "keep_labels": ["dc", "host"]}
    assert settings_of(live, "patched") == patched

    reload(live, entry("patched", horizon="3h", last=10, numeric=True, error=0.2))
    assert settings_of(live, "patched") == patched | {"horizon": "3h"}
    with Client(live.url) as client:
        assert client.change("patched", error=0.1, keep_labels=None).settings["k"] < 1000
        for stream, changes, code in (
            ("patched", {"numeric": False}, "conflict"),
            ("patched", {"horizn": "1h"}, "bad_settings"),
            ("patched", {"over_rule": True}, "bad_settings"),
            ("pached", {"k": 16}, "unknown_stream"),
        ):
            with pytest.raises(SketchdError) as refusal:
                client.change(stream, **changes)
            assert refusal.value.code == code


def test_a_reload_applies_streams_and_rules_together_or_not_at_all(live):
    rule = '[[standing]]\nname = "week"\nq = "distinct(reloaded[7d])"\n'
    reload(live, "")
    live.send("reloaded a")
    reload(live, entry("reloaded", horizon="8d") + rule)
    assert live.status()["reload_error"] is None
    assert settings_of(live, "reloaded")["horizon"] == "8d"
    assert wait_until(lambda: live.get("/v1/standing/week")["last"])["results"][0]["value"] == 1

    reload(live, entry("reloaded", horizon="1m") + rule)
    assert "`week`" in live.status()["reload_error"]
    reload(live, "")
    assert settings_of(live, "reloaded")["horizon"] == "8d"
    assert '`reloaded`: `horizon` stays "8d"' in live.log
    assert "wait for a restart" not in live.log


def test_keep_labels_frees_a_stream_that_one_label_has_filled(live):
    def request(number):
        return live.request("POST", "/v1/updates", f"hits,dc=a,request={number} k\n")[1]["accepted"]

    live.request("PUT", "/v1/streams/hits", {"max_series": 3})
    assert [request(number) for number in range(5)] == [1, 1, 1, 0, 0]
    assert live.request("PATCH", "/v1/streams/hits", {"keep_labels": ["dc"]})[0] == 200
    assert [request(number) for number in range(6)] == [1] * 6
    rows = live.query("count(hits) by (request)")["results"]
    assert {row["labels"].get("request"): row["value"] for row in rows} == {None: 6, "0": 1, "1": 1, "2": 1}
