import json
import urllib.error
import urllib.request
from urllib.parse import urlencode

import pytest
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate
from websockets.sync.client import connect

from sketchd.api.http.routes import build_app
from sketchd.app import daemon as wiring
from sketchd.app.config import load_config
from tests.daemons import Daemon, free_port

JSON, TEXT, BINARY = "application/json", "text/plain", "application/octet-stream"
FORM = "application/x-www-form-urlencoded"
SOURCE = """
sources = [{{ name = "shop", type = "postgres", url = "postgresql://127.0.0.1:{port}" }}]
mappings = [{{ source = "shop", table = "orders", stream = "orders", key = "id" }}]
"""
EMPTY_CAPTURE = bytes.fromhex("d4c3b2a1 02000400 00000000 00000000 ffff0000 01000000")


@pytest.fixture(scope="module")
def replay(tmp_path_factory):
    with Daemon("--clock", "event", "--data-dir", tmp_path_factory.mktemp("data")) as daemon:
        yield daemon


@pytest.fixture(scope="module")
def description(replay):
    return replay.get("/v1/openapi.json")


def operations(description):
    return {(method.upper(), path) for path, methods in description["paths"].items() for method in methods}


class Caller:
    """Makes requests that the description allows, and checks that it foresaw each reply."""

    def __init__(self, url, description):
        self.url, self.paths, self.succeeded = url, description["paths"], set()
        # Clients must allow for new fields, but today's replies may have none that is not described.
        schemas = description["components"]["schemas"]
        self.schemas = {name: schema | {"additionalProperties": False} for name, schema in schemas.items()}

    def check(self, value, schema):
        Draft202012Validator(schema | {"components": {"schemas": self.schemas}}).validate(value)

    def __call__(self, route, body=None, media_type=JSON, *, status=200, **parameters):
        method, path = route.split()
        operation = self.paths[path][method.lower()]
        described = {parameter["name"]: parameter for parameter in operation["parameters"]}
        assert {name for name in described if described[name].get("required")} <= parameters.keys()
        for name, value in parameters.items():
            self.check(value, described[name]["schema"])
        if body is not None:
            self.check(body, operation["requestBody"]["content"][media_type].get("schema", {}))
            body = json.dumps(body) if media_type == JSON else body
            body = urlencode(body, doseq=True) if media_type == FORM else body
        in_url = {name: parameters[name] for name in parameters if described[name]["in"] == "query"}
        query = urlencode(in_url, doseq=True)
        got, reply_type, reply = self.exchange(
            method, f"{path.format(**parameters)}?{query}", body, media_type
        )
        assert got == status, reply
        responses = operation["responses"]
        reply = json.loads(reply) if reply_type == JSON else reply.decode() if reply_type == TEXT else reply
        self.check(
            reply, responses.get(str(got), responses["default"])["content"][reply_type].get("schema", {})
        )
        if got == 200:
            self.succeeded.add((method, path))
        return reply

    def exchange(self, method, target, body, media_type):
        data = body.encode() if isinstance(body, str) else body
        request = urllib.request.Request(self.url + target, data, {"Content-Type": media_type}, method=method)
        try:
            response = urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=120)
        except urllib.error.HTTPError as refusal:
            response = refusal
        with response:
            return response.status, response.headers.get_content_type(), response.read()


def test_it_is_valid_openapi(description):
    validate(description)


def test_it_describes_exactly_what_is_served(description):
    app = build_app(wiring.Daemon(load_config(None, {}, {})).port)
    served = {(route.method, route.resource.canonical) for route in app.router.routes()}
    assert operations(description) == {route for route in served if route[0] != "HEAD"}


