"""The log, and the systemd unit."""

import json
import logging
import subprocess
from pathlib import Path

from sketchd.app.logs import BURST, PERIOD_SECONDS, JsonFormatter, PlainFormatter, RateLimit
from tests.daemons import SKETCHD
from tests.outside import program


def entry(created, line=1, text="x"):
    fields = {"msg": "from %s", "args": (text,), "levelname": "WARNING", "name": "sketchd"}
    return logging.makeLogRecord(fields | {"created": created, "lineno": line})


def test_a_repeated_entry_is_held_back_and_counted_and_others_pass():
    limit = RateLimit()
    assert sum(limit.filter(entry(100, text=number)) for number in range(BURST + 7)) == BURST
    assert limit.filter(entry(101, line=2))
    assert limit.filter(later := entry(100 + PERIOD_SECONDS))
    assert PlainFormatter().format(later).endswith("WARNING from x (7 like this were left out)")
    assert json.loads(JsonFormatter().format(later))["suppressed"] == 7


def test_input_cannot_forge_an_entry():
    for formatter in (PlainFormatter(), JsonFormatter()):
        assert formatter.format(entry(0, text="a\nERROR b\x1b[2J\udc80")).isprintable()


def test_the_unit_waits_for_the_daemon_however_long_it_compiles():
    unit = (Path(__file__).parents[2] / "config/sketchd.service").read_text().splitlines()
    assert {"Type=notify", "TimeoutStartSec=infinity", "RestartForceExitStatus=SIGHUP"} <= set(unit)


def test_systemd_accepts_the_unit(tmp_path):
    unit = (Path(__file__).parents[2] / "config/sketchd.service").read_text()
    (tmp_path / "sketchd.service").write_text(unit.replace("/opt/sketchd/bin/sketchd", SKETCHD))
    command = [program("systemd-analyze"), "verify", tmp_path / "sketchd.service"]
    verdict = subprocess.run(command, capture_output=True, text=True)
    assert (verdict.returncode, "sketchd" in verdict.stderr) == (0, False), verdict.stderr
