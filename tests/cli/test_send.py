import gzip
import json
import signal

import pytest

from sketchd.cli.sending.input_file import CHUNK_BYTES
from tests.cli.commands import counts, running, sent, sketchd
from tests.daemons import Daemon, wait_until
from tests.formats.flows.traffic import FLOW
from tests.formats.flows.wire import ARP, TUNNELS, ip_packet, pcap


def log_line(client, second=0):
    return f'{client} - - [17/May/2015:10:05:{second:02} +0000] "GET / HTTP/1.1" 200 5 "-" "curl"\n'


@pytest.mark.parametrize(
    ("name", "text", "flags"),
    [
        ("lines", '\ufeff# note\nsend_lines a\r\n{"stream": "send_lines", "key": "b"}', []),
        ("csv", "n,client\n1,a\n2,b\n", ["--stream", "send_csv", "--key", "Client"]),
        ("tsv", "1\ta\n2\tb\n", ["--stream", "send_tsv", "--key", "2"]),
        ("json", '{"c": {"ip": "a"}}\n{"c": {"ip": "b"}}\n', ["--stream", "send_json", "--key", "c.ip"]),
        ("log", log_line("a") + log_line("b"), ["--stream", "send_log", "--key", "client"]),
    ],
)
def test_each_format_is_detected_plain_or_gzip(daemon, tmp_path, name, text, flags):
    (tmp_path / "input").write_bytes(text.encode())
    assert sent(daemon.url, tmp_path / "input", *flags)["accepted"] == 2
    data = text.encode("utf-16")
    members = gzip.compress(data[:9]) + gzip.compress(data[9:]) + bytes(5)
    assert sent(daemon.url, "-", *flags, stdin=members)["accepted"] == 2
    assert counts(daemon, f"send_{name}") == {"a": 2, "b": 2}


