"""No alert changes for what the daemon failed to see, and no rule is listed as ok that cannot tell."""

import itertools
import shutil
import signal
import time

import pytest

from sketchd.api.operations import streams
from sketchd.db.blind_spots import BlindSpot
from sketchd.model.durations import to_micros
from tests.alerting.replays import START, Replay, keys
from tests.brokers import Brokers
from tests.cli.commands import sketchd
from tests.daemons import Daemon, wait_until
from tests.outside import program
from tests.storage.services import post, serving
from tests.storage.test_daemon import limit_files

FLOOD, HEARTBEAT = "distinct(x[2s]) > 5", "count(x[2s]) < 1"


def miss(replay, start, end, **scope):
    spot = BlindSpot("some were lost", to_micros(START + start), to_micros(START + end), **scope)
    replay.services.database.blind_spots.add(spot)


@pytest.fixture
def replay(tmp_path):
    config = tmp_path / "sketchd.toml"
    config.write_text(
        '[[streams]]\nmatch = "n"\nnumeric = true\n'
        '[[streams]]\nmatch = "beat"\nhorizon = "1m"\nexpire_after = "1m"'
    )
    replay = Replay(config)
    replay.at(0)
    return replay


@pytest.mark.parametrize(
    ("q", "fires"),
    [
        ("distinct(a[1m]) > 5", True),
        ("5 < count(a[1m]) + count(b[1m])", True),
        ("-distinct(a[1m] | b[1m]) < -5", True),
        ("low(distinct(a[1m])) > 5", True),
        ("distinct(a[1m] having count >= 1) > 5", True),
        ("topk(1, a[1m]) > 0", True),
        ("min(n[1m]) < 5", True),
        ("max(n[1m]) > 2", True),
        ("distinct(a[1m] - b[10s]) > 5", True),
        ("distinct(a[1m]) > 5 or count(b[1m]) < 9", True),
        ("distinct(a[10s]) < 50", True),
        ("distinct(a) < 50", True),
        ("distinct(a[1m]) < 50", False),
        ("high(distinct(a[1m])) < 50", False),
        ("distinct(a[1m]) == 10", False),
        ("distinct(a[10s] - b[1m]) > 5", False),
        ("distinct(a[1m] having count == 1) > 5", False),
        ("count(a[10s]) / count(b[1m]) > 2", False),
        ("distinct(a[1m]) > 5 and count(b[1m]) < 9", False),
        ("min(n[1m]) > 2", False),
        ("avg(n[1m]) > 2", False),
        ("distinct(deleting[1m]) > 0", False),
    ],
)
def test_only_a_change_that_the_missing_updates_could_explain_is_held(replay, q, fires):
    miss(replay, 10, 20)
    replay.at(30, [*keys("a", range(10)), "b other", "n 3", "deleting x", "deleting y", "deleting y -1"])
    replay.register("r", q)
    replay.at(31)
    assert replay.rule("r").last.results[0].holds
    assert replay.story() == [(31, "firing")] * fires
    assert replay.rule("r").cannot_tell == (
        None if fires else "it cannot tell, so an alert holds its state: some were lost"
    )


def test_a_held_change_comes_once_the_window_has_passed_the_spot(replay):
    replay.register("flood", "distinct(a[10s]) by (host) > 5")
    replay.register("banded", "distinct(b[2s]) > 5", clear="distinct(b[20s]) < 1")
    replay.at(0, keys("a,host=h", range(9)) + keys("b", range(9)))
    miss(replay, 2, 5)
    replay.at(60)
    assert replay.story("flood") == [(1, "firing"), (15, "resolved")]
    assert replay.story("banded") == [(1, "firing"), (25, "resolved")]
    assert replay.rule("flood").cannot_tell is None


def test_a_short_spot_in_a_long_window_explains_only_a_little(replay):
    miss(replay, 10, 12)
    replay.at(30, [*keys("a", range(1000)), *keys("errors", range(100)), "n 300"])
    rules = {
        "count(errors[1h]) / count(a[1h]) > 0.05": True,
        "quantile(0.99, n[1h]) > 200": True,
        "count(a[1h]) < 1100": True,
        "count(a[1h]) < 1002": False,
        "count(nothing[1h]) < 1": False,
    }
    for q in rules:
        replay.register(q, q)
    replay.at(31)
    assert {q: bool(replay.events(q)) for q in rules} == rules


def test_a_spot_bears_only_on_its_stream_and_refused_series_only_on_rows_that_would_have_them(replay):
    replay.at(0, ["a,host=h k", "b k"])
    miss(replay, 1, 100, stream="a", of_new_series=True)
    rules = {"count(a[2s]) < 1": False, "count(a[2s]) by (host) < 1": True, "count(b[2s]) < 1": True}
    for q in rules:
        replay.register(q, q)
    replay.at(10)
    assert {q: bool(replay.events(q)) for q in rules} == rules