def test_every_route_takes_and_gives_what_it_says(replay, description):
    call = Caller(replay.url, description)
    call("PUT /v1/streams/{name}", {"error": 0.05, "horizon": "10m"}, name="a")
    call("PUT /v1/standing/{name}", {"q": "topk(2, a) by (dc) > 0", "labels": {"team": "x"}}, name="busy")
    call("POST /v1/updates", "\n".join(f"a,dc=ams k{n % 7} t={1000 + n}" for n in range(20)), TEXT)
    call("POST /v1/updates", [{"stream": "b", "key": 7, "p": 0.5}])
    assert call("POST /v1/updates", "a k one", TEXT, status=422)["errors"]
    call("POST /v1/packets", EMPTY_CAPTURE, BINARY, exporter="tap")
    call("POST /v1/rejects", {"counts": {"bad_row": 1}})
    assert call("GET /v1/query", q="distinct(a) > 1", confidence=0.9)["results"][0]["holds"]
    assert call("POST /v1/query", {"q": "jaccard(x, y)", "missing_ok": True})["results"][0]["value"] is None
    assert call("GET /v1/streams")["streams"]
    assert call("GET /v1/streams/{name}/history", name="a")["points"]
    span = {"start": 1005, "end": "1970-01-01T00:17:10Z", "step": "5s"}
    assert call("GET /v1/query", q="distinct(a)", at=1010)["results"]
    assert call("GET /v1/range", q="topk(2, a[5s]) > 0", **span)["results"]
    assert call("POST /v1/range", {"q": "distinct(a[5s])", **span})["results"]
    assert call("GET /v1/explain", q="a[5s]", against="a[1s] offset 9s", measure="count")["count"]["value"]
    assert call("POST /v1/explain", {"q": "a[5s]", "at": 1019})["usual_distinct"]["value"]
    assert call("POST /v1/backtest", {"q": "count(a) > 1", **span})["events"]
    for path, fields, in_path in (
        ("query", {"query": "1+1", "time": 4}, {}),
        ("query", {"query": "topk(2, a)", "limit": 1}, {}),
        ("query_range", {"query": "count(a[5s])", **span}, {}),
        ("labels", {}, {}),
        ("label/{name}/values", {"match[]": ["a", "b"]}, {"name": "dc"}),
        ("series", {"match[]": ["a"]}, {}),
        ("metadata", {}, {}),
        ("status/buildinfo", {}, {}),
    ):
        assert call(f"GET /api/v1/{path}", **fields, **in_path)["data"]
        assert call(f"POST /api/v1/{path}", fields, FORM, **in_path)["data"]
    call("GET /api/v1/query", query="distinct(", status=400)
    assert call("GET /v1/streams/{name}/labels", name="a")["labels"]
    assert call("GET /v1/standing")["standing"]
    assert call("GET /v1/standing/{name}", name="busy")["alerts"]
    assert call("GET /v1/standing/{name}/history", name="busy", after=1001.5)["history"]
    assert call("GET /v1/events", after=0, limit=5)["events"]
    exported = call("GET /v1/export", site="ams")
    assert call("POST /v1/import", exported, BINARY, restore=False)["sites"]
    assert call("GET /v1/backup")
    assert call("POST /v1/parse", {"q": "count(a[5s]) > 1"})["subject"]["window"] == "5s"
    assert call("GET /v1/roles")["roles"] == ["admin", "read", "write"]
    assert call("GET /v1/vitals", start=0)["points"] == []
    assert call("GET /v1/status")["recent_rejects"]
    for route in ("GET /v1/openapi.json", "GET /metrics", "GET /healthz", "GET /readyz"):
        call(route)
    call("PATCH /v1/streams/{name}", {"k": 8192}, name="a")
    call("PUT /v1/silences/{name}", {"rule": "b*", "labels": {"dc": "ams"}, "for": "1h"}, name="work")
    assert call("GET /v1/silences")["silences"]
    call("DELETE /v1/silences/{name}", name="work")
    call("DELETE /v1/standing/{name}", name="busy")
    call("POST /v1/streams/{name}/empty", {"fields": ["f"], "defaults": {"key_bytes": 63}}, name="a")
    call("POST /v1/streams/{name}/empty", {"fields": ["no name"]}, name="a", status=400)
    call("POST /v1/streams/{name}/empty", {}, name="no%20name", status=400)
    call("DELETE /v1/streams/{name}", name="a")
    call("GET /v1/query", q="distinct(", status=400)
    call("GET /v1/standing/{name}", name="busy", status=404)
    call("GET /v1/ws", status=400)
    with connect(replay.ws_url) as websocket:
        assert str(websocket.response.status_code) in description["paths"]["/v1/ws"]["get"]["responses"]
    with Daemon(config=SOURCE.format(port=free_port())) as following:
        call.url = following.url
        assert call("POST /v1/sources/{name}/recopy", name="shop")["name"] == "shop"
        call("POST /v1/streams/{name}/empty", {}, name="orders", status=409)
    assert operations(description) - call.succeeded == {("GET", "/v1/ws")}
