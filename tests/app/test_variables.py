"""Warnings of `SKETCHD_*` variables that nothing reads."""

import json
import re
from pathlib import Path

import pytest

from sketchd.app.config import KEYS_WITH_VARIABLES
from sketchd.app.variables import unknown_variables
from tests.cli.commands import sketchd
from tests.daemons import Daemon

ROOT = Path(__file__).parents[2]
SECRET = "a-secret-of-some-length"


def test_the_daemon_logs_a_misspelt_variable_once_and_without_its_value():
    env = {"SKETCHD_ADMIN_TOKN": SECRET, "SKETCHD_MAX_ROWS": "9", "SKETCHD_URL": "x", "SKETCHD_TEST_X": "1"}
    with Daemon("--log-format", "json", env=env) as daemon:
        messages = [json.loads(line)["message"] for line in daemon.log.splitlines()]
        assert [message for message in messages if "SKETCHD_" in message] == [
            "the variable SKETCHD_ADMIN_TOKN is unknown, and is ignored; did you mean SKETCHD_ADMIN_TOKEN?"
        ]
        assert SECRET not in daemon.log


@pytest.mark.parametrize(
    "command", [["query", "1"], ["check", str(ROOT / "config/sketchd.toml")], ["serve", "--hub"]]
)
def test_a_command_warns_on_stderr_even_if_it_fails(daemon, command):
    done = sketchd(daemon.url, *command, env={"SKETCHD_NAST": "x"})
    assert done.stderr.count("SKETCHD_NAST is unknown, and is ignored; did you mean SKETCHD_NATS?") == 1
    assert "SKETCHD_" not in done.stdout


def test_a_usual_variable_does_not_slow_a_command_down(daemon):
    env = {"SKETCHD_ADMIN_TOKEN": SECRET, "PYTHONPROFILEIMPORTTIME": "1"}
    imported = sketchd(daemon.url, "status", env=env).stderr
    assert ("sketchd.app.variables" in imported, "numba" in imported) == (True, False)


def test_no_variable_of_the_product_or_of_kubernetes_is_warned_of():
    files = [path for part in ("daemon", "dashboard") for path in (ROOT / part).rglob("*.py")]
    files += [*(ROOT / "docs").glob("*.md"), *(ROOT / "config").iterdir()]
    names = {name for path in files for name in re.findall(r"\bSKETCHD_[A-Z_]+", path.read_text("utf-8"))}
    assert "SKETCHD_DASHBOARD_PASSWORD" in names
    names |= {f"SKETCHD_{key.upper()}" for key in KEYS_WITH_VARIABLES}
    names |= {"SKETCHD_SERVICE_HOST", "SKETCHD_HUB_SERVICE_PORT_HTTP", "SKETCHD_PORT_7071_TCP_ADDR"}
    assert list(unknown_variables(dict.fromkeys(names, "1") | {"SKETCHD_PORT": "tcp://10.0.0.1:7071"})) == []


@pytest.mark.parametrize(
    ("name", "ending"),
    [("sketchd_url", "SKETCHD_URL?"), ("SKETCHD_url", "SKETCHD_URL?"), ("SKETCHD_ZZZZ", "is ignored")],
)
def test_the_hint_is_the_nearest_name_if_any_is_near(name, ending):
    (warning,) = unknown_variables({name: "1"})
    assert warning.endswith(ending)
