"""What a real daemon says of input that it did not count."""

import http.client
import json
import os
import signal
import socket
import sys
import tempfile

import pytest
from websockets.sync.client import connect

from sketchd import Client
from sketchd_dashboard.pages import health
from tests.cli.commands import sketchd
from tests.daemons import ANY_PORT, Daemon, wait_until
from tests.formats.flows import wire
from tests.formats.flows.traffic import FLOW

LATE = 'visits,city="Den Haag",host=a-name-long-enough-to-fill-a-column ann 3 p=0.5 t=9999999999.25 g=shop'

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells")


@pytest.fixture(scope="module")
def daemon():
    with tempfile.TemporaryDirectory() as folder:
        flags = "--statsd", ANY_PORT, "--flows", ANY_PORT, "--unix", f"{folder}/lines"
        with Daemon(*flags, config='[[streams]]\nmatch = "src"\nnumeric = true') as running:
            yield running


def rejects_from(daemon, source, count=1):
    def found():
        rejects = [one for one in daemon.status()["recent_rejects"] if one["source"] == source]
        return len(rejects) == count and [(one["line"], one["text"]) for one in rejects]

    return wait_until(found, f"rejects from {source}", 5)


def name_of(sender):
    return "{}:{}".format(*sender.getsockname())


@pytest.mark.parametrize(
    ("listener", "source", "good", "bad", "shown"),
    [
        ("udp", "udp", "fine a", LATE, LATE),
        ("statsd", "statsd udp", "level:1|g", "level:ann|s|#host:a", "level,host=a ann"),
    ],
)
def test_each_datagram_of_a_burst_names_its_own_sender_and_line(daemon, listener, source, good, bad, shown):
    address = daemon.address(listener)
    with socket.socket(type=socket.SOCK_DGRAM) as first, socket.socket(type=socket.SOCK_DGRAM) as second:
        for sender in (first, second):
            sender.connect(address)
        daemon.process.send_signal(signal.SIGSTOP)  # So that they are read together.
        try:
            for _ in range(100):
                first.send(good.encode())
            second.send(f"{good}\n\n{bad}\n".encode())
            first.send(b"junk")
            second.send(bad.encode())
        finally:
            daemon.process.send_signal(signal.SIGCONT)
        assert rejects_from(daemon, f"{source} {name_of(second)}", 2) == [(3, shown), (1, shown)]
        assert rejects_from(daemon, f"{source} {name_of(first)}") == [(1, "junk")]


def test_a_refused_flow_names_its_sender(daemon):
    with socket.socket(type=socket.SOCK_DGRAM) as router:
        router.connect(daemon.address("flows"))
        router.send(wire.netflow_5([FLOW]))
        line = "src,exporter=127.0.0.1 10.0.0.1 dst=10.0.0.2 protocol=tcp src_port=5 dst_port=443 g=10.0.0.2"
        assert rejects_from(daemon, f"flows {name_of(router)}") == [(1, line)]


def test_http_names_its_sender_and_the_status_command_shows_the_whole_line(daemon):
    connection = http.client.HTTPConnection(*daemon.address("http"))
    connection.request("POST", "/v1/updates", LATE)
    source = f"http {name_of(connection.sock)}"
    assert json.load(connection.getresponse())["errors"][0]["text"] == LATE
    connection.close()
    last = sketchd(daemon.url, "status").stdout.splitlines()[-1]
    assert source in last
    assert last.endswith(LATE)


def test_a_websocket_names_its_sender(daemon):
    with connect(daemon.ws_url, proxy=None) as peer:
        peer.send(json.dumps({"op": "update", "lines": LATE}))
        assert rejects_from(daemon, f"websocket {name_of(peer.socket)}") == [(1, LATE)]


@linux_only
def test_a_unix_connection_names_its_process(daemon):
    with socket.socket(socket.AF_UNIX) as sender:
        sender.connect(daemon.status()["listeners"]["unix"][0])
        sender.sendall(b"junk\n")
        assert rejects_from(daemon, f"unix pid {os.getpid()} uid {os.getuid()}") == [(1, "junk")]


@linux_only
def test_drops_are_said_to_be_datagrams(daemon):
    address = daemon.address("udp")
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        daemon.process.send_signal(signal.SIGSTOP)
        try:
            for _ in range(700):  # More than the largest buffer that it asks for.
                sender.sendto(b"#" * 60_000, address)
        finally:
            daemon.process.send_signal(signal.SIGCONT)
    dropped = wait_until(lambda: daemon.status()["updates"]["dropped"], "drops")
    assert f"{dropped} datagrams (kernel {dropped})" in sketchd(daemon.url, "status").stdout
    assert daemon.status()["dropped_unit"] == "datagrams"
    with Client(daemon.url) as client:
        assert f"{dropped} datagrams" in str(health._reasons(client.status()))
    for name in ("datagrams", "updates"):
        assert f'sketchd_{name}_dropped_total{{reason="kernel"}} {dropped}.0' in daemon.get("/metrics")
