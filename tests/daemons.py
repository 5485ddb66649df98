"""A real `sketchd serve` in a subprocess, on free loopback ports."""

import asyncio
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.parse
import urllib.request
from pathlib import Path

SKETCHD = str(Path(sys.executable).with_name("sketchd"))
ANY_PORT = "127.0.0.1:0"
COLD_START_SECONDS = 300

_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_until(condition, what="the condition", timeout=30):
    """Poll until `condition()` is truthy, and return that value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what} after {timeout} s")
        time.sleep(0.02)
    return value


async def until(condition, timeout=30):
    """`wait_until`, for a test whose event loop must go on running."""
    async with asyncio.timeout(timeout):
        while not (value := condition()):
            await asyncio.sleep(0.01)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def fetch(url, method="GET", body=None, headers=None):
    """The status and the body, parsed if it is JSON. A `body` that is not text or bytes goes as JSON."""
    headers = dict(headers or {})
    if body is not None and not isinstance(body, str | bytes):
        body = json.dumps(body)
        headers.setdefault("Content-Type", "application/json")
    data = body.encode() if isinstance(body, str) else body
    try:
        response = _DIRECT.open(urllib.request.Request(url, data, headers, method=method), timeout=120)
    except urllib.error.HTTPError as refusal:
        response = refusal
    with response:
        text = response.read().decode(errors="surrogateescape")  # An export is not text.
        is_json = text and response.headers.get_content_type() == "application/json"
        return response.status, json.loads(text) if is_json else text


class Daemon:
    """`with Daemon("--clock", "event", config="...") as daemon:` starts one and waits until it is ready.

    HTTP, UDP and TCP take free ports unless a flag says otherwise. `stop` then `start` keeps the HTTP port.
    It stores nothing without `--data-dir` or `persist`, and its default data directory is a temporary one.
    """

    def __init__(self, *flags, config=None, env=None, persist=False):
        self._folder = tempfile.TemporaryDirectory(prefix="sketchd-")
        self._log = Path(self._folder.name) / "log"
        self.config_path = Path(self._folder.name) / "sketchd.toml"
        self.config_path.write_text(config or "", encoding="utf-8")
        self._flags = [str(flag) for flag in flags]
        if not persist and "--data-dir" not in self._flags:
            self._flags.append("--no-persist")
        self._env = {name: value for name, value in os.environ.items() if not name.startswith("SKETCHD_")}
        self.data_home = Path(self._folder.name) / "data"
        self._env |= {"XDG_DATA_HOME": str(self.data_home)} | (env or {})
        self.url = f"http://{ANY_PORT}"
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
        log = self.log
        self._folder.cleanup()
        assert "Traceback" not in log, log

    def forget_peak(self):
        """`peak_bytes` starts again from what is resident now. Linux only."""
        Path(f"/proc/{self.process.pid}/clear_refs").write_text("5")

    def peak_bytes(self):
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return 1024 * int(re.search(r"VmHWM:\s*(\d+) kB", status)[1])

    def launch(self):
        """Start it, and do not wait."""
        listen = ["--http", self.url.partition("://")[2], "--udp", ANY_PORT, "--tcp", ANY_PORT]
        command = [SKETCHD, "serve", "--config", self.config_path, *listen, *self._flags]
        self._log.write_bytes(b"")
        self.process = self._spawn(command)

    def start(self):
        self.launch()
        try:
            self.url = wait_until(self._announced_url, "the daemon to be ready", COLD_START_SECONDS)
        except BaseException:
            self.stop()
            raise
        return self

    def stop(self):
        """Ask it to stop, and return its exit code."""
        self.process.terminate()
        try:
            return self.process.wait(20)
        finally:
            self.process.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def _spawn(self, command):
        with self._log.open("ab") as log:
            return subprocess.Popen(command, stdout=log, stderr=log, env=self._env)

    def _announced_url(self):
        assert self.process.poll() is None, f"the daemon exited:\n{self.log}"
        ready = re.search(r"ready at (https?://\S+)\s", self.log)
        return ready and ready[1]

    @property
    def log(self):
        return self._log.read_text(encoding="utf-8", errors="replace")

    @property
    def ws_url(self):
        return f"ws{self.url.removeprefix('http')}/v1/ws"

    def address(self, listener, index=0):
        """Where `udp`, `tcp`, `statsd` or `flows` is bound, as (host, port)."""
        host, _, port = self.status()["listeners"][listener][index].rpartition(":")
        return host.strip("[]"), int(port)

    def request(self, method, path, body=None, headers=None):
        return fetch(self.url + path, method, body, headers)

    def get(self, path):
        status, body = self.request("GET", path)
        assert status == 200, body
        return body

    def status(self):
        return self.get("/v1/status")

    def send(self, lines):
        """Post protocol lines, given as text or as a list. All of them must be accepted."""
        body = lines if isinstance(lines, str | bytes) else "\n".join(lines)
        status, receipt = self.request("POST", "/v1/updates", body)
        assert status == 200, receipt
        return receipt

    def query(self, q):
        return self.get(f"/v1/query?q={urllib.parse.quote(q)}")

    def value(self, q):
        (row,) = self.query(q)["results"]
        return row["value"]

    def wait_for_updates(self, count):
        """Wait until this many updates have been accepted, rejected or dropped since the start."""
        wait_until(lambda: sum(self.status()["updates"].values()) >= count, f"{count} updates")
