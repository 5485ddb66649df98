"""SIGHUP during the start, and what systemd is told. A socket of the test's stands in for systemd."""

import os
import re
import signal
import socket
import sys
import time
import uuid

import pytest

from tests.daemons import Daemon, wait_until

# Python runs this at its start. It raises the signal just as the first slow package is asked for.
HANG_UP_AT_FIRST_IMPORT = """
import os, signal, sys

def hook(event, arguments):
    if event == "import" and arguments[0] in ("typer", "msgspec") and os.environ.pop("HANG_UP", ""):
        os.kill(os.getpid(), signal.SIGHUP)

sys.addaudithook(hook)
"""


@pytest.fixture(params=["path", "abstract"])
def manager(request, tmp_path, monkeypatch):
    """The socket, and its name as systemd would give it."""
    if request.param == "abstract" and sys.platform != "linux":
        pytest.skip("abstract addresses are Linux's")
    monkeypatch.chdir(tmp_path)  # The whole path can be too long for a socket.
    name = "notify" if request.param == "path" else f"@sketchd-test-{uuid.uuid4()}"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as bound:
        bound.bind(name.replace("@", "\0"))
        bound.settimeout(10)
        yield bound, name


def test_a_sighup_during_the_first_imports_reloads_once_ready(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(HANG_UP_AT_FIRST_IMPORT)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    with Daemon(env={"PYTHONPATH": path, "HANG_UP": "1"}) as daemon:
        wait_until(lambda: "reloaded" in daemon.log, "the reload", 10)
        assert daemon.stop() == 0


class ChangedWhileStarting(Daemon):
    def launch(self):
        """The config is a pipe, so the daemon has surely read it, and is not ready, when it changes."""
        self.config_path.unlink()
        os.mkfifo(self.config_path)
        super().launch()
        with self.config_path.open("w"):
            self.config_path.unlink()
            self.config_path.write_text('[[standing]]\nname = "late"\nq = "count(a)"')
            self.process.send_signal(signal.SIGHUP)


def test_a_change_during_the_start_is_applied_and_systemd_hears_each_step(manager):
    bound, name = manager

    def hears_a_reload(since):
        reloading = re.fullmatch(rb"RELOADING=1\nMONOTONIC_USEC=(\d+)", bound.recv(4096))
        assert since <= int(reloading[1]) / 1e6 <= time.monotonic()
        assert bound.recv(4096) == b"READY=1"

    began = time.monotonic()
    with ChangedWhileStarting(env={"NOTIFY_SOCKET": name}) as daemon:
        assert bound.recv(4096) == b"READY=1"
        hears_a_reload(began)
        assert [rule["name"] for rule in daemon.get("/v1/standing")["standing"]] == ["late"]

        daemon.config_path.write_text("[[standing")
        daemon.process.send_signal(signal.SIGHUP)
        hears_a_reload(began)
        assert "not valid TOML" in daemon.status()["reload_error"]
        assert daemon.stop() == 0
        assert bound.recv(4096) == b"STOPPING=1"
