"""Bounded abuse of a daemon of our own on loopback. The tests run a little of it, a benchmark all."""

import contextlib
import gzip
import json
import resource
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from websockets.sync.client import connect

from sketchd import Client
from sketchd.model.status import Status
from tests.daemons import Daemon

MEGABYTE = 1 << 20
_ROWS_A_BUSY_SERIES = 12_000


class Outcome(NamedTuple):
    peak_bytes: int
    waits: list
    status: Status


def abused(*, names, line_bytes, bombs, idle, busy_series, limits=""):
    """Raises if the normal client ever goes without its right answer."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 1 << 16), hard))
    with (
        Daemon(config=f'[limits]\nmax_memory = "512MB"\n{limits}', persist=True) as daemon,
        Client(daemon.url, timeout=60) as client,
        contextlib.ExitStack() as held,
        ThreadPoolExecutor(4) as pool,
    ):
        daemon.forget_peak()  # It may be the compiler's.
        lines, http = daemon.address("tcp"), daemon.address("http")
        client.send("normal", [0])
        client.send("watched", range(1000))
        _send(lines, (b"busy,n=%d first\n" % number for number in range(busy_series)))
        _subscribe_and_never_read(daemon, held)
        for address in [http, lines] * idle:
            held.enter_context(socket.create_connection(address, timeout=60))
        abuses = [
            pool.submit(_send, lines, _new_names(names)),
            pool.submit(_send, lines, [b"x" * MEGABYTE] * (line_bytes // MEGABYTE)),
            pool.submit(_send, lines, _growing_series(busy_series)),
            pool.submit(_post_bombs, http, bombs),
        ]
        waits = []
        while not waits or not all(abuse.done() for abuse in abuses):
            began = time.monotonic()
            client.send("normal", [0])
            (row,) = client.query("count(normal)").results
            waits.append(time.monotonic() - began)
            assert row.value == 1 + len(waits)
            time.sleep(0.05)
        for abuse in abuses:
            abuse.result()
        status = client.status()
        return Outcome(daemon.peak_bytes(), waits, status)


def _send(address, chunks):
    """Returns once the daemon has read it all."""
    with socket.create_connection(address, timeout=600) as connection:
        for chunk in chunks:
            connection.sendall(chunk)
        connection.shutdown(socket.SHUT_WR)
        assert connection.recv(200) == b""


def _new_names(count):
    for start in range(0, count, 1000):
        yield b"".join(b"name%d,host=h%d key\n" % (number, number) for number in range(start, start + 1000))


def _growing_series(count):
    """Series that were let in while they were small, and then outgrow the budget together."""
    template = b"".join(b"busy,n=%d @-0\n" % number for number in range(count))
    for row in range(_ROWS_A_BUSY_SERIES):
        yield template.replace(b"@", b"%d" % row)


def _post_bombs(address, count):
    bomb = gzip.compress(bytes(8 * MEGABYTE)) * 128
    request = b"POST /v1/updates HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % len(bomb)

    def post(_):
        with socket.create_connection(address, timeout=600) as connection:
            connection.sendall(request + bomb)
            return connection.recv(12)

    with ThreadPoolExecutor(count) as pool:
        assert set(pool.map(post, range(count))) <= {b"HTTP/1.1 413", b"HTTP/1.1 503"}


def _subscribe_and_never_read(daemon, held):
    subscriber = held.enter_context(connect(daemon.ws_url, max_queue=1, close_timeout=0, ping_interval=None))
    for _ in range(20):
        subscriber.send(json.dumps({"op": "subscribe", "q": "sample(1000, watched)", "every": "1s"}))
