import csv
import json
import time

import pytest

from tests.cli.commands import on_a_terminal, sent, sketchd
from tests.daemons import Daemon

START = 1_772_323_200  # 2026-03-01T00:00:00Z
UTC = {"TZ": "UTC"}
FORMULA = '=1+1;"\x1b'


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    """On an event clock that stands at 06:00:30."""
    with Daemon("--clock", "event", "--data-dir", tmp_path_factory.mktemp("data")) as daemon:
        odd = {"stream": "odd", "key": "@key", "labels": {"value": FORMULA, "-l": " +1"}, "t": START}
        daemon.send(json.dumps(odd))
        for minute, keys in enumerate([1, 5, 5, 5, 1, 5, 1, 5, 5]):
            daemon.send([f"s,dc=ams k{key} t={START + 60 * minute + 30}" for key in range(keys)])
        daemon.send(f"s,dc=fra later t={START + 6 * 3600 + 30}")
        yield daemon.url


def test_last_weeks_log_draws_last_week(tmp_path):
    hour = int(time.time()) // 3600 * 3600
    keys_by_hour = {hour - 3600 * ago: 10 + ago % 24 for ago in range(7 * 24 + 3, 0, -1)}
    log = tmp_path / "log.csv"
    lines = [f"{start + 100 * key},u{key}\n" for start, keys in keys_by_hour.items() for key in range(keys)]
    log.write_text("".join(["when,user\n", *lines]))
    with Daemon(persist=True) as daemon:
        sent(daemon.url, log, "--stream", "x", "--key", "user", "--time", "when")
        command = ["query", "distinct(x[1h])", "--from", "7d"]
        found = json.loads(sketchd(daemon.url, *command, "--json").stdout)
        screen = on_a_terminal(daemon.url, *command)
    (row,) = found["results"]
    assert (len(found["times"]), set(row["exact"])) == (7 * 48 + 1, {True})
    updates = [(int(line.split(",")[0]), line.split(",")[1]) for line in lines]
    assert row["value"] == [len({key for t, key in updates if at - 3600 <= t < at}) for at in found["times"]]
    assert screen[0].endswith("every 30m")
    assert screen[2].startswith("peak 33 at")
    plot = [line[10:].ljust(69) for line in screen if line[9:10] in ("│", "┤")]
    assert all("".join(column).strip() for column in zip(*plot, strict=True))
    assert len(plot[0].split()) >= 7  # Each day's peak.
    assert max(map(len, screen)) < 80


@pytest.mark.parametrize("at", ["00:02", "5h58m", "2026-03-01 00:02", str(START + 120)])
def test_a_moment_is_by_the_daemons_clock(url, at):
    done = sketchd(url, "query", "distinct(s[1m])", "--at", at, env=UTC)
    assert done.stdout.splitlines() == ["VALUE  95% INTERVAL", "    5  exact"]
    assert done.stderr == "As of 2026-03-01 00:02:00\n"


def test_a_range_is_a_table_in_a_pipe_and_without_unicode(url):
    command = ["query", "distinct(s[1m]) by (dc) > 2", "--from", "00:00", "--to", "00:02", "--step", "1m"]
    table = [
        "TIME                 dc   VALUE  95% INTERVAL  HOLDS",
        "2026-03-01 00:00:00  ams    n/a                unknown",
        "2026-03-01 00:01:00  ams      1  exact         no",
        "2026-03-01 00:02:00  ams      5  exact         yes",
    ]
    assert sketchd(url, *command, env=UTC).stdout.splitlines() == table
    assert on_a_terminal(url, *command, env=UTC | {"PYTHONIOENCODING": "ascii"})[:4] == table


def test_csv_keeps_users_text_as_text(url):
    q = 'topk(1, odd[1m]) by (value, "-l")'
    done = sketchd(url, "query", q, "--from", "00:00", "--to", "00:03", "--csv", env=UTC)
    assert list(csv.reader(done.stdout.splitlines())) == [
        ["time", "'-l", "label_value", "key", "value", "low", "high", "exact"],
        ["2026-03-01T00:01:00+00:00", "' +1", "'=1+1;\"\\x1b", "'@key", "1.0", "1.0", "1.0", "True"],
    ]


def test_an_empty_range_says_which_it_was(url):
    done = sketchd(url, "query", "count(s[1h])", "--from", "2020-01-01", "--to", "2020-01-02", env=UTC)
    assert (done.returncode, done.stdout) == (0, "No rows.\n")
    assert "nothing has a value from 2020-01-01 00:00:00 to 2020-01-02 00:00:00" in done.stderr


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--at 1h --from 2h", "give only one"),
        ("--from 1h --csv --json", "only one of --csv and --json"),
        ("--from 1h --holding", "--holding is for one time"),
        ("--to 1h", "--to needs --from"),
        ("--at 1h --step 1m", "--step needs --from"),
        ("--csv", "--csv needs --from"),
        ("--from 1h --to 2h", "is before --from"),
        ("--from 2026-03-05", "is in the future"),
        ("--at 2026-03-05", "is in the future"),
        ("--from 1h --step 0s", "at least 1ms"),
        ("--from 6h --step 1s", "a step of 5s would do"),
    ],
)
def test_bad_flags_name_their_cause(url, flags, cause):
    done = sketchd(url, "query", "count(s[1m])", *flags.split())
    assert (done.returncode, done.stdout) == (2, "")
    assert cause in done.stderr


def test_a_rule_is_tested_on_the_past(url):
    command = ["alert", "test", "distinct(s[1m]) > 2", "--for", "1m", "--from", "6h", "--to", "00:09"]
    lines = sketchd(url, *command, "--label", "team=a", env=UTC).stdout.splitlines()
    assert lines[0].split() == ["TIME", "STATE", "VALUE", "ROW", "EXAMPLES"]
    assert lines[3].split() == ["2026-03-01", "00:05:00", "resolved", "1", "team=a"]
    assert lines[-4:] == [
        "Checked from 2026-03-01 00:00:00 to 2026-03-01 00:09:00, every 1m.",
        "It would have fired 2 times, for 2m in all and 2m at the longest.",
        "1 alert would still have been firing at the end.",
        "The condition held 1 time for less than --for.",
    ]
    events = json.loads(sketchd(url, *command, "--json", env=UTC).stdout)["events"]
    assert [event["state"] for event in events] == [line.split()[2] for line in lines[1:-5]]


def test_a_rule_that_never_fires_shows_its_warnings(url):
    done = sketchd(url, "alert", "test", "count(absent[1m]) > 0", "--from", "1h")
    assert done.stdout.splitlines()[1:] == ["It would never have fired."]
    assert "`absent` does not exist" in done.stderr


def test_an_error_in_a_tested_rule_points_into_its_own_query(url):
    done = sketchd(url, "alert", "test", "count(s) > 0", "--clear", "count(s &)", "--from", "1h")
    assert (done.returncode, done.stderr.splitlines()[1]) == (2, "  count(s &)")
