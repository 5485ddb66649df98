"""The WebSocket, through a client that shares no code with the daemon."""

import json
import socket

import pytest
from websockets.sync.client import connect

from tests.daemons import Daemon, wait_until


class Peer:
    def __init__(self, connection):
        self.connection = connection
        self.pushed = []

    def send(self, message):
        self.connection.send(message)
        while "id" not in (reply := self.receive()):
            self.pushed.append(reply)
        return reply

    def ask(self, op, **fields):
        reply = self.send(json.dumps({"id": op, "op": op, **fields}))
        assert (reply.pop("id"), reply.pop("ok")) == (op, True), reply
        return reply

    def receive(self):
        return json.loads(self.connection.recv(timeout=30))

    def push(self):
        return self.pushed.pop(0) if self.pushed else self.receive()

    def nothing_is_pushed(self):
        """What was due before a request goes out before the reply to the next one."""
        self.ask("streams")
        self.ask("streams")
        return not self.pushed


@pytest.fixture(scope="module")
def replay():
    with Daemon("--clock", "event", config="[limits]\nmax_events = 500") as daemon:
        daemon.send(["clock tick t=1000"])
        yield daemon


@pytest.fixture
def peer(replay):
    with connect(replay.ws_url, proxy=None) as connection:
        yield Peer(connection)


def advance(replay, seconds):
    replay.send([f"clock tick t={replay.status()['time'] + seconds}"])


def test_an_alert_fires_and_resolves_on_updates_over_udp(daemon):
    with connect(daemon.ws_url, proxy=None) as connection, socket.socket(type=socket.SOCK_DGRAM) as udp:
        peer, address = Peer(connection), daemon.address("udp")
        peer.ask("register", name="ws-flood", q="distinct(ws_src) > 20", every="50ms", **{"for": "100ms"})
        sources = [f"203.0.113.{host}" for host in range(30)]
        udp.sendto("\n".join(f"ws_src {source}" for source in sources).encode(), address)
        pending, firing = peer.push(), peer.push()
        udp.sendto("\n".join(f"ws_src {source} -1" for source in sources).encode(), address)
        resolved = peer.push()
        peer.ask("unregister", name="ws-flood")
    story = [(event["type"], event["state"], event["value"]) for event in (pending, firing, resolved)]
    assert story == [("alert", "pending", 30), ("alert", "firing", 30), ("alert", "resolved", 0)]
    assert pending["seq"] < firing["seq"] < resolved["seq"]
    assert firing["examples"]
    assert set(firing["examples"]) <= set(sources)


def test_update_takes_text_or_a_list_and_a_key_counts_once(peer):
    assert peer.ask("update", lines="taken a\ntaken b")["accepted"] == 2
    lines = '["taken c\\n", {"stream": "taken",\n "key": 1.50}, "taken"]'
    for _ in range(2):
        reply = peer.send(f'{{"id": 1, "op": "update", "idempotency_key": "w", "lines": {lines}}}')
        assert (reply["ok"], reply["accepted"], reply["errors"][0]["line"]) == (True, 2, 3)
    assert peer.ask("query", q='count(taken) + frequency(taken, "1.50")')["results"][0]["value"] == 5


def test_ops_reply_as_their_http_twins(replay, peer):
    peer.ask("register", name="twin", q="count(clock)")
    advance(replay, 2)
    assert peer.ask("query", q="count(clock)") == replay.query("count(clock)")
    assert peer.ask("streams") == replay.get("/v1/streams")
    assert peer.ask("standing") == replay.get("/v1/standing")
    assert peer.ask("standing", name="twin") == replay.get("/v1/standing/twin")
    assert peer.ask("history", name="twin") == replay.get("/v1/standing/twin/history")
    assert peer.ask("status")["updates"] == replay.status()["updates"]
    peer.ask("unregister", name="twin")


