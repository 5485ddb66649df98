"""Each limit refuses by its name, and is counted in the status and in /metrics."""

import contextlib
import gzip
import json
import socket
from collections import Counter
from http.client import HTTPConnection
from unittest.mock import Mock

import pytest
from aiohttp import StreamReader
from aiohttp.test_utils import make_mocked_request
from websockets.exceptions import ConnectionClosedError, InvalidStatus
from websockets.sync.client import connect

from sketchd import SketchdError
from sketchd.api.http.bodies import Bodies
from sketchd.db.budget import MemoryBudget
from sketchd.model.limits import Limits
from tests.daemons import Daemon, wait_until
from tests.engines import OpenEngine

CONFIG = """
[limits]
max_memory = "2GB"
max_series = 5
max_line_bytes = 256
max_body_bytes = 40_000_000
max_connections = 4
max_subscriptions = 2
max_rules = 1
max_rows = 3
"""


@pytest.fixture(scope="module")
def small():
    with Daemon(config=CONFIG) as daemon:
        daemon.send([f"s,n={number} k{number}" for number in range(5)])
        yield daemon


@contextlib.contextmanager
def counted(daemon, limit, times=1):
    before = daemon.status()["limits"][limit]["refused"]
    yield
    assert daemon.status()["limits"][limit]["refused"] == before + times
    assert f'sketchd_limit_refusals_total{{limit="{limit}"}} {before + times}.0' in daemon.get("/metrics")