def test_past_max_memory_no_flood_resolves_and_no_heartbeat_fires(replay):
    budget = replay.services.database.budget
    budget.start(0)
    replay.at(0, keys("x", range(9)))
    for q in (FLOOD, HEARTBEAT):
        replay.register(q, q)
    for second in range(1, 10):
        budget.full = True
        lines = "".join(f"{line} t={START + second}\n" for line in keys("x", range(9)))
        receipt = replay.daemon.pipeline.apply(replay.services.lines.feed(lines.encode()), "test")
        assert receipt.reasons == {"memory_limit": 9}
    assert [(event.name, event.state) for event in replay.events()] == [(FLOOD, "firing")]
    budget.full = False
    replay.at(300)
    answer = replay.engine.query("distinct(x[10m])")
    assert not answer.results[0].exact
    assert any("`max_memory`" in text for text in answer.warnings)
    assert replay.engine.query("distinct(x[1m])").results[0].exact
    assert [replay.story(FLOOD), replay.story(HEARTBEAT)] == [
        [(1, "firing"), (12, "resolved")],
        [(12, "firing")],
    ]


def run_out_of_memory(daemon, beat):
    """A rule's summary cannot shrink, so enough of them leave no room for updates."""
    for number in itertools.takewhile(lambda _: beat() == 200, range(1000)):
        daemon.request("PUT", f"/v1/standing/{number}", {"q": "1", "every": "1h", "summary": "x" * 10**6})


def run_out_of_disk(daemon, _):
    limit_files(daemon, 1)


def stand_still(daemon, _):
    daemon.process.send_signal(signal.SIGSTOP)
    until = time.monotonic() + 6  # No clock can be passed to a process that is stopped.
    wait_until(lambda: time.monotonic() > until)
    daemon.process.send_signal(signal.SIGCONT)


@pytest.mark.parametrize(
    ("blind", "cause"),
    [(run_out_of_memory, "`max_memory`"), (run_out_of_disk, "not be stored"), (stand_still, "stood still")],
)
def test_a_real_daemon_that_is_blind_holds_its_alerts(tmp_path, blind, cause):
    def beat():
        return daemon.request("POST", "/v1/updates", "\n".join(keys("x", range(9))))[0]

    def why(rule):
        if blind is not stand_still:
            beat()
        return daemon.get(f"/v1/standing/{rule}")["cannot_tell"] or ""

    flags = ("--data-dir", tmp_path) * (blind is run_out_of_disk)
    config = '[limits]\nmax_memory = "1MB"' * (blind is run_out_of_memory)
    with Daemon(*flags, config=config) as daemon:
        beat()
        for name, q in (("flood", "distinct(x[5s]) > 5"), ("beat", "count(x[5s]) < 1")):
            daemon.request("PUT", f"/v1/standing/{name}", {"q": q, "every": "100ms"})
        wait_until(lambda: beat() and daemon.get("/v1/standing/flood")["alerts"], "the flood")
        blind(daemon, beat)
        wait_until(lambda: all("holds its state" in why(rule) for rule in ("flood", "beat")), "both to hold")
        assert cause in why("flood")
        events = daemon.get("/v1/events")["events"]
        assert [(event["name"], event["state"]) for event in events] == [("flood", "firing")]
        daemon.kill()


def test_too_many_keys_are_too_many_right_after_a_restart(tmp_path):
    with Daemon("--data-dir", tmp_path) as daemon:
        daemon.request("PUT", "/v1/standing/many", {"q": "distinct(x[1h]) > 5"})
        daemon.kill()
        daemon.start()
        daemon.send(keys("x", range(9)))
        assert wait_until(lambda: daemon.get("/v1/events")["events"])[0]["state"] == "firing"


async def test_answers_own_up_to_a_loss_after_a_restart_too(tmp_path):
    async with serving(tmp_path, clock="wall") as service:
        await post(service, "x k")
        service.pipeline.dropped("kernel", 5)
    async with serving(tmp_path, clock="wall") as service:
        answer = service.engine.query("count(x[1h])", now=time.time() + 600)
        assert not answer.results[0].exact
        assert any("dropped" in text for text in answer.warnings)


