import json
import signal

import pytest

from sketchd import __version__
from sketchd.cli.query import plain_query
from tests.cli.commands import running, sketchd
from tests.daemons import free_port

HOSTILE = "\x1b[2J[red]x\x9b"
ESCAPED = r"\x1b[2J[red]x\x9b"


def test_version(daemon):
    assert sketchd(daemon.url, "--version").stdout == f"sketchd {__version__}\n"


def test_a_query_as_a_table_and_as_json(daemon):
    daemon.send(["cli_rows,dc=ams a 1200", "cli_rows,dc=fra a 3"])
    assert sketchd(daemon.url, "query", "count(cli_rows) by (dc) > 5").stdout.splitlines() == [
        "dc   VALUE  95% INTERVAL  HOLDS",
        "ams  1,200  exact         yes",
        "fra      3  exact         no",
    ]
    answer = json.loads(
        sketchd(daemon.url, "query", "count(cli_rows)", "--json", "--confidence", "0.9").stdout
    )
    assert (answer["confidence"], answer["results"][0]["value"]) == (0.9, 1203)


def test_a_plain_query_loads_nothing_slow(daemon):
    daemon.send("cli_plain k")
    command = ["query", "--json", "count(cli_plain)", "--url", daemon.url]
    done = sketchd("", *command, env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert json.loads(done.stdout)["results"][0]["value"] == 1
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "msgspec" in loaded
    assert not loaded & {"aiohttp", "asyncio", "numba", "numpy", "pydantic", "rich"}


@pytest.mark.parametrize("words", [[], ["a", "b"], ["a", "--url"], ["a", "--jsn"], ["--help"]])
def test_any_other_query_command_is_left_to_the_full_parser(words):
    assert plain_query(["query", *words]) is None


@pytest.mark.parametrize("command", [["query"], ["watch"], ["alert", "add", "never"]])
def test_a_syntax_error_has_a_caret_under_it(daemon, command):
    done = sketchd(daemon.url, *command, 'distinct("漢" &)')
    assert done.returncode == 2
    assert done.stderr.splitlines()[1:] == ['  distinct("漢" &)', " " * 17 + "^"]


@pytest.mark.parametrize("command", [["query", "count(a)"], ["send", "-"], ["alert", "tail"]])
def test_a_missing_daemon_is_one_line(command):
    done = sketchd(f"http://127.0.0.1:{free_port()}", *command)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (3, "", 1)
    assert "sketchd serve" in done.stderr


def test_keys_labels_and_rejects_stay_text(daemon):
    update = {"stream": "cli_hostile", "key": HOSTILE, "labels": {"l": HOSTILE}}
    daemon.send(json.dumps(update).encode() + b"\ncli_hostile \xff")
    daemon.request("POST", "/v1/updates", HOSTILE)
    top = sketchd(daemon.url, "query", "topk(5, cli_hostile) by (l)").stdout
    assert (top.count(ESCAPED), top.count(r"\xff")) == (2, 1)
    status = sketchd(daemon.url, "status").stdout
    assert ESCAPED in status
    as_json = sketchd(daemon.url, "query", "topk(5, cli_hostile)", "--json").stdout
    assert (top + status + as_json).replace("\n", "").isprintable()


def test_an_alert_from_add_to_remove(daemon):
    add = ["alert", "add", "cli-alert", "distinct(cli_alert) > 0", "--every", "100ms", "--label", "team=a"]
    assert sketchd(daemon.url, *add).returncode == 0
    with running(daemon.url, "alert", "tail", "--after", "0") as tail:
        daemon.send(json.dumps({"stream": "cli_alert", "key": HOSTILE}))
        assert f"firing    cli-alert  team=a  1  examples: {ESCAPED}" in tail.line_with("cli-alert")
        listed = sketchd(daemon.url, "alert", "list").stdout
        assert "1 firing" in listed
        assert ESCAPED in listed
        assert sketchd(daemon.url, "alert", "remove", "cli-alert").returncode == 0
        assert "resolved" in tail.line_with("cli-alert")
    assert sketchd(daemon.url, "alert", "remove", "cli-alert").returncode == 2


def test_watch_follows_a_value_until_it_is_interrupted(daemon):
    with running(daemon.url, "watch", "count(cli_watch)", "--every", "100ms", "--json") as watch:
        watch.line_with('"value": 0')
        daemon.send("cli_watch k 5")
        watch.line_with('"value": 5')
        watch.process.send_signal(signal.SIGINT)
        assert watch.process.wait(30) == 130


def test_streams_are_listed_completed_and_dropped(daemon):
    daemon.send("cli_dropped,dc=ams k")
    assert "cli_dropped" in sketchd(daemon.url, "streams").stdout
    shell = {
        "_SKETCHD_COMPLETE": "complete_bash",
        "COMP_WORDS": "sketchd streams drop cli_dr",
        "COMP_CWORD": "3",
    }
    assert sketchd(daemon.url, env=shell).stdout.split() == ["cli_dropped"]
    elsewhere = f"http://127.0.0.1:{free_port()}"
    assert sketchd(elsewhere, "streams", "--url", daemon.url, "drop", "cli_dropped").returncode == 0
    streams = json.loads(sketchd(daemon.url, "streams", "--json").stdout)["streams"]
    assert "cli_dropped" not in [stream["name"] for stream in streams]


def test_finding_a_label_with_too_many_values_and_dropping_by_label(daemon):
    daemon.request("PUT", "/v1/streams/cli_wide", {"max_series": 6})
    daemon.request(
        "POST", "/v1/updates", "\n".join(f"cli_wide,dc=d{n % 2},req=r={n} k {n}" for n in range(9))
    )
    assert 'sketchd_stream_series{stream="cli_wide"} 6.0' in daemon.get("/metrics")
    assert sketchd(daemon.url, "streams", "labels", "cli_wide").stdout.splitlines() == [
        "LABEL  VALUES  95% INTERVAL  EXAMPLES",
        "req         9  exact         r=0, r=1, r=2, r=3, r=4",
        "dc          2  exact         d0, d1",
    ]
    holding = sketchd(daemon.url, "query", "count(cli_wide) by (dc, req) > 4", "--holding").stdout
    assert holding.splitlines()[1:] == ["d1  r=5      5  exact         yes"]
    # Such a row could have had one of the series that were refused.
    assert not any(row["exact"] for row in daemon.query("count(cli_wide[1h]) by (dc)")["results"])
    for label in ("", "dc", "=d0"):
        assert daemon.request("DELETE", f"/v1/streams/cli_wide?label={label}")[0] == 400
        assert sketchd(daemon.url, "streams", "drop", "cli_wide", "--label", label).returncode
    for label, hint in (("reqs=r=3", "did you mean `req`?"), ("zone=a", "its labels are req, dc")):
        missed = sketchd(daemon.url, "streams", "drop", "cli_wide", "--label", label)
        assert missed.stdout == "Dropped 0 series of cli_wide, and any history with those labels.\n"
        assert missed.stderr.endswith(f"`{label.partition('=')[0]}` now; {hint}\n")
    assert sketchd(daemon.url, "streams", "drop", "cli_wide", "--label", "dc=d9").stderr == ""
    dropped = sketchd(daemon.url, "streams", "drop", "cli_wide", "--label", "dc=d1", "--label", "req=r=3")
    assert dropped.stdout == "Dropped 1 series of cli_wide, and any history with those labels.\n"
    assert daemon.request("DELETE", "/v1/streams/cli_wide?label=dc=d0") == (
        200,
        {"name": "cli_wide", "series": 3},
    )
    assert daemon.value("count(cli_wide)") == 1 + 5
    assert daemon.request("GET", "/v1/streams/cli_wid/labels")[0] == 404
