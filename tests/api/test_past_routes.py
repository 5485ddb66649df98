"""`at`, ranges and backtests, alike by GET, by POST and over the WebSocket."""

import json
import re
from urllib.parse import urlencode

import pytest
from websockets.sync.client import connect

from tests.alerting.replays import START
from tests.api.pasts import NOW, daemon_with_a_past

Q = "distinct(src[1m])"
SPAN = {"q": Q, "start": START + 60, "end": NOW, "step": "1m"}


@pytest.fixture(scope="module")
def past():
    with daemon_with_a_past() as daemon:
        yield daemon


def ask(daemon, op, **fields):
    """The status and the reply, on which all ways of asking must agree."""
    status, reply = daemon.request("POST", f"/v1/{op}", fields)
    if op != "backtest":
        assert daemon.request("GET", f"/v1/{op}?{urlencode(fields)}") == (status, reply)
    with connect(daemon.ws_url) as websocket:
        websocket.send(json.dumps({"id": 1, "op": op, **fields}))
        assert json.loads(websocket.recv(30)) == {"id": 1, "ok": status == 200, **reply}
    return status, reply


@pytest.mark.parametrize("at", [START + 120, "2023-11-14T22:16:00Z", "2023-11-14T23:16:00+01:00"])
def test_a_query_at_a_moment(past, at):
    _, answer = ask(past, "query", q=Q, at=at)
    (row,) = answer["results"]
    assert (answer["time"], row["value"], row["exact"]) == (START + 120, 20, True)


def test_a_range_has_nulls_in_the_future(past):
    _, found = ask(past, "range", **SPAN | {"q": 'distinct(src{dc="ams"}[1m]) > 15', "end": NOW + 60})
    values = [10, 20, 30, None]
    assert found["times"] == [START + 60, START + 120, NOW, NOW + 60]
    assert found["results"] == [
        {"labels": {}, "exact": [True, True, True, None]}
        | dict.fromkeys(["value", "low", "high"], values)
        | dict.fromkeys(["holds", "holds_surely"], [False, True, True, None])  # noqa: RUF024
    ]


def test_a_backtest_changes_nothing(past):
    _, tested = ask(past, "backtest", **SPAN | {"q": f"{Q} > 15", "for": "1m"})
    story = [(event["time"], event["state"]) for event in tested["events"]]
    assert story == [(START + 120, "pending"), (NOW, "firing")]
    assert (past.get("/v1/events")["events"], past.get("/v1/standing")["standing"]) == ([], [])


@pytest.mark.parametrize(
    ("op", "fields", "code", "cause"),
    [
        ("query", {"q": Q, "at": NOW + 1}, "out_of_range", "future; it is now 2023-11-14 22:17:00"),
        ("query", {"q": Q, "at": 4}, "out_of_range", "keeps 90d"),
        ("query", {"q": Q, "at": "yesterday"}, "bad_argument", "`at` must be Unix seconds or RFC 3339"),
        ("query", {"q": Q, "at": "2023-11-14T22:16:00"}, "bad_argument", "RFC 3339"),
        ("query", {"q": "count(src[last 5])", "at": START}, "unsupported", "has no past"),
        ("range", SPAN | {"end": START}, "bad_argument", "`end` is before `start`"),
        ("range", SPAN | {"start": "nan"}, "bad_argument", "`start` must be"),
        ("range", SPAN | {"step": "0s"}, "bad_argument", "at least 1ms"),
        ("range", SPAN | {"step": "often"}, "bad_argument", "not a duration"),
        ("range", {"q": Q, "start": START, "end": NOW}, "bad_request", "`step` is missing"),
        ("range", SPAN | {"q": "distinct(scr)"}, "unknown_stream", "did you mean `src`"),
        ("backtest", SPAN, "bad_rule", "not a condition"),
    ],
)
def test_bad_input_is_explained(past, op, fields, code, cause):
    status, reply = ask(past, op, **fields)
    assert (status, reply["error"]["code"]) == (400, code)
    assert cause in reply["error"]["message"]


def test_too_many_times_name_a_step_that_does(past):
    fields = {"q": Q, "start": NOW, "end": NOW + 86_400, "step": 1}
    error = ask(past, "range", **fields)[1]["error"]
    (step,) = re.findall(r"86,401 times.*a step of (\w+) would do", error["message"])
    assert error["code"] == "query_too_large"
    assert ask(past, "range", **fields | {"step": step})[0] == 200


def test_the_metrics_have_the_status_of_history(past, daemon):
    past.stop()  # It seals what it has.
    past.start()
    history = past.status()["storage"]["history"]
    shown = dict(re.findall(r"^sketchd_history_(\w+) (\S+)", past.get("/metrics"), re.MULTILINE))
    assert (float(shown["bytes"]), float(shown["files"])) == (history["bytes"], history["files"])
    assert float(shown["limit_bytes"]) == pytest.approx(history["limit"], rel=0.1)  # It follows the disk.
    assert history["files"] > 0
    assert "sketchd_history" not in daemon.get("/metrics")
