"""Prometheus's read routes. Grafana's requests are as in its `promlib` and `grafana-prometheus`."""

import time
from urllib.parse import urlencode

import pytest

from sketchd import __version__
from sketchd.api.prometheus import pickers
from sketchd.work.pacing import Work
from tests.alerting.replays import START, Replay
from tests.api.pasts import NOW, daemon_with_a_past

FORM = {"Content-Type": "application/x-www-form-urlencoded"}
BY_DC = "distinct(src[1m]) by (dc)"
SPAN = {"start": START + 60, "end": NOW, "step": 60}
TRUNCATED = ["results truncated due to limit"]
AMS, FRA = {"__name__": "src", "dc": "ams"}, {"__name__": "src", "dc": "fra"}
WEB = {"__name__": "web.hits", "key": "own", "pod.name": "é"}


@pytest.fixture(scope="module")
def past():
    with daemon_with_a_past() as daemon:
        yield daemon


def ask(daemon, route, match=(), **fields):
    """The status and the reply, on which GET and POST must agree."""
    form = urlencode(fields | {"match[]": match}, doseq=True)
    got = daemon.request("POST", f"/api/v1/{route}", form, FORM)
    assert daemon.request("GET", f"/api/v1/{route}?{form}") == got
    return got


def data(daemon, route, match=(), **fields):
    status, reply = ask(daemon, route, match, **fields)
    assert (status, reply["status"]) == (200, "success"), reply
    return reply["data"]


def samples(daemon, query, **fields):
    return [(row["metric"], *row["value"]) for row in data(daemon, "query", query=query, **fields)["result"]]


def test_grafanas_test_of_a_source(past, daemon):
    two = {"status": "success", "data": {"resultType": "scalar", "result": [4, "2"]}}
    assert ask(past, "query", query="1+1", time=4) == ask(daemon, "query", query="1+1", time=4) == (200, two)
    build = data(past, "status/buildinfo")
    assert (build["version"], "features" in build) == (__version__, False)


def test_what_is_usual(past):
    q = "usual(distinct(src[1m]) by (dc), 30s, 3)"
    assert samples(past, q) == [({"dc": "ams"}, NOW, "20"), ({"dc": "fra"}, NOW, "2")]
    rows = data(past, "query_range", query=q, **SPAN)["result"]
    assert rows[0]["values"] == [[START + 120, "10"], [NOW, "20"]]


def test_an_instant_query(past):
    at = START + 120
    assert samples(past, BY_DC, time=at, timeout="30s") == [
        ({"dc": "ams"}, at, "20"),
        ({"dc": "fra"}, at, "2"),
    ]
    assert samples(past, f"{BY_DC} > 5", time="2023-11-14T22:16:00Z") == [({"dc": "ams"}, at, "20")]
    assert samples(past, "count(src) / 8") == [({}, NOW, "8.25")]
    assert samples(past, "count(src) / 0") == samples(past, "1 > 2") == []
    assert samples(past, "count(absent)", missing_ok="true") == [({}, NOW, "0")]


def test_a_key_is_a_label_and_one_of_that_name_gives_way(past):
    metric = {"key": "<b>", "exported_key": "own", "pod_name": "é"}
    assert samples(past, 'topk(1, web.hits) by (key, "pod.name")') == [(metric, NOW, "3")]
    assert samples(past, "count(web.hits) by (key)") == [({"key": "own"}, NOW, "3")]


def test_keys_without_text_still_differ(daemon):
    daemon.request("PUT", "/v1/streams/nameless", {"k": 64, "deletion_proof": "on"})
    lines = [f"nameless a-key-too-long-for-the-levels-{number}" for number in range(80_000)]
    daemon.send(
        lines + [f"{line} -1" for line in lines[10:]] + [f"nameless pad {d}" for d in (1, -1)] * 40_000
    )
    assert [row["key"] for row in daemon.query("sample(5, nameless)")["results"]].count(None) > 1
    rows = daemon.get("/api/v1/query?query=sample(5,nameless)")["data"]["result"]
    assert len({row["metric"]["key"] for row in rows}) == 5


@pytest.mark.parametrize("skew", [-0.5, 0.001, 45.25])
def test_a_clients_now_is_the_present_even_for_what_has_no_past(past, skew):
    assert samples(past, 'count(src{dc="ams"}[last 5])', time=NOW + skew) == [({}, NOW + skew, "5")]


def test_the_ends_of_an_interval_and_warnings_are_passed_on(daemon):
    daemon.send(2 * [f"wide k{number}" for number in range(100_000)])

    def figure(query, **fields):
        ((_, _, value),) = samples(daemon, query, time=time.time() + 60, **fields)
        return float(value)

    (row,) = daemon.query("distinct(wide)")["results"]
    assert (figure("low(distinct(wide))"), figure("high(distinct(wide))")) == (row["low"], row["high"])
    assert figure("low(distinct(wide))", confidence=0.999) < row["low"] < row["value"]
    query = "high(1 / (distinct(wide) - distinct(wide) + 0.5))"
    reply = ask(daemon, "query", query=query, time=time.time() + 60)[1]
    assert reply["data"]["result"][0]["value"][1] == "+Inf"
    assert reply["warnings"] == daemon.query(query)["warnings"] != []


