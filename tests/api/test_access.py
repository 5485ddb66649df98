"""Tokens, TLS, allowed networks, and what keeps web pages out."""

import base64
import json
import os
import signal
import socket
import subprocess

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from sketchd import Client, SketchdError
from sketchd.api.table import OPERATIONS
from sketchd.app import daemon as wiring
from sketchd.app.config import load_config
from tests.certificates import issue_certificate
from tests.daemons import ANY_PORT, SKETCHD, Daemon, wait_until

TOKENS = {role: f"secret-of-the-{role}-role" for role in ("read", "write", "admin")}
PROBES = {"GET /healthz", "GET /readyz"}
# Written out, so that a new route or op fails here until someone has decided who may use it.
NEEDS = {
    "POST /v1/updates": "write",
    "POST /v1/packets": "write",
    "POST /v1/rejects": "write",
    "GET /v1/query": "read",
    "POST /v1/query": "read",
    "GET /v1/range": "read",
    "POST /v1/range": "read",
    "GET /v1/explain": "read",
    "POST /v1/explain": "read",
    "POST /v1/parse": "read",
    "GET /v1/vitals": "read",
    "GET /v1/roles": "any",
    "POST /v1/backtest": "read",
    "GET /v1/streams": "read",
    "GET /v1/streams/{name}/history": "read",
    "GET /v1/streams/{name}/labels": "read",
    "PUT /v1/streams/{name}": "admin",
    "PATCH /v1/streams/{name}": "admin",
    "DELETE /v1/streams/{name}": "admin",
    "POST /v1/streams/{name}/empty": "admin",
    "POST /v1/sources/{name}/recopy": "admin",
    "GET /v1/silences": "read",
    "PUT /v1/silences/{name}": "admin",
    "DELETE /v1/silences/{name}": "admin",
    "GET /v1/standing": "read",
    "GET /v1/standing/{name}": "read",
    "GET /v1/standing/{name}/history": "read",
    "PUT /v1/standing/{name}": "admin",
    "DELETE /v1/standing/{name}": "admin",
    "GET /v1/events": "read",
    "GET /v1/export": "read",
    "POST /v1/import": "admin",
    "GET /v1/backup": "admin",
    "GET /v1/status": "read",
    "GET /v1/openapi.json": "any",
    "GET /v1/ws": "any",
    "GET /metrics": "read",
} | {
    f"{method} /api/v1/{path}": "read"
    for method in ("GET", "POST")
    for path in (
        "query",
        "query_range",
        "labels",
        "label/{name}/values",
        "series",
        "metadata",
        "status/buildinfo",
    )
}
ADMIN_OPS = ["register", "unregister", "change", "drop", "recopy", "silence", "unsilence"]
OP_NEEDS = (
    {"update": "write"}
    | dict.fromkeys(ADMIN_OPS, "admin")
    | dict.fromkeys(
        [
            "query",
            "range",
            "explain",
            "parse",
            "backtest",
            "subscribe",
            "unsubscribe",
            "standing",
            "history",
            "events",
            "streams",
            "labels",
            "silences",
            "status",
        ],
        "read",
    )
)


def bearer(role):
    return {"Authorization": f"Bearer {TOKENS[role]}"}


@pytest.fixture(scope="module")
def locked():
    config = f"""
        log_format = "json"
        [auth]
        read_token = ["an-older-token-for-reading", "{TOKENS["read"]}"]
        write_token = "{TOKENS["write"]}"
        allow_networks = ["127.0.0.2/32"]
    """
    flags = ("--statsd", ANY_PORT, "--flows", ANY_PORT)
    with Daemon(*flags, config=config, env={"SKETCHD_ADMIN_TOKEN": TOKENS["admin"]}) as daemon:
        daemon.status = lambda: daemon.request("GET", "/v1/status", headers=bearer("read"))[1]
        yield daemon


def test_every_route_and_op_is_listed_here():
    assert {one.route for one in OPERATIONS if one.route} == NEEDS.keys() | PROBES
    assert {one.op for one in OPERATIONS if one.op} == OP_NEEDS.keys()


