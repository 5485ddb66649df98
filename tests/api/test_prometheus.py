"""The real Prometheus and Alertmanager, on loopback."""

import json
import subprocess
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from urllib.parse import quote

import pytest

from sketchd.alerting.receivers.base import Delivery
from sketchd.app.config import ReceiverSettings
from tests.alerting.replays import Replay
from tests.daemons import Daemon, fetch, free_port, until, wait_until
from tests.outside import program

AWKWARD = b'awkward,pod.name="a\\"b\\\\c\\nd",standing=x,__name__=y,9=\xff,le=1 k\x1b\xfe 3\n'


@contextmanager
def running(name, folder, config, *flags):
    (folder / "config.yml").write_text(json.dumps(config))
    address = f"127.0.0.1:{free_port()}"
    command = [program(name), f"--config.file={folder}/config.yml", f"--web.listen-address={address}", *flags]
    with (folder / "log").open("w") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:

        def is_ready():
            assert process.poll() is None, (folder / "log").read_text()
            with suppress(OSError):
                return fetch(f"http://{address}/-/ready")[0] == 200

        try:
            wait_until(is_ready, name)
            yield f"http://{address}"
        finally:
            process.kill()


@pytest.fixture(scope="module")
def manager(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alertmanager")
    config = {"route": {"receiver": "nobody"}, "receivers": [{"name": "nobody"}]}
    flags = (f"--storage.path={folder}", "--cluster.listen-address=")
    with running("prometheus-alertmanager", folder, config, *flags) as url:
        yield url


@pytest.fixture(scope="module")
def paging(manager):
    config = f'[[receivers]]\nname = "am"\ntype = "alertmanager"\nurl = "{manager}"\ndefault = true'
    with Daemon(config=config) as daemon:
        yield daemon


def register(daemon, name, q, **options):
    status, rule = daemon.request("PUT", f"/v1/standing/{quote(name)}", {"q": q, "every": "100ms", **options})
    assert status == 200, rule
    return rule


def active(manager, name):
    return [alert for alert in fetch(f"{manager}/api/v2/alerts")[1] if alert["labels"]["alertname"] == name]


def test_the_scrape_passes_promtool_and_prometheus_can_query_it(paging, tmp_path):
    # The three figures must differ: so more keys than a tail holds, and more updates than keys.
    paging.send(AWKWARD + 2 * b"".join(b"users,dc=ams u%d\n" % number for number in range(100_000)))
    paging.request("POST", "/v1/updates", "no-key")
    (row,) = register(paging, "users", "distinct(users) by (dc)")["last"]["results"]
    register(paging, 'odd "one"', 'topk(1, awkward) by ("pod.name", standing, __name__, "9", le) > 1')
    register(paging, "nothing", "count(absent) / count(absent)")
    wait_until(lambda: "sketchd_alerts{" in paging.get("/metrics"), "the alert")

    lint = subprocess.run(
        [program("promtool"), "check", "metrics"],
        input=paging.get("/metrics"),
        capture_output=True,
        text=True,
    )
    assert (lint.returncode, lint.stderr) == (0, "")

    targets = [{"targets": [paging.url.removeprefix("http://")]}]
    config = {
        "scrape_configs": [{"job_name": "sketchd", "scrape_interval": "200ms", "static_configs": targets}]
    }
    with running("prometheus", tmp_path, config, f"--storage.tsdb.path={tmp_path}/data") as url:

        def sample(selector):
            def found():
                return fetch(f"{url}/api/v1/query?query={quote(selector)}")[1]["data"]["result"]

            (series,) = wait_until(found, selector)
            return series["metric"], series["value"][1]

        assert row["low"] < row["value"] < row["high"]
        for figure in ("value", "low", "high"):
            assert float(sample(f'sketchd_standing_{figure}{{standing="users",dc="ams"}}')[1]) == row[figure]
        assert sample('sketchd_standing_value{standing="nothing"}')[1] == "NaN"
        assert sample("sketchd_updates_accepted_total")[1] == "200001"
        labels, value = sample('sketchd_standing_value{exported_standing="x"}')
    expected = {"standing": 'odd "one"', "pod_name": 'a"b\\c\nd', "_9": "\\xff", "key": "k\x1b\\xfe"}
    assert (value, {name: labels[name] for name in expected}) == ("3", expected)


def test_an_alert_reaches_alertmanager_and_resolves(paging, manager):
    options = {"labels": {"severity": "page"}, "summary": "$value open"}
    register(paging, "open", 'distinct(sessions) by ("pod.name") > 1', **options)
    paging.send(["sessions,pod.name=é ann", "sessions,pod.name=é bob"])
    (alert,) = wait_until(lambda: active(manager, "open"), "the alert to arrive")
    assert alert["labels"] == {"alertname": "open", "pod_name": "é", "severity": "page"}
    assert (alert["annotations"]["summary"], alert["annotations"]["high"]) == ("2 open", "2")
    assert sorted(alert["annotations"]["examples"].split(", ")) == ["ann", "bob"]
    paging.send(["sessions,pod.name=é ann -1"])
    wait_until(lambda: not active(manager, "open"), "the alert to resolve")
    assert paging.status()["receivers"][0]["failed"] == 0


async def test_an_alert_stays_past_its_lease_even_while_its_query_fails(manager):
    replay = Replay(delivery=Delivery(resend_seconds=0.5))
    replay.daemon.notifier.configure(
        [ReceiverSettings(name="am", type="alertmanager", url=manager, default=True)]
    )
    replay.register("lasting", "count(a[30m]) > 0", every="100ms")
    replay.at(0, ["a x"])
    replay.at(1)
    (first,) = await until(lambda: active(manager, "lasting"))
    replay.engine.declare("a", {"horizon": "1m"})
    replay.at(2)
    assert replay.rule("lasting").error
    await until(lambda: datetime.now(UTC) > datetime.fromisoformat(first["endsAt"]))
    (later,) = active(manager, "lasting")
    assert (later["startsAt"], later["endsAt"] > first["endsAt"]) == (first["startsAt"], True)
    await replay.daemon.notifier.close()
    assert active(manager, "lasting"), "stopping the daemon must not resolve it"
