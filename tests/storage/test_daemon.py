"""Real daemons that are stopped, killed and starved of disk."""

import json
import resource
import socket
import subprocess

import pytest
from websockets.sync.client import connect

from tests.daemons import ANY_PORT, SKETCHD, wait_until
from tests.formats.flows import wire
from tests.formats.flows.traffic import FLOW
from tests.storage.forked import ForkedDaemon

CONFIG = """
[[standing]]
name = "from_file"
q = "count(users) > 0"
every = "50ms"
"""
ADDRESSES = [(8, 4), (12, 4)]


def story(daemon, name):
    return [event["state"] for event in daemon.get("/v1/events")["events"] if event["name"] == name]


def send_datagram(daemon, listener, payload):
    """Returns once it is stored, which a later acknowledgement implies."""
    accepted = daemon.status()["updates"]["accepted"]
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.sendto(payload, daemon.address(listener))
    wait_until(lambda: daemon.status()["updates"]["accepted"] > accepted, "the datagram")
    daemon.send("")


def flows(*sets):
    return wire.message(10, *sets, wire.data_set(256, ADDRESSES, ["198.18.0.1", "198.18.0.2"]))


def limit_files(daemon, size):
    """A write past this size fails as on a full disk."""
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))


def test_everything_outlasts_a_kill_and_a_stop():
    with ForkedDaemon("--statsd", ANY_PORT, "--flows", ANY_PORT, config=CONFIG, persist=True) as daemon:
        key = {"Idempotency-Key": "not UTF-8: \xff"}
        first_reply = daemon.request("POST", "/v1/updates", "users,dc=a ann\nusers", key)
        daemon.request("PUT", "/v1/streams/declared", {"k": 64})
        daemon.request("PUT", "/v1/standing/gone", {"q": "count(users)"})
        daemon.request("DELETE", "/v1/standing/gone")
        daemon.request("PUT", "/v1/standing/slow", {"q": "count(users) > 0", "every": "50ms", "for": "1h"})
        wait_until(lambda: story(daemon, "slow") and story(daemon, "from_file"), "the alerts")
        send_datagram(daemon, "statsd", b"level:10|g\nhits:0.75|c")
        send_datagram(daemon, "flows", flows(wire.template_set(10, 256, ADDRESSES)))
        send_datagram(daemon, "flows", wire.netflow_5([FLOW], sampling=100))
        events, alerts = daemon.get("/v1/events"), daemon.get("/v1/standing/slow")["alerts"]
        with connect(daemon.ws_url, proxy=None) as websocket:
            websocket.send(json.dumps({"op": "update", "lines": "users,dc=b bob"}))
            assert json.loads(websocket.recv())["accepted"] == 1
            daemon.kill()

        daemon.start()
        assert daemon.status()["storage"]["data_dir"] == str(daemon.data_home / "sketchd")
        assert daemon.request("POST", "/v1/updates", "users,dc=a ann\nusers", key) == first_reply
        assert daemon.value("count(users[1h])") == 2
        assert [rule["name"] for rule in daemon.get("/v1/standing")["standing"]] == ["from_file", "slow"]
        assert daemon.get("/v1/standing/slow")["alerts"][0]["since"] == alerts[0]["since"]
        wait_until(lambda: daemon.status()["ticks"]["run"] > 4, "some ticks")
        assert daemon.get("/v1/events") == events
        second = [SKETCHD, "serve", "--data-dir", daemon.data_home / "sketchd", "--http", ANY_PORT]
        refused = subprocess.run([*second, "--udp", "off", "--tcp", "off"], capture_output=True, timeout=120)
        assert (refused.returncode, b"another sketchd is using it" in refused.stderr) == (1, True)
        with socket.create_connection(daemon.address("tcp")) as connection:
            connection.sendall(b"users,dc=c cy\n")
            daemon.wait_for_updates(1)
            connection.sendall(b"users,dc=c di\n")
            assert daemon.stop() == 0

        daemon.config_path.write_text("")
        daemon.start()
        assert daemon.value("count(users)") == 4
        assert story(daemon, "from_file") == ["firing", "resolved"]
        assert daemon.get("/v1/streams")["streams"][0]["settings"]["k"] == 64
        send_datagram(daemon, "statsd", b"level:+1|g\nhits:0.25|c")
        assert (daemon.value("sum(level[last 1])"), daemon.value("count(hits)")) == (11, 1)
        assert any("sampled" in warning for warning in daemon.query("distinct(src)")["warnings"])
        send_datagram(daemon, "flows", flows())
        assert daemon.value('frequency(src, "198.18.0.1")') == 2


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux")
def test_on_a_full_disk_alerts_go_on_and_acknowledgements_wait_for_space(tmp_path):
    config = '[[standing]]\nname = "many"\nq = "count(s) > 20000"\nevery = "50ms"'
    lines, key = "\n".join(f"s key-{number}" for number in range(20_000)), {"Idempotency-Key": "big"}
    with ForkedDaemon("--data-dir", tmp_path, config=config) as daemon:
        limit_files(daemon, 50_000)
        status, reply = daemon.request("POST", "/v1/updates", lines, key)
        assert (status, reply["error"]["code"]) == (503, "storage_failed")
        assert daemon.request("GET", "/readyz") == (
            503,
            "cannot write to the data directory: File too large\n",
        )
        assert daemon.request("GET", "/healthz")[0] == 200
        assert "sketchd_storage_healthy 0" in daemon.get("/metrics")
        assert daemon.request("POST", "/v1/updates", "s refused")[0] == 503
        assert daemon.request("PUT", "/v1/standing/refused", {"q": "count(s)"})[0] == 503
        with socket.create_connection(daemon.address("tcp")) as connection:
            connection.sendall(b"s over-tcp\n")
        wait_until(lambda: story(daemon, "many"), "the alert")

        limit_files(daemon, resource.RLIM_INFINITY)
        wait_until(lambda: daemon.request("GET", "/readyz")[0] == 200, "it to recover")
        assert daemon.request("POST", "/v1/updates", lines, key)[1]["accepted"] == 20_000
        daemon.send("s afterwards")
        limit_files(daemon, 50_000)
        assert daemon.request("POST", "/v1/updates", lines)[0] == 503
        daemon.kill()
        daemon.start()
        assert "torn write" in daemon.log
        assert (daemon.value("count(s)"), story(daemon, "many")) == (20_002, ["firing"])
