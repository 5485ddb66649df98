import gzip
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import quote

import pytest

from sketchd.api.table import OPERATIONS
from tests.daemons import Daemon, wait_until

GZIP = {"Content-Encoding": "gzip"}
LIMIT = 2_000_000


@pytest.fixture(scope="module")
def replay():
    with Daemon("--clock", "event", config=f"[limits]\nmax_body_bytes = {LIMIT}\nmax_events = 4") as daemon:
        yield daemon


def refusal(daemon, method, path, body=None, headers=None):
    status, reply = daemon.request(method, path, body, headers)
    return status, reply["error"]["code"]


def exists(daemon, stream):
    return stream in [info["name"] for info in daemon.get("/v1/streams")["streams"]]


def test_a_bad_line_is_rejected_alone_and_shows_in_status(replay):
    before = replay.status()["updates"]
    status, receipt = replay.request("POST", "/v1/updates", "mixed a\n\nmixed b one\nmixed c")
    assert (status, receipt["accepted"], receipt["rejected"]) == (422, 2, 1)
    assert [error["line"] for error in receipt["errors"]] == [3]
    assert replay.value("distinct(mixed)") == 2
    after = replay.status()
    assert after["updates"] == before | {
        "accepted": before["accepted"] + 2,
        "rejected": before["rejected"] + 1,
    }
    assert after["recent_rejects"][-1]["text"] == "mixed b one"
    assert after["recent_rejects"][-1]["source"].startswith("http 127.0.0.1:")


def test_the_engines_rejects_come_in_order_with_the_decoders(replay):
    assert replay.request("PUT", "/v1/streams/numbers", {"numeric": True})[0] == 200
    lines = "numbers 1\n" * 30_000 + "numbers x\nnumbers\nnumbers y"
    _, receipt = replay.request("POST", "/v1/updates", lines)
    assert (receipt["accepted"], [error["line"] for error in receipt["errors"]]) == (
        30_000,
        [30_001, 30_002, 30_003],
    )


def test_a_json_array_is_taken(replay):
    status, receipt = replay.request("POST", "/v1/updates", [{"stream": "array", "key": 7, "delta": 3}])
    assert (status, receipt) == (200, {"accepted": 1, "rejected": 0, "errors": []})
    assert replay.value('frequency(array, "7")') == 3


def test_an_indented_object_is_one_update(replay):
    body = '\n{\r\n  "stream": "indented",\n  "key": "a",\n  "delta": 2\n}\n'
    assert replay.request("POST", "/v1/updates", body) == (200, {"accepted": 1, "rejected": 0, "errors": []})
    assert replay.value('frequency(indented, "a")') == 2


def test_a_stray_brace_is_rejected_alone(replay):
    _, receipt = replay.request("POST", "/v1/updates", "{\nbraced a\nbraced b\n")
    assert (receipt["accepted"], [error["line"] for error in receipt["errors"]]) == (2, [1])


def test_a_form_upload_is_refused_whole(replay):
    body = "--x\r\nContent-Type: text/plain\r\n\r\nformed a\r\n--x--\r\n"
    headers = {"Content-Type": "multipart/form-data; boundary=x"}
    assert refusal(replay, "POST", "/v1/updates", body, headers) == (400, "bad_body")
    assert not exists(replay, "Content-Type:")


@pytest.mark.parametrize("headers", [GZIP, {}])
def test_gzip_is_inflated_member_after_member(replay, headers):
    stream = f"packed{len(headers)}"
    body = gzip.compress(f"{stream} a\n".encode() * 150_000) + gzip.compress(f"{stream} b".encode())
    assert replay.request("POST", "/v1/updates", body, headers)[1]["accepted"] == 150_001
    assert replay.value(f"count({stream})") == 150_001


