"""`sketchd dashboard` as a command, and whom it lets in."""

import base64
import os
import socket
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from playwright.sync_api import expect
from starlette.responses import PlainTextResponse
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from sketchd.model.messages import SketchdError
from sketchd_dashboard.access import Gate, check_exposure
from tests.daemons import SKETCHD, fetch
from tests.dashboards import Dashboard, chromium


def run(*command):
    env = {name: value for name, value in os.environ.items() if not name.startswith("SKETCHD_")}
    return subprocess.run(command, capture_output=True, text=True, timeout=60, env=env)


def basic(password):
    return "Basic " + base64.b64encode(f"anyone:{password}".encode()).decode()


@pytest.fixture
def taken_port():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        yield str(holder.getsockname()[1])


def test_without_the_extra_it_names_the_extra():
    script = "import sys; sys.modules['streamlit'] = None; from sketchd.cli import main; main()"
    result = run(sys.executable, "-c", script, "dashboard")
    assert result.returncode == 1
    assert result.stderr == 'sketchd: the dashboard needs an extra: pip install "sketchd[dashboard]"\n'


def test_a_port_in_use_gets_one_line(taken_port):
    result = run(SKETCHD, "dashboard", "--port", taken_port)
    assert result.returncode == 1
    assert (
        result.stderr
        == f"sketchd: the dashboard cannot listen on 127.0.0.1:{taken_port}: Address already in use\n"
    )


def test_it_refuses_to_face_the_network_without_a_password(taken_port):
    # The port is taken, so that nothing would listen even if the check were broken.
    result = run(SKETCHD, "dashboard", "--host", "0.0.0.0", "--port", taken_port)
    assert result.returncode == 2
    assert "set SKETCHD_DASHBOARD_PASSWORD, or pass --no-password" in result.stderr


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example"])
def test_other_hosts_need_a_password_or_a_waiver(host):
    check_exposure(host, "secret", waived=False)
    check_exposure(host, None, waived=True)
    with pytest.raises(SketchdError, match="--no-password"):
        check_exposure(host, None, waived=False)


async def knock(gate, **headers):
    """The status and headers with which the gate answers a request."""
    sent = []

    async def send(message):
        sent.append(message)

    headers = [(name.encode(), value.encode()) for name, value in ({"host": "127.0.0.1:1"} | headers).items()]
    await gate({"type": "http", "scheme": "http", "headers": headers}, None, send)
    return sent[0]["status"], {name.decode(): value.decode() for name, value in sent[0]["headers"]}


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 200),
        ({"host": "localhost:1", "origin": "http://localhost:1"}, 200),
        ({"host": "[::1]:1"}, 200),
        ({"host": "rebound.example:1", "origin": "http://rebound.example:1"}, 403),
        ({"host": "[oops"}, 403),
        ({"origin": "http://other.example"}, 403),
        ({"origin": "http://127.0.0.1:2"}, 403),
        ({"origin": "null"}, 403),
    ],
)
async def test_other_sites_cannot_use_a_local_dashboard(headers, status):
    gate = Gate(PlainTextResponse("page"), password=None, loopback_only=True)
    assert (await knock(gate, **headers))[0] == status


async def test_the_password_earns_a_cookie_and_nothing_else_does():
    gate = Gate(PlainTextResponse("page"), password="pä:ss", loopback_only=False)
    for wrong in (
        "",
        basic(""),
        basic("pä"),
        "Basic ?",
        "Basic é",
        basic("pä:ss").replace("Basic", "Bearer"),
    ):
        status, headers = await knock(gate, authorization=wrong)
        assert (status, "set-cookie" in headers) == (401, False)
    status, headers = await knock(gate, authorization=basic("pä:ss"))
    cookie = headers["set-cookie"].partition(";")[0]
    assert (status, (await knock(gate, cookie=cookie))[0], (await knock(gate, cookie=cookie[:-1]))[0]) == (
        200,
        200,
        401,
    )


@pytest.fixture
def refusing_daemon():
    """Refuses every request, as a daemon would a wrong token, and notes the tokens that it was shown."""
    tokens = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            tokens.append(self.headers["Authorization"])
            self.send_response(401)
            self.end_headers()
            self.wfile.write(b'{"error": {"code": "unauthorized", "message": "that token is unknown"}}')

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", tokens
        server.shutdown()


def test_the_password_guards_the_page_and_the_token_reaches_the_daemon(refusing_daemon):
    url, tokens = refusing_daemon
    secrets = {"SKETCHD_DASHBOARD_PASSWORD": "open sesame", "SKETCHD_TOKEN": "t0ken"}
    with Dashboard(url, env=secrets) as dashboard, chromium() as browser:
        assert fetch(dashboard.url)[0] == 401
        with (
            pytest.raises(InvalidStatus, match="403"),
            connect(f"ws{dashboard.url[4:]}/_stcore/stream", proxy=None),
        ):
            pass
        page = browser.new_page(http_credentials={"username": "me", "password": "open sesame"})
        page.goto(dashboard.url)
        expect(page.get_by_text("that token is unknown")).to_be_visible(timeout=60_000)
        assert set(tokens) == {"Bearer t0ken"}
        assert not any(secret in dashboard.log + page.content() for secret in secrets.values())