@pytest.mark.parametrize(
    ("limit", "status", "asked"),
    [
        ("max_series", 422, ("POST", "/v1/updates", "other k")),
        ("max_line_bytes", 422, ("POST", "/v1/updates", "s " + "k" * 300)),
        ("max_body_bytes", 413, ("POST", "/v1/updates", gzip.compress(bytes(1_000_001)) * 40)),
        ("max_rows", 400, ("POST", "/v1/query", {"q": "distinct(s) by (n)"})),
        ("max_rows", 400, ("POST", "/v1/query", {"q": "topk(4, s)"})),
        (
            "max_memory",
            400,
            (
                "PUT",
                "/v1/streams/b",
                {"also": ["bloom"], "bloom_capacity": 10**9, "bloom_false_positives": 1e-9},
            ),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_request_past_a_limit(small, limit, status, asked):
    with counted(small, limit):
        got, body = small.request(*asked)
        assert (got, limit in str(body)) == (status, True), body
    assert small.value("distinct(s)") == 5


def test_rules_can_be_replaced_at_their_limit(small):
    with counted(small, "max_rules"):
        replies = [small.request("PUT", f"/v1/standing/{name}", {"q": "count(s)"}) for name in "aab"]
    assert [status for status, _ in replies] == [200, 200, 429]
    assert "`max_rules`" in replies[2][1]["error"]["message"]


def reply_to(websocket, **request):
    websocket.send(json.dumps(request))
    return next(reply for reply in map(json.loads, websocket) if "ok" in reply)


def test_subscriptions_count_over_all_connections(small):
    with counted(small, "max_subscriptions"), connect(small.ws_url) as one, connect(small.ws_url) as other:
        replies = [reply_to(each, op="subscribe", q="count(s)") for each in (one, other, one)]
        assert [reply["ok"] for reply in replies] == [True, True, False]
        assert "`max_subscriptions`" in replies[2]["error"]["message"]
        reply_to(other, op="unsubscribe", subscription=1)
        assert reply_to(one, op="subscribe", q="count(s)")["ok"]


def test_a_websocket_message_past_the_limit_closes_its_connection(small):
    with counted(small, "max_body_bytes"), connect(small.ws_url) as websocket:
        websocket.socket.sendall(b"\x81\xff" + (40_000_001).to_bytes(8, "big") + b"mask" + b"x")
        with pytest.raises(ConnectionClosedError, match="1009"):
            websocket.recv(30)


def test_idle_http_connections_make_way_and_busy_ones_do_not(small):
    address = small.address("http")
    with contextlib.ExitStack() as stack:
        idle = [stack.enter_context(socket.create_connection(address, 30)) for _ in range(5)]
        assert idle[0].recv(1) == b""
        assert small.value("distinct(s)") == 5
        busy = [stack.enter_context(connect(small.ws_url)) for _ in range(4)]
        status, body = small.request("GET", "/v1/status")
        assert (status, "`max_connections`" in body["error"]["message"]) == (503, True)
        assert all(reply_to(websocket, op="streams")["ok"] for websocket in busy)
    wait_until(lambda: small.request("GET", "/v1/status")[0] == 200)


def test_probes_answer_while_websockets_hold_every_connection(small):
    address = small.address("http")
    with contextlib.ExitStack() as stack:
        for _ in range(4):
            stack.enter_context(connect(small.ws_url))
        probes = [stack.enter_context(contextlib.closing(HTTPConnection(*address))) for _ in range(2)]
        for probe in probes:
            probe.connect()
        for path, status in (("/healthz", 200), ("/readyz", 200), ("/v1/status", 503), ("/healthz", 200)):
            for probe in probes:
                probe.request("GET", path)
                with probe.getresponse() as response:
                    assert response.status == status, response.read()
                    response.read()
        with pytest.raises(InvalidStatus, match="503"):
            connect(small.ws_url)
    wait_until(lambda: small.request("GET", "/v1/status")[0] == 200)


def test_a_line_connection_past_the_limit_is_told_so(small):
    address = small.address("tcp")
    with counted(small, "max_connections"), contextlib.ExitStack() as stack:
        connections = [stack.enter_context(socket.create_connection(address, 30)) for _ in range(5)]
        assert b"`max_connections`" in connections[4].recv(200)


def test_bodies_under_way_share_their_room_and_a_small_one_still_gets_in():
    head = b"POST /v1/updates HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9999999\r\n\r\n"
    large = gzip.compress(b"#" * 9_000_000)

    def refused():
        status, reply = daemon.request("POST", "/v1/updates", large)
        return status == 503 and "max_memory" in reply["error"]["message"]

    def hold_more():
        # A body that is refused gives its room back, so go on until one larger than these is refused.
        unfinished = stack.enter_context(socket.create_connection(daemon.address("http"), 30))
        unfinished.sendall(head + gzip.compress(bytes(1_000_000)) * 8)
        return refused()

    with Daemon(config='[limits]\nmax_body_bytes = 10_000_000\nmax_memory = "1GB"') as daemon:
        with contextlib.ExitStack() as stack:
            wait_until(hold_more, "the room to fill")
            daemon.send("s small")
        wait_until(lambda: not refused(), "the room to empty")


@pytest.mark.parametrize(
    ("resident", "size", "fits"), [(1.1, 1_000_000, True), (1.2, 1_000_000, False), (1.2, 60_000, True)]
)
async def test_far_past_the_memory_limit_only_a_small_body_gets_in(resident, size, fits):
    budget = MemoryBudget(10**9, lambda: 0)
    budget.start(0)
    budget.measure = lambda: resident * 10**9
    bodies = Bodies(10**7, budget, refused := Counter())
    request = make_mocked_request("POST", "/", payload=(payload := StreamReader(Mock(), 1 << 20)))
    payload.feed_data(b"#" * size)
    payload.feed_eof()
    with contextlib.nullcontext() if fits else pytest.raises(SketchdError, match="far past `max_memory`"):
        async with bodies.reading(request) as body:
            assert len(body) == size
    assert refused["max_memory"] == (not fits)


@pytest.mark.parametrize(
    ("deltas", "true"),
    [([2**40] * 8193 + [1], 8193 * 2**40 + 1), ([2**40] * 8193 + [1] + [-(2**40)] * 8193, 1)],
    ids=["large", "cancelled"],
)
def test_a_sum_that_passed_2_to_the_53_is_not_called_exact(deltas, true):
    engine = OpenEngine(clock="event")
    engine.add("a", ["x"] * len(deltas), deltas=deltas, t=100)
    engine.add("below", ["x"] * 8191, deltas=2**40, t=100)
    for query in ("count(a)", 'frequency(a, "x")', "count(a) - 0"):
        answer = engine.query(query)
        (row,) = answer.results
        assert row.low <= true <= row.high
        assert not row.exact
        assert any("2^53" in warning for warning in answer.warnings)
    assert engine.query("count(below)").results[0].exact


@pytest.mark.parametrize(
    ("size", "expected"),
    [("512MB", 512_000_000), ("1.5 GiB", 3 << 29), ("2000000", 2_000_000), (10**9, 10**9)],
)
def test_sizes(size, expected):
    assert Limits(max_memory=size).bytes_of("max_memory") == expected


@pytest.mark.parametrize("size", ["512", 512, "lots", "-1GB", "5 XB", ""])
def test_what_is_no_size(size):
    with pytest.raises(ValueError, match="512MB"):
        Limits(max_memory=size)