@pytest.mark.parametrize("route", NEEDS)
def test_a_route_needs_its_token(locked, route):
    method, path = route.replace("{name}", "x").split()
    for headers in ({}, {"Authorization": "Bearer secret-of-nobody"}, {"Authorization": TOKENS["admin"]}):
        status, body = locked.request(method, path, headers=headers)
        code = body["errorType"] if path.startswith("/api/") else body["error"]["code"]
        assert (status, code) == (401, "unauthorized")
    for role in TOKENS:
        status, _ = locked.request(method, path, headers=bearer(role))
        allowed = role in ("admin", NEEDS[route]) or NEEDS[route] == "any"
        assert status in ((200, 400, 404) if allowed else (403,)), role


def test_only_prometheuss_routes_take_a_token_as_a_password(locked):
    def status(path, credentials):
        return locked.request("GET", path, headers={"Authorization": f"Basic {credentials}"})[0]

    def encoded(text):
        return base64.b64encode(text.encode()).decode()

    assert status("/api/v1/labels", encoded(f"grafana:{TOKENS['read']}")) == 200
    assert status("/v1/streams", encoded(f"grafana:{TOKENS['read']}")) == 401
    for wrong in (encoded(f"{TOKENS['read']}:"), encoded("grafana:secret-of-nobody"), "é", "/w==", "a", ""):
        assert status("/api/v1/labels", wrong) == 401


@pytest.mark.parametrize("role", TOKENS)
def test_an_op_needs_its_token(locked, role):
    with connect(locked.ws_url, additional_headers=bearer(role)) as websocket:
        for op, needed in OP_NEEDS.items():
            websocket.send(json.dumps({"op": op}))
            code = json.loads(websocket.recv(30)).get("error", {}).get("code")
            assert (code == "forbidden") == (role not in ("admin", needed)), op


def test_the_probes_need_none(locked):
    assert [locked.request(*probe.split())[0] for probe in PROBES] == [200, 200]


def test_no_secret_comes_back_and_the_log_is_json(locked):
    with socket.create_connection(locked.address("http")) as connection:
        connection.sendall(b"GET / HTTP/1.1\r\nAuthorization : Bearer %s\r\n\r\n" % TOKENS["read"].encode())
        connection.recv(100)
    shown = [
        locked.request("GET", "/v1/status", headers={"Authorization": "Bearer secret-of-nobody"}),
        locked.request("GET", "/metrics", headers=bearer("read")),
        locked.status(),
        locked.log,
    ]
    assert "secret-of" not in str(shown)
    assert locked.status()["denied"]["token"] > 0
    assert any("is ready" in json.loads(line)["message"] for line in locked.log.splitlines())