def test_a_hub_holds_what_a_missing_broker_or_site_could_explain(tmp_path):
    def states():
        return [(one["name"], one["labels"], one["state"]) for one in hub.get("/v1/events")["events"]]

    config = '[cluster]\npublish_every = "100ms"\nlate_after = "1s"'
    with (
        Brokers(program("nats-server")) as brokers,
        Daemon("--nats", brokers.url, "--site", "ams", config=config) as site,
        Daemon("--nats", brokers.url, "--hub", "--data-dir", tmp_path, config=config) as hub,
    ):
        site.send(keys("open", range(9)))
        hub.request("PUT", "/v1/standing/open", {"q": "distinct(open) by (site) > 5", "every": "100ms"})
        wait_until(states, "the alert")
        hub.stop()
        brokers.kill(0)
        hub.start()
        rule = wait_until(lambda: (one := hub.get("/v1/standing/open"))["cannot_tell"] and one)
        assert "has not reached the broker" in rule["cannot_tell"]
        assert "holds its state" in rule["cannot_tell"]
        brokers.start(0)
        wait_until(lambda: hub.get("/v1/standing/open")["cannot_tell"] is None, "the hub to catch up", 60)
        assert states() == [("open", {"site": "ams"}, "firing")]

        hub.request("PUT", "/v1/standing/quiet", {"q": "count(open[3s]) by (site) < 1", "for": "2s"})
        site.kill()
        wait_until(lambda: "`ams` have not arrived" in (hub.get("/v1/standing/quiet")["cannot_tell"] or ""))
        assert ("quiet", {"site": "ams"}, "firing") not in states()

        hub.stop()
        brokers.kill(0)
        shutil.rmtree(brokers.folder / "n0")
        brokers.start(0)
        hub.start()
        wait_until(lambda: "has nothing of `ams`" in (hub.get("/v1/standing/open")["cannot_tell"] or ""))
        assert ("open", {"site": "ams"}, "resolved") not in states()


def test_a_host_that_dies_unseen_alerts_even_if_its_series_expires_first(replay):
    replay.at(0, ["beat,host=dead up", "beat,host=dropped up"])
    replay.register("silent", "count(beat[10s]) by (host) < 1")
    miss(replay, 5, 300)
    replay.at(299)
    assert (replay.services.database.series_count, replay.story()) == (1, [])
    streams.drop(replay.services, streams.Selection("beat", ("host=dropped",)))
    replay.at(400)
    assert [(one.time - START, one.labels) for one in replay.events()] == [(310, {"host": "dead"})]


def test_the_alert_of_a_silent_host_outlasts_its_series(replay):
    def drop(*labels):
        return streams.drop(replay.services, streams.Selection("beat", labels))

    def firing():
        return sorted(alert.labels["host"] for alert in replay.rule("silent").alerts)

    replay.at(0, [f"beat,host={host} up" for host in "abcd"])
    replay.register("silent", "count(beat[10s]) by (host) < 1")
    replay.register("busy", "count(beat) by (host) > 0")
    for second in range(60, 600, 60):
        replay.at(second)
    assert replay.services.database.series_count == 1
    assert firing() == list("abcd")
    assert [event.state for event in replay.events("busy")] == ["firing"] * 4 + ["resolved"] * 4

    assert drop("host=a").series == 0
    replay.at(600, ["beat,host=b up"])
    replay.at(601)
    assert firing() == list("cd")
    drop()
    replay.at(602)
    assert firing() == []
    assert [event.state for event in replay.events("silent")] == ["firing"] * 4 + ["resolved"] * 4


def test_such_an_alert_outlasts_a_crash_and_its_whole_stream(tmp_path):
    def states_at(second):
        daemon.send([f"clock tick t={START + second}"])
        return [event["state"] for event in daemon.get("/v1/events")["events"]]

    config = '[[streams]]\nmatch = "beat"\nhorizon = "1m"\nexpire_after = "1m"\nhistory = "0s"'
    with Daemon("--clock", "event", "--data-dir", tmp_path, config=config) as daemon:
        daemon.request("PUT", "/v1/standing/silent", {"q": "count(beat[10s]) by (host) < 1"})
        daemon.send([f"beat,host=a up t={START}"])
        assert [states_at(second) for second in (60, 300, 600)] == [["firing"]] * 3
        daemon.kill()
        daemon.start()
        assert states_at(900) == ["firing"]
        assert [stream["name"] for stream in daemon.get("/v1/streams")["streams"]] == ["clock"]
        assert sketchd(daemon.url, "streams", "drop", "beat", "--label", "host=a").returncode == 0
        assert states_at(901) == ["firing", "resolved"]
        assert daemon.request("DELETE", "/v1/streams/beat")[0] == 404


def test_a_rule_whose_interval_allows_both_outcomes_is_not_listed_as_ok(daemon):
    daemon.send([*keys("sub", range(99_000)), *keys("super", range(200_000))])
    daemon.request("PUT", "/v1/standing/leak", {"q": "distinct(sub - super) > 0"})
    daemon.request("PUT", "/v1/standing/sure", {"q": "distinct(sub) < 5"})
    listed = sketchd(daemon.url, "alert", "list")
    lines = {line.split()[0]: line for line in listed.stdout.splitlines() if line}
    assert lines["leak"].split()[1:3] == ["cannot", "tell"]
    assert lines["sure"].split()[1] == "ok"
    assert "leak: it cannot tell, since the interval allows both outcomes" in listed.stderr
    assert 'sketchd_standing_cannot_tell{standing="leak"} 1' in daemon.get("/metrics")
    for name in ("leak", "sure"):
        daemon.request("DELETE", f"/v1/standing/{name}")
