import re
import signal
import socket
from urllib.parse import urlsplit

import pytest

from sketchd import Client
from sketchd.cli.demo import traffic, visitors
from tests.cli.commands import running, sketchd
from tests.daemons import ANY_PORT, COLD_START_SECONDS, Daemon, fetch, wait_until
from tests.outside import program

FREE_PORTS = ["--port", "0", "--udp", ANY_PORT, "--tcp", ANY_PORT]


def test_the_flood_fires_and_resolves_within_a_minute():
    made_up = traffic.Traffic(seed=1)
    with Daemon("--clock", "event") as daemon, Client(daemon.url) as client:
        for name, settings in traffic.STREAMS.items():
            client.declare(name, **settings)
        for name, rule in traffic.RULES.items():
            client.register(name, **rule)
        for second in range(60):
            lines = [*made_up.routers(second, 1, 1000 + second), *made_up.applications(second, 1)]
            assert client.send_lines(f"{line} t={1000 + second}" for line in lines).rejected == 0
        events = client.events().events
        for name in ("flood", "slow-service"):
            assert [event.state for event in events if event.name == name] == [
                "pending",
                "firing",
                "resolved",
            ]
        for rule in client.standing():
            assert rule.error is None
            assert all(row.value > 0 for row in rule.last.results)
        assert client.query("spreaders(1, src[1m])").results[0].key == visitors.VICTIM


def test_it_serves_traffic_and_ctrl_c_stops_all_of_it(daemon, tmp_path):
    with running(daemon.url, "demo", "--http", ANY_PORT, *FREE_PORTS, cwd=tmp_path) as demo:
        urls = [
            re.search(r"http://\S+", demo.line_with(label, COLD_START_SECONDS))[0]
            for label in ("Dashboard:", "Daemon:")
        ]
        assert fetch(urls[0])[0] == 200
        with Client(urls[1]) as client:
            wait_until(lambda: {"r3", "sessions"} <= {stream.name for stream in client.streams()})
            began = visitors.night_flood(client.status().started)
            found = client.explain("src[5m]", at=began + 600)
            assert (found.onset, found.causes[0].where["dst"]) == (began, visitors.NIGHT_VICTIM)
            assert client.query("usual(count(src[1h]))").results[0].value > 1000
        demo.process.send_signal(signal.SIGINT)
        assert demo.process.wait(60) == 0
    for url in urls:
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", urlsplit(url).port))
    assert list(tmp_path.iterdir()) == []


def test_a_port_in_use_is_one_line(daemon):
    done = sketchd(daemon.url, "demo", "--http", daemon.url.removeprefix("http://"), *FREE_PORTS)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert "in use" in done.stderr


@pytest.mark.long
def test_the_cluster_demo_shows_three_sites(daemon):
    program("nats-server")
    with running(daemon.url, "demo", "--cluster", "--http", ANY_PORT, *FREE_PORTS) as demo:
        url = re.search(r"http://\S+", demo.line_with("Daemon:", COLD_START_SECONDS))[0]
        with Client(url) as hub:
            wait_until(lambda: len(hub.query("distinct(src) by (site)", missing_ok=True).results) == 3)
        demo.process.send_signal(signal.SIGINT)
        assert demo.process.wait(60) == 0