@pytest.mark.parametrize(
    ("encoding", "guess"),
    [("utf-8", None), ("utf-16", None), ("utf-16-be", "UTF-16BE"), ("cp1252", "Windows-1252")],
)
def test_a_guessed_encoding_is_named_even_if_it_shows_late(daemon, tmp_path, encoding, guess):
    stream, padding = f"send_{encoding.replace('-', '_')}", "x" * 1000
    data = ("k,v\n" + f"a,{padding}\n" * (CHUNK_BYTES // 1000) + "“Zoë” €,x\n").encode(encoding)
    (tmp_path / "input").write_bytes(data)
    flags = ["--stream", stream, "--key", "k"]
    told = [f"text that is not UTF-8 was read as {guess}; `--encoding` names another"] if guess else []
    assert sent(daemon.url, tmp_path / "input", *flags)["warnings"] == told
    assert sent(daemon.url, "-", *flags, stdin=gzip.compress(data))["warnings"] == told
    assert sent(daemon.url, "-", *flags, "--encoding", encoding, stdin=data)["warnings"] == []
    assert counts(daemon, stream) == {"a": 3 * (CHUNK_BYTES // 1000), "“Zoë” €": 3}


def test_protocol_lines_keep_their_bytes_unless_an_encoding_is_named(daemon):
    line = "send_bytes Zoë\n".encode("cp1252")
    assert "--encoding cp1252" in sent(daemon.url, "-", stdin=line)["warnings"][0]
    assert sent(daemon.url, "-", "--encoding", "cp1252", stdin=line)["warnings"] == []
    assert counts(daemon, "send_bytes") == {r"Zo\xeb": 1, "Zoë": 1}


def test_a_capture_that_no_mapping_takes_says_so(daemon):
    arp = bytes(12) + b"\x08\x06" + bytes(28)
    done = sketchd(daemon.url, "send", "-", stdin=pcap([(10**6, arp)]))
    assert done.returncode == 1
    assert "[[mappings]]" in done.stderr


def test_skipped_packets_and_tunnels_are_told(daemon, tmp_path):
    tunnel = TUNNELS["gre"](ip_packet(FLOW))
    (path := tmp_path / "tap.pcap").write_bytes(pcap([(1, tunnel), (2, tunnel), (3, ARP)]))
    done = sketchd(daemon.url, "send", path)
    assert "1 packet gave no update: 1 not_ip." in done.stdout
    assert 'tunnels = "inner"' in done.stderr


def test_in_a_list_a_hash_begins_no_comment(daemon):
    sent(daemon.url, "-", "--stream", "send_tags", "--key", "1", stdin=b"#a\n#b\n")
    assert counts(daemon, "send_tags") == {"#a": 1, "#b": 1}


def test_every_column_flag(daemon):
    table = "a;b;n;p;to;dc\nx|y;z\\;4;0,5;g1;ams\nx;y|z;2;1;g1;fra\n"
    flags = ["--key", "a,b", "--delta", "n", "--p", "p", "--group", "to", "--label", "site=dc"]
    sent(daemon.url, "-", "--stream", "send_flags", *flags, stdin=table.encode())
    assert counts(daemon, 'send_flags{site="ams"}') == {r"x\|y|z\\": pytest.approx(2)}
    assert counts(daemon, 'send_flags{site="fra"}') == {r"x|y\|z": pytest.approx(2)}
    assert [row["key"] for row in daemon.query("spreaders(5, send_flags)")["results"]] == ["g1"]


def test_rejects_are_told_with_their_line_and_counted_by_the_daemon(daemon):
    before = daemon.status()["updates"]["rejected"]
    table = b"Title\n\nk,n,t\na,1,100\n,1,100\nb,many,100\n\nc,1,9999999999\nd,1,100\n"
    flags = ["--stream", "send_rejects", "--key", "k", "--delta", "n", "--time", "t"]
    done = sketchd(daemon.url, "send", "-", *flags, stdin=table)
    assert done.returncode == 0
    assert done.stdout.startswith("Accepted 2 updates, rejected 3.")
    for expected in ("line 5: the key is empty", "line 6: the delta 'many'", "line 8: "):
        assert expected in done.stdout
    assert "--clock event" in done.stderr
    assert daemon.status()["updates"]["rejected"] == before + 3


@pytest.mark.parametrize(
    ("data", "flags", "code", "message"),
    [
        (b"", [], 1, "stdin holds no updates"),
        (b"[oops]\n", [], 1, "every row was rejected"),
        (log_line("a").encode(), [], 2, "needs --stream NAME and --key COLUMN; the columns are client, time"),
        (b"id,name\n1,a\n", ["--stream", "send_never", "--key", "user"], 2, "the columns are id, name"),
        (b'{"user": {"id": 1}, "n": 2}', ["--stream", "send_never", "--key", "id"], 2, "are n, user.id"),
        (b"k,t\na,01/02/2024\n", ["--stream", "send_never", "--key", "k", "--time", "t"], 2, "--date-order"),
        (b"k\na\n", ["--stream", "send_never", "--key", "k", "--speed", "2"], 2, "--time"),
        (b"PK\x03\x04...", [], 2, "save it as CSV"),
        (b"\x1f\x8b" + b"junk" * 9, [], 1, "damaged gzip"),
    ],
)
def test_a_failure_is_one_line_that_names_the_cause(daemon, data, flags, code, message):
    done = sketchd(daemon.url, "send", "-", *flags, stdin=data)
    assert (done.returncode, len(done.stderr.splitlines())) == (code, 1)
    assert message in done.stderr
    assert counts(daemon, "send_never") == {}


def test_a_cut_off_gzip_gives_its_whole_lines_and_a_warning(daemon):
    stored = gzip.compress(b"send_cut ann\nsend_cut bobby\n", compresslevel=0)
    summary = sent(daemon.url, "-", stdin=stored[: stored.index(b"by\n")])
    assert summary["reasons"] == {"truncated": 1}
    assert "cut off" in summary["warnings"][0]
    assert counts(daemon, "send_cut") == {"ann": 1}


def test_a_slow_pipes_rows_arrive_before_it_closes(daemon):
    with running(daemon.url, "send", "-", "--stream", "send_slow", "--key", "k") as send:
        send.process.stdin.write(b'k,v\na,1\nb,"half')
        wait_until(lambda: counts(daemon, "send_slow") == {"a": 1})
        send.process.stdin.write(b'\nway"\n')
        wait_until(lambda: counts(daemon, "send_slow") == {"a": 1, "b": 1})


def test_follow_survives_both_kinds_of_rotation(daemon, tmp_path):
    path = tmp_path / "live.csv"
    path.write_text("k,v\na,1\n")

    def arrived(keys):
        wait_until(lambda: counts(daemon, "send_follow") == dict.fromkeys(keys, 1), keys)

    with running(daemon.url, "send", path, "--follow", "--stream", "send_follow", "--key", "k") as send:
        arrived("a")
        with path.open("a", buffering=1) as writer:
            path.rename(tmp_path / "live.csv.1")
            path.touch()
            writer.write("b,1\n")
            arrived("ab")
            writer.write("c,1\n")
        path.write_text("k,v\nd,1\n")
        arrived("abcd")
        path.write_text("k,v\ne,1\nf,1\n")  # Truncated, and already longer than before.
        arrived("abcdef")
        send.process.send_signal(signal.SIGINT)
        assert send.line_with("Accepted") == "Accepted 6 updates, rejected 0.\n"
        assert send.process.wait(30) == 0


def test_speed_holds_a_row_until_its_time(daemon):
    with running(
        daemon.url, "send", "-", "--stream", "send_paced", "--key", "client", "--speed", "0.01"
    ) as send:
        send.process.stdin.write((log_line("a") + log_line("b") + log_line("late", 59)).encode())
        assert wait_until(lambda: counts(daemon, "send_paced[1m]")) == {"a": 1, "b": 1}


def test_recorded_times_replay_alike_at_any_speed_and_in_any_spelling(tmp_path):
    rule = '[[standing]]\nname = "busy"\nq = "count(s[10s]) > 1"'
    early = "x,01/03/2024 10:00:00\n" * (CHUNK_BYTES // 10)
    (tmp_path / "days.csv").write_text(f"k,t\n{early}y,13/03/2024 10:00:00\n")
    lines = "".join(f"s k t={start + second}\n" for start in (1000, 2000) for second in (0, 1, 30)).encode()
    half = len(lines) // 2
    with Daemon("--clock", "event", config=rule) as daemon:
        sent(daemon.url, "-", stdin=lines[:half])
        sent(daemon.url, "-", "--speed", "100", stdin=lines[half:])
        events = [(event["state"], event["time"]) for event in daemon.get("/v1/events")["events"]]
        assert [state for state, _ in events] == ["firing", "resolved"] * 2
        assert [(state, time + 1000) for state, time in events[:2]] == events[2:]

        # Only the last row, far beyond the first chunk, tells day from month.
        flags = ["--stream", "days", "--key", "k", "--time", "t", "--timezone", "Europe/Paris"]
        assert sent(daemon.url, tmp_path / "days.csv", *flags)["rejected"] == 0
        assert daemon.status()["time"] == 1710320400


def test_what_was_sent_before_a_failure_is_told(daemon):
    damaged = gzip.compress(b"send_partly k\n" * CHUNK_BYTES)[:-8] + bytes(8)
    done = sketchd(daemon.url, "send", "-", "--json", stdin=damaged)
    assert done.returncode == 1
    assert json.loads(done.stdout)["accepted"] == daemon.value("count(send_partly)") > 0