@pytest.mark.parametrize(
    ("body", "headers", "expected"),
    [
        (gzip.compress(b"never a\n" * 1000)[:-5], GZIP, (400, "bad_body")),
        (b"never a\n", GZIP, (400, "bad_body")),
        (b"never a\n", {"Content-Encoding": "br"}, (400, "bad_body")),
        (gzip.compress(b"never a\n" * (LIMIT // 8 + 1)), GZIP, (413, "too_large")),
        (b"never a\n" * (LIMIT // 8 + 1), {}, (413, "too_large")),
    ],
    ids=["cut", "plain", "brotli", "inflates too far", "too long"],
)
def test_a_broken_or_oversized_body_changes_nothing(replay, body, headers, expected):
    assert refusal(replay, "POST", "/v1/updates", body, headers) == expected
    assert not exists(replay, "never")


def test_a_repeated_idempotency_key_counts_once_even_while_the_first_runs(replay):
    body = "once a\n" * 250_000 + "once"
    with ThreadPoolExecutor(4) as pool:
        replies = list(
            pool.map(
                lambda _: replay.request("POST", "/v1/updates", body, {"Idempotency-Key": "k1"}), range(6)
            )
        )
    assert replies == [replies[0]] * 6
    assert (replies[0][0], replay.value("count(once)")) == (422, 250_000)


def test_a_post_that_broke_off_can_be_retried_under_its_key(replay):
    body = b"retried a\n" * 1000
    with socket.create_connection(replay.address("http")) as connection:
        head = "POST /v1/updates HTTP/1.1\r\nHost: h\r\nIdempotency-Key: k2\r\n"
        head += f"Content-Length: {len(body)}\r\n\r\n"
        connection.sendall(head.encode() + body[:5000])
        connection.shutdown(socket.SHUT_WR)
        connection.recv(1)
    replay.request("POST", "/v1/updates", body, {"Idempotency-Key": "k2"})
    assert replay.value("count(retried)") == 1000


def test_a_senders_own_rejects_count_once(replay):
    example = {"line": 4, "code": "short_row", "reason": "too few columns"}
    report = {"counts": {"short_row": 7}, "examples": [example], "source": "f.csv"}
    for _ in range(2):
        assert replay.request("POST", "/v1/rejects", report, {"Idempotency-Key": "k3"}) == (
            200,
            {"rejected": 7},
        )
    status = replay.status()
    assert status["rejected_by_reason"]["short_row"] == 7
    assert status["recent_rejects"][-1]["source"].startswith("f.csv 127.0.0.1:")


def test_a_query_is_the_same_by_get_and_post(replay):
    replay.send(["asked a", "asked b"])
    answer = replay.get("/v1/query?q=distinct(asked)&confidence=0.9")
    assert (answer["confidence"], answer["results"][0]["value"]) == (0.9, 2)
    assert replay.request("POST", "/v1/query", {"q": "distinct(asked)", "confidence": 0.9}) == (200, answer)
    assert replay.get("/v1/query?q=count(absent)&missing_ok=true")["results"][0]["value"] == 0
    assert replay.request("GET", "/v1/query?q=count(a))")[1]["error"]["position"] == 8


@pytest.mark.parametrize(
    ("method", "path", "body", "expected"),
    [
        ("GET", "/v1/query", None, (400, "bad_request")),
        ("GET", "/v1/query?q=", None, (400, "syntax")),
        ("GET", "/v1/query?q=%ff%00", None, (400, "syntax")),
        ("GET", "/v1/query?q=count(absent)", None, (400, "unknown_stream")),
        ("GET", "/v1/query?q=1&confidence=high", None, (400, "bad_request")),
        ("GET", "/v1/query?q=count(a)&confidence=95", None, (400, "bad_argument")),
        ("GET", "/v1/query?q=count(a)&confidence=nan", None, (400, "bad_argument")),
        ("GET", "/v1/query?q=" + "%31" * 17_000, None, (400, "query_too_large")),
        ("POST", "/v1/query", "{", (400, "bad_request")),
        ("POST", "/v1/query", "[]", (400, "bad_request")),
        ("POST", "/v1/query", '{"q": ' + "[" * 100_000, (400, "bad_request")),
        ("POST", "/v1/query", b'{"q": "\xff"}', (400, "bad_request")),
        ("POST", "/v1/packets", "not a capture", (400, "bad_body")),
        ("POST", "/v1/rejects", {"counts": {"Any text": 1}}, (400, "bad_request")),
        ("PUT", "/v1/streams/s", {"horizont": "1h"}, (400, "bad_settings")),
        ("DELETE", "/v1/streams/absent", None, (404, "unknown_stream")),
        ("GET", "/v1/streams/absent/history", None, (404, "unknown_stream")),
        ("PUT", "/v1/standing/r", {"q": "count(a) > 1", "for": 10}, (400, "bad_rule")),
        ("PUT", "/v1/standing/r", {"q": "count(a) > 1", "notify": ["nobody"]}, (400, "bad_rule")),
        ("PUT", "/v1/standing/a%0Ab", {"q": "count(a)"}, (400, "bad_rule")),
        ("PUT", "/v1/standing/r", {"q": "count(a[2h])"}, (400, "window_too_long")),
        ("GET", "/v1/standing/%ff", None, (404, "unknown_standing")),
        ("GET", "/v1/events?after=-1", None, (400, "bad_request")),
        ("GET", "/v1/ws", None, (400, "bad_request")),
        ("GET", "/v2", None, (404, "not_found")),
        ("GET", "/v1/updates", None, (405, "bad_method")),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_request_gets_its_code(replay, method, path, body, expected):
    assert refusal(replay, method, path, body) == expected


def test_a_peer_that_does_not_speak_http_leaves_no_traceback(replay):
    with socket.create_connection(replay.address("http")) as connection:
        connection.sendall(b"r1 192.0.2.7\n")
        assert b" 400 " in connection.recv(100)
    assert "Traceback" not in replay.log


def test_a_stream_of_any_name_is_declared_and_dropped(replay):
    name = "a/{é}%41/history"
    path = f"/v1/streams/{quote(name, safe='')}"
    status, stream = replay.request("PUT", path, {"k": 64})
    assert (status, stream["name"], stream["settings"]["k"]) == (200, name, 64)
    replay.send([f"{name} x"])
    assert refusal(replay, "PUT", path, {"numeric": True}) == (409, "conflict")
    assert replay.request("DELETE", path) == (200, {"name": name})
    assert not exists(replay, name)


def test_a_rule_is_put_read_put_back_and_removed(replay):
    replay.send(["ruled a t=1000.5"])
    given = {"q": "count(ruled[2s]) > 0", "every": "1s", "for": "1s"}
    assert replay.request("PUT", "/v1/standing/ruled", given)[0] == 200
    replay.send(["other a t=1002"])
    rule = replay.get("/v1/standing/ruled")
    assert rule.items() >= (given | {"name": "ruled", "threshold": 0, "streams": ["ruled"]}).items()
    assert [alert["state"] for alert in rule["alerts"]] == ["firing"]
    assert replay.get("/v1/standing") == {"standing": [rule]}
    assert replay.request("PUT", "/v1/standing/ruled", rule) == (200, rule)
    assert [answer["time"] for answer in replay.get("/v1/standing/ruled/history")["history"]] == [1001, 1002]
    assert replay.get("/v1/standing/ruled/history?after=1001")["history"] == [rule["last"]]

    replay.send(["ruled a t=1010.5", "other a t=1020"])
    log = replay.get("/v1/events")
    assert ([event["seq"] for event in log["events"]], log["missed"], log["last"]) == ([3, 4, 5, 6], 2, 6)
    assert [event["state"] for event in replay.get("/v1/events?after=4")["events"]] == ["firing", "resolved"]
    assert [event["seq"] for event in replay.get("/v1/events?limit=1")["events"]] == [6]
    assert replay.get("/v1/events?after=6&log=older")["events"] == log["events"]

    assert replay.request("DELETE", "/v1/standing/ruled")[0] == 200
    assert refusal(replay, "GET", "/v1/standing/ruled") == (404, "unknown_standing")


def test_a_busy_stream_is_recorded(daemon):
    daemon.send([f"recorded k{number} p=0.5" for number in range(800)])
    path = "/v1/streams/recorded/history"
    point = wait_until(lambda: daemon.get(path)["points"], "a recorded point", timeout=60)[0]
    assert [point[figure]["value"] for figure in ("distinct", "variance")] == pytest.approx([400, 200])
    assert point["rate"] > 0


def test_the_manual_lists_every_route_op_and_status_field(replay):
    manual = (Path(__file__).parents[2] / "docs" / "api.md").read_text()
    routes = {one.route.replace("{name}", "NAME") for one in OPERATIONS if one.route}
    assert set(re.findall(r"^\| `([A-Z]+ /\S+)`", manual, re.MULTILINE)) == routes
    assert [
        name
        for name in [*(one.op for one in OPERATIONS if one.op), *replay.status()]
        if f"`{name}`" not in manual
    ] == []
    assert replay.request("GET", "/healthz")[0] == replay.request("GET", "/readyz")[0] == 200