def test_a_range_leaves_out_the_future_and_what_does_not_hold(past):
    ams = [[START + 60, "10"], [START + 120, "20"], [NOW, "30"]]
    fra = [[START + 60, "1"], [START + 120, "2"], [NOW, "3"]]
    assert data(past, "query_range", query=BY_DC, **SPAN | {"end": NOW + 600}) == {
        "resultType": "matrix",
        "result": [{"metric": {"dc": "ams"}, "values": ams}, {"metric": {"dc": "fra"}, "values": fra}],
    }
    holding = data(past, "query_range", query=f"{BY_DC} > 15", **SPAN | {"step": "1m"})["result"]
    assert holding == [{"metric": {"dc": "ams"}, "values": ams[1:]}]
    query = 'count(src{cd="ams"}[1m])'
    assert ask(past, "query_range", query=query, **SPAN)[1]["warnings"] == past.query(query)["warnings"] != []


@pytest.mark.parametrize(
    ("route", "match", "expected"),
    [
        ("label/__name__/values", [], ["clock", "src", "web.hits"]),
        ("label/__name__/values", ['{dc="fra"}'], ["src"]),
        ("label/__name__/values", ['{__name__=~".*c.*", __name__!="src"}'], ["clock"]),
        ("label/dc/values", [], ["ams", "fra"]),
        ("label/dc/values", ['src{dc!="ams"}'], ["fra"]),
        ("label/job/values", [], []),
        ("label/U__pod_2e_name/values", [], ["é"]),
        ("labels", [], ["__name__", "dc", "key", "pod.name"]),
        ("labels", ["src", "clock"], ["__name__", "dc"]),
        ("labels", ["absent"], []),
        ("series", ['{__name__!=""}'], [{"__name__": "clock"}, AMS, FRA, WEB]),
        ("series", ['{__name__="src",dc!=""}', 'src{dc="ams"}'], [AMS, FRA]),
        ("series", ['{"web.hits", "pod.name"=~"é|e"}'], [WEB]),
    ],
)
def test_grafanas_pickers(past, route, match, expected):
    assert data(past, route, match, start=START, end=NOW, limit=40_000) == expected


def test_metadata(past):
    assert list(data(past, "metadata")) == ["clock", "src", "web.hits"]
    ((name, (about,)),) = data(past, "metadata", metric="src", limit="").items()
    assert (name, about.keys()) == ("src", {"type", "help", "unit"})


@pytest.mark.parametrize("route", ["query", "query_range", "labels", "label/dc/values", "series"])
def test_a_limit_cuts_and_says_so(past, route):
    def limited(limit):
        reply = ask(past, route, ["src"], query=BY_DC, limit=limit, **SPAN | {"start": NOW})[1]
        return len(reply["data"]["result"] if "query" in route else reply["data"]), reply.get("warnings")

    assert [limited(limit) for limit in (0, 1, 2)] == [(2, None), (1, TRUNCATED), (2, None)]


@pytest.mark.parametrize(
    ("route", "fields", "status", "kind", "cause"),
    [
        ("query", {}, 400, "bad_data", "`query` is missing"),
        ("query", {"query": "1 + rate(src[1m])"}, 400, "bad_data", "(at character 5)"),
        ("query", {"query": "1", "time": "noon"}, 400, "bad_data", "`time` must be"),
        ("query", {"query": "1", "limit": -1}, 400, "bad_data", "`limit`"),
        ("query", {"query": "count(scr)"}, 422, "execution", "did you mean `src`"),
        ("query", {"query": "count(src)", "time": NOW + 301}, 422, "execution", "`time` is in the future"),
        ("query", {"query": "count(src)", "time": 4}, 422, "execution", "keeps 90d"),
        ("query", {"query": "count(src[last 5])", "time": NOW - 11}, 422, "execution", "has no past"),
        ("query_range", {"query": "1", **SPAN, "step": 0.01}, 400, "bad_data", "a step of 1s would do"),
        ("query_range", {"query": "1", **SPAN, "end": 0}, 400, "bad_data", "before `start`"),
        ("series", {}, 400, "bad_data", "`match[]` is missing"),
        ("series", {"match": ["src{dc="]}, 400, "bad_data", "expected a quoted string"),
        ("labels", {"match": ['{dc=~"("}']}, 400, "bad_data", "RE2"),
        ("rules", {}, 404, "not_found", "no route"),
    ],
)
def test_a_refusal_has_prometheuss_shape(past, route, fields, status, kind, cause):
    got, reply = ask(past, route, **fields)
    assert cause in reply.pop("error")
    assert (got, reply) == (status, {"status": "error", "errorType": kind})


@pytest.mark.parametrize(
    ("body", "headers", "cause"),
    [({"query": "1"}, {}, "x-www-form"), ("query=%ff", FORM, "UTF-8"), ("a=1&" * 2000, FORM, "1000 fields")],
    ids=["json", "bytes", "fields"],
)
def test_a_bad_form_is_explained(past, body, headers, cause):
    status, reply = past.request("POST", "/api/v1/query", body, headers)
    assert (status, cause in reply["error"]) == (400, True)


def test_a_listing_of_many_series_pauses_all_along():
    replay, hosts = Replay(), [f"h{number}" for number in range(100_000)]
    replay.at(0, [f"a,host={host} k" for host in hosts] + ["b,host=h7 k"])

    def pausing(picker, asked):
        listing = Work(lambda: picker(replay.services, asked).data)
        for _ in range(len(hosts) // 5000):
            listing.resume(0)
        assert not listing.done
        return listing.finish()

    assert pausing(pickers.values, pickers.PickingValues(name="host")) == sorted(hosts)
    assert len(pausing(pickers.series, pickers.Picking(match=("a", "b")))) == 100_001