@pytest.mark.parametrize(
    ("message", "request_id", "code"),
    [
        ("hello", None, "bad_request"),
        ("[1]", None, "bad_request"),
        (b"\xff\x00", None, "bad_request"),
        ('{"id": 7, "op": "query", "q": oops}', 7, "bad_request"),
        ('{"id": "x", "op": "query", "q": "\\ud800"}', "x", "bad_request"),
        ('{"id": 7}', 7, "unknown_op"),
        ('{"id": [7], "op": {}}', [7], "unknown_op"),
        ('{"id": 7, "op": "query", "q": 5}', 7, "bad_request"),
        ('{"id": 7, "op": "query", "q": "count("}', 7, "syntax"),
        ('{"id": 7, "op": "update"}', 7, "bad_request"),
        ('{"id": 7, "op": "update", "lines": [5]}', 7, "bad_request"),
        ('{"id": 7, "op": "subscribe"}', 7, "bad_request"),
        ('{"id": 7, "op": "subscribe", "q": "count(a[2h])"}', 7, "window_too_long"),
        ('{"id": 7, "op": "subscribe", "name": "absent"}', 7, "unknown_standing"),
        ('{"id": 7, "op": "unsubscribe", "subscription": 9}', 7, "unknown_subscription"),
        ('{"id": 7, "op": "register", "q": "count(a)"}', 7, "bad_rule"),
    ],
)
def test_a_bad_message_gets_an_error_and_the_connection_stays(peer, message, request_id, code):
    reply = peer.send(message)
    assert (reply["id"], reply["ok"], reply["error"]["code"]) == (request_id, False, code)
    assert peer.ask("status")["subscriptions"] == 0


def test_a_subscription_answers_at_once_then_at_each_tick_until_it_ends(replay, peer):
    number = peer.ask("subscribe", q="count(followed)", every="1s")["subscription"]
    first = peer.push()
    assert (first["type"], first["subscription"], first["results"][0]["value"]) == ("result", number, 0)
    replay.send(["followed a"])
    advance(replay, 1)
    second = peer.push()
    assert (second["time"], second["results"][0]["value"]) == (first["time"] + 1, 1)
    peer.ask("unsubscribe", subscription=number)
    advance(replay, 1)
    assert peer.nothing_is_pushed()


def test_a_subscription_ends_with_its_connection_and_a_rule_stays(replay):
    with connect(replay.ws_url, proxy=None) as connection:
        Peer(connection).ask("register", name="stays", q="count(clock)")
        Peer(connection).ask("subscribe", q="count(clock)")
        assert replay.status()["subscriptions"] == 1
    wait_until(lambda: replay.status()["subscriptions"] == 0)
    assert replay.request("DELETE", "/v1/standing/stays")[0] == 200
    before = replay.status()["ticks"]["run"]
    advance(replay, 5)
    assert replay.status()["ticks"]["run"] <= before + 1


def test_a_subscription_by_name_follows_changes_and_ends_with_the_rule(replay, peer):
    peer.ask("register", name="named", q="count(absent)")
    peer.ask("subscribe", name="named")
    assert peer.push()["query"] == "count(absent)"
    peer.ask("register", name="named", q="count(clock)")
    advance(replay, 1)
    assert peer.push()["query"] == "count(clock)"
    peer.ask("unregister", name="named")
    assert peer.push()["error"]["code"] == "unknown_standing"
    assert peer.ask("status")["subscriptions"] == 0


def test_a_reader_that_comes_back_misses_nothing_and_sees_nothing_twice(replay, peer):
    place = peer.ask("events")
    peer.ask("register", name="blink", q="count(blink[1s]) > 0")
    for _ in range(2):
        replay.send(["blink a"])
        advance(replay, 3)
    seqs = list(range(place["last"] + 1, place["last"] + 5))
    assert [peer.push()["seq"] for _ in seqs] == seqs
    assert peer.nothing_is_pushed()
    with connect(replay.ws_url, proxy=None) as connection:
        returned = Peer(connection)
        returned.ask("events", after=seqs[1], log=place["log"])
        assert [returned.push()["seq"] for _ in range(2)] == seqs[2:]
        assert returned.nothing_is_pushed()
    peer.ask("unregister", name="blink")


def test_a_reader_that_stalls_delays_nobody_and_learns_what_it_lost(replay, peer):
    narrow = socket.socket()
    narrow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
    narrow.connect(replay.address("http"))
    with connect(replay.ws_url, sock=narrow, max_queue=1) as connection:
        stalled = Peer(connection)
        seen = stalled.ask("events")["last"]
        stalled.ask("subscribe", q="count(clock)")
        peer.ask("register", name="wide", q="count(wide[1s]) by (n) > 0", summary="x" * 10_000)
        for _ in range(10):
            replay.send([f"wide,n={n} a" for n in range(100)])
            advance(replay, 3)
            assert {peer.push()["type"] for _ in range(200)} == {"alert"}
        status, missed, results = peer.ask("status"), 0, []
        while not results or results[-1] < status["time"]:
            match stalled.push():
                case {"type": "gap", "missed": count}:
                    missed, seen = missed + count, seen + count
                case {"type": "alert", "seq": seq}:
                    seen += 1
                    assert seq == seen
                case result:
                    results.append(result["time"])
    peer.ask("unregister", name="wide")
    assert (seen, missed > 0, len(results) < 10) == (status["last_event"], True, True)
