"""Files in the shapes of public bug reports, through a running daemon."""

import json
import os
from pathlib import Path

import pytest

from tests.cli.commands import sent_here
from tests.daemons import Daemon
from tests.outside import shared_file


def file_cases():
    """Without the data there is one case, which skips and says why."""
    listing = Path(os.environ.get("SKETCHD_TEST_DATA", "/nowhere")) / "cases/inputs/cases.json"
    cases = json.loads(listing.read_text())["cases"] if listing.exists() else []
    return [pytest.param(case, id=case["case"]) for case in cases if case["kind"] == "file"] or [None]


@pytest.fixture(scope="module")
def folder():
    return shared_file("cases/inputs")


@pytest.fixture(scope="module")
def own_daemon(folder):
    with Daemon() as running:
        yield running


@pytest.mark.parametrize("case", file_cases())
def test_a_case_gives_its_answers(own_daemon, folder, case):
    for stream in own_daemon.get("/v1/streams")["streams"]:
        own_daemon.request("DELETE", f"/v1/streams/{stream['name']}")
    for file, *flags in case["sends"]:
        sent_here(own_daemon.url, folder / file, *flags)
    assert {q: own_daemon.value(q) for q in case["expected"]} == case["expected"]
