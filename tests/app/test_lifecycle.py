import os
import signal
import socket
import subprocess

import pytest
from websockets.exceptions import ConnectionClosedOK
from websockets.sync.client import connect

from tests.daemons import ANY_PORT, COLD_START_SECONDS, SKETCHD, Daemon, fetch, free_port, wait_until

RECEIVER = '[[receivers]]\nname = "chat"\ntype = "webhook"\nurl = "http://127.0.0.1:1/"\n'
NO_LINES = ["--udp", "off", "--tcp", "off"]


def rule(name, q):
    return f'[[standing]]\nname = "{name}"\nq = "{q}"\nevery = "20ms"\n'


def reload(daemon, config):
    done = daemon.log.count("reload")
    daemon.config_path.write_text(config)
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: daemon.log.count("reload") > done, "the reload")
    return {each["name"]: each["q"] for each in daemon.get("/v1/standing")["standing"]}


def test_a_daemon_reloads_whole_files_only_and_stops_cleanly(tmp_path):
    kept = rule("kept", "count(a) > 0")
    with Daemon("--unix", tmp_path / "s", config=kept + rule("gone", "count(a)")) as daemon:
        daemon.send(["a x"])
        wait_until(lambda: daemon.status()["standing"]["firing"], "the alert")
        good = kept + rule("new", "count(b)") + RECEIVER
        assert reload(daemon, "seed = 5\n" + good).keys() == {"kept", "new"}
        assert [receiver["name"] for receiver in daemon.status()["receivers"]] == ["chat"]
        wait_until(lambda: "wait for a restart: general" in daemon.log)

        daemon.request("PUT", "/v1/standing/mine", {"q": "count(c) > 0", "notify": ["chat"]})
        rules = {"kept": "count(a) > 0", "new": "count(b)", "mine": "count(c) > 0"}
        for config, cause in (
            ("[[standing", "not valid TOML"),
            (rule("new", "count(z)") + rule("long", "count(a[9h])") + RECEIVER, "horizon"),
            (kept, "`mine` still notifies the receiver `chat`"),
        ):
            assert reload(daemon, config) == rules
            assert cause in daemon.status()["reload_error"]
        assert reload(daemon, good) == rules
        assert (daemon.status()["reload_error"], daemon.status()["last_event"]) == (None, 1)

        with connect(daemon.ws_url, proxy=None) as peer, socket.create_connection(daemon.address("tcp")):
            assert daemon.stop() == 0
            with pytest.raises(ConnectionClosedOK, match="the daemon is stopping"):
                peer.recv(timeout=10)
        assert not (tmp_path / "s").exists()


@pytest.mark.parametrize("flag", ["--http", "--tcp", "--udp", "--statsd", "--flows"])
def test_a_port_in_use_is_one_line_before_any_compiling(daemon, flag, tmp_path):
    taken = "{}:{}".format(*daemon.address("udp" if flag in ("--udp", "--flows") else "http"))
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [SKETCHD, "serve", "--no-persist", "--http", ANY_PORT, *NO_LINES, flag, taken]
    result = subprocess.run(command, capture_output=True, text=True, env=cold, timeout=COLD_START_SECONDS)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    assert taken in result.stderr
    assert "in use" in result.stderr


def test_a_first_start_says_that_it_compiles_and_answers_its_probes(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    command = [SKETCHD, "serve", "--no-persist", "--http", address, *NO_LINES]
    environ = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    with subprocess.Popen(command, env=environ, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert "compiling" in process.stderr.readline()
            assert [fetch(f"http://{address}/{probe}")[0] for probe in ("healthz", "readyz")] == [200, 503]
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=10)[1] == ""
        finally:
            process.kill()