@pytest.mark.parametrize(
    ("listener", "kind", "payload"),
    [
        ("udp", socket.SOCK_DGRAM, b"a k\n"),
        ("tcp", socket.SOCK_STREAM, b"a k\n"),
        ("statsd", socket.SOCK_DGRAM, b"b:1|c\n"),
        ("statsd", socket.SOCK_STREAM, b"b:1|c\n"),
        ("flows", socket.SOCK_DGRAM, b"no flow"),
    ],
)
def test_only_allowed_networks_reach_a_listener(locked, listener, kind, payload):
    def counts():
        status = locked.status()
        return status["denied"].get("network", 0), sum(status["updates"].values())

    denied, read = counts()
    for source, expected in (("127.0.0.1", (denied + 1, read)), ("127.0.0.2", (denied + 1, read + 1))):
        with socket.socket(socket.AF_INET, kind) as sender:
            sender.bind((source, 0))
            sender.connect(locked.address(listener))
            sender.send(payload)
            wait_until(lambda expected=expected: counts() == expected, f"{source} to be counted")


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://evil.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Origin": "http://127.0.0.1:1"}, 403),
        ({"Host": "evil.example:7071"}, 403),
        ({"Host": "evil.example", "Origin": "http://evil.example"}, 403),
        ({"Host": "127.0.0.1.evil.example"}, 403),
        ({"Host": "[::1"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"}, 403),
        ({"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}, 200),
        ({"Host": "LOCALHOST:7071"}, 200),
        ({"Host": "[::1]:7071"}, 200),
    ],
)
def test_a_page_can_neither_read_nor_write_an_open_daemon(daemon, headers, status):
    assert daemon.request("GET", "/v1/streams", headers=headers)[0] == status
    assert daemon.request("POST", "/v1/updates", "", headers)[0] == status


def test_a_page_cannot_open_the_websocket_but_a_library_that_sends_an_origin_can(daemon):
    with pytest.raises(InvalidStatus, match="403"):
        connect(daemon.ws_url, origin="https://evil.example")
    with connect(daemon.ws_url, origin=daemon.url) as websocket:
        assert websocket.ping().wait(30)


def test_a_page_cannot_write_through_the_statsd_port(locked):
    before = locked.status()["updates"]["accepted"]
    with socket.create_connection(locked.address("statsd"), 30, ("127.0.0.2", 0)) as connection:
        connection.sendall(b"POST / HTTP/1.1\r\nOrigin: https://evil.example\r\n\r\npage:1|c\n")
        assert connection.recv(1) == b""
    status = locked.status()
    assert (status["updates"]["accepted"], status["rejected_by_reason"]["http_request"]) == (before, 1)


def service(http=None, **environ):
    """It binds nothing."""
    variables = {f"SKETCHD_{key.upper()}": value for key, value in environ.items()}
    return wiring.Daemon(load_config(None, {"http": http}, variables))


@pytest.mark.parametrize("http", ["0.0.0.0:7071", "[::]:7071", "192.0.2.1:7071", "some.example:7071"])
def test_http_beyond_loopback_needs_a_token_or_the_opt_out(http):
    with pytest.raises(SketchdError, match="--no-auth"):
        service(http)
    assert service(http, no_auth="true").port.access.exposed == [http]
    assert service(http, read_token=TOKENS["read"]).port.access.exposed == [http]


def test_a_listed_host_name_is_answered():
    assert service(allow_hosts="Sketchd, other").port.access.roles_of({"Host": "sketchd:7071"})


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ({"admin_token": "secret-short"}, "at least 16"),
        ({"admin_token": "secret with spaces in it"}, "without spaces"),
        ({"allow_networks": "10.0.0.0/33"}, "10.0.0.0/8"),
        ({"tls_cert": "/no/such/file"}, "No such file"),
        ({"tls_cert": __file__}, "PEM"),
        ({"tls_key": __file__}, "without `tls_cert`"),
    ],
)
def test_a_bad_setting_is_explained_without_its_secret(setting, cause):
    with pytest.raises(SketchdError, match=cause) as refusal:
        service(**setting)
    assert "secret" not in str(refusal.value)


def test_tls_with_a_private_ca_and_a_renewed_certificate(tmp_path):
    ca_file, token = issue_certificate(tmp_path), TOKENS["admin"]
    config = (
        f'[auth]\nadmin_token = "{token}"\ntls_cert = "{tmp_path}/cert.pem"\ntls_key = "{tmp_path}/key.pem"'
    )
    with Daemon(config=config) as daemon:
        assert daemon.url.startswith("https://")
        with Client(daemon.url, token=token, ca_file=ca_file) as client:
            client.send("a", ["x", "y"])
            with client.subscribe("distinct(a)") as answers:
                assert next(iter(answers)).results[0].value == 2

        with Client(daemon.url, token=token, retry_for=600) as client:
            for attempt in (lambda: client.send("a", ["z"]), lambda: client.subscribe("1").__enter__()):
                with pytest.raises(SketchdError, match=r"not trusted.*SKETCHD_CA_FILE"):
                    attempt()

        variables = {"SKETCHD_URL": daemon.url, "SKETCHD_TOKEN": TOKENS["admin"], "SKETCHD_CA_FILE": ca_file}
        run = {"env": os.environ | variables, "check": True, "capture_output": True, "text": True}
        subprocess.run([SKETCHD, "send", "-"], input="a z\n", **run)
        answer = json.loads(subprocess.run([SKETCHD, "query", "--json", "distinct(a)"], **run).stdout)
        assert answer["results"][0]["value"] == 3

        issue_certificate(tmp_path)
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "reloaded" in daemon.log)
        with Client(daemon.url, token=token, ca_file=ca_file) as client:
            assert client.status().series == 1
