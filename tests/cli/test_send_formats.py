"""The same three visits in each kind of file, with nothing said but the column."""

import bz2
import gzip
import io
import json
import lzma
import random
from itertools import count

import pyarrow as pa
import pytest
import zstandard
from pyarrow import parquet

from sketchd.formats.tables.text import MAX_LINE_BYTES
from sketchd.model.messages import SketchdError
from tests.cli.commands import counts, sent, sent_here

IPS = ["192.0.2.1", "2001:db8::2", "192.0.2.1"]
COUNTS = {"192.0.2.1": 2, "2001:db8::2": 1}
OBJECTS = [{"n": 1, "ip": ip, "tags": [{"a": "}]"}]} for ip in IPS]
REQUEST = '- - [17/May/2015:10:05:03 +0000] "GET / HTTP/1.1" 200 5 "-" "a, b; c"'
BALANCED = '10.0.0.1:80 0.000 0.001 0.000 200 200 34 366 "GET http://a.example:80/x HTTP/1.1" "curl/8" - -'
PROXIED = "[06/Feb/2026:12:14:14.655] front back/web1"
COMPRESSORS = {"gzip": gzip.compress, "zstd": zstandard.compress, "xz": lzma.compress, "bzip2": bz2.compress}

_numbers = count()


def each(line):
    return "".join(line.replace("IP", ip) + "\n" for ip in IPS)


TABLES = {
    "zeek": "#separator \\x09\n#unset_field\t-\n#fields\tts\tip\tp\n#types\ttime\taddr\tport\n"
    + each("1.5\tIP\t80")
    + "#close\t2026-01-01\n",
    "w3c": "#Version: 1.0\n#Fields: date ip cs(Agent)\n" + each("2026-01-01 IP a;b,c"),
    "w3c with quotes": "#Fields: agent ip n\n" + each('"a b" IP 1'),
    "w3c with tabs in its rows": "#Fields: agent ip n\n" + each("a b\tIP\t1"),
    "w3c with commas": "#Software: Exchange\n#Fields: agent,ip,n\n" + each('"a,b",IP,1'),
    "w3c whose fields change": f"#Fields: n ip\n1 {IPS[0]}\n#Fields: ip n m\n{IPS[1]} 1 1\n{IPS[2]} 1 1\n",
    "spaces": "version ip bytes\n" + each("2 IP -"),
    "aligned": "  version   ip          bytes\n" + each("  2  IP     5"),
    "spaces and quotes": "agent ip n\n" + each('"a b, c" IP 5'),
    "spaces and commas in cells": "ports ip n\n" + each("80,443 IP 5"),
    "total": "ip,n\n" + each("IP,1") + "Total,3\n",
    "total in a later column": "id,ip,n\n" + each("7,IP,1") + ",Grand total,3\n",
    "summary": "ip,n,m\n" + each("IP,1,1") + "Summary\nflows,bytes\n3,3\n",
    "summary on one line": "ip,n,m\n" + each("IP,1,1") + "Summary: total flows: 3, bytes: 3\nSys: 0.1s\n",
    "summary, padded": "ip,n,m\n" + each("IP,1,1") + "Summary,,\nflows,bytes,\n3,3,\n",
    "count of the records": "ip,n\n" + each("IP,1") + "Total records,3\n",
    "second table": "ip,n,m\n" + each("IP,1,1") + "\nflows,bytes\n3,3\n",
    "psql": " ip | n\n----+---\n" + each(" IP | 1") + "(3 rows)\n\n",
    "psql with one column": " ip\n----\n" + each(" IP") + "(3 rows)\n",
    "mysql": "+----+---+\n| ip | n |\n+----+---+\n" + each("| IP | 1 |") + "+----+---+\n3 rows in set\n",
    "markdown": "| ip | n |\n|---|---|\n" + each("| IP | 1 |"),
    "logfmt": each('level=info msg="a, ip=\\"b\\"" ip=IP ok'),
    "logfmt after a prefix": each('Mar  2 10:00:00 web app[1]: at=info ip="IP"'),
    "logfmt after a priority": each("<189>ip=IP n=1"),
    "logfmt in colour": each("\x1b[36mINFO\x1b[0m hello \x1b[36mip\x1b[0m=IP"),
    "json with a comment": "// saved today\n" + json.dumps(OBJECTS, indent=2),
    "json array": json.dumps(OBJECTS),
    "json array, indented": json.dumps(OBJECTS, indent=2),
    "json objects, indented": "\n".join(json.dumps(one, indent="\t") for one in OBJECTS),
    "json objects with nothing between": "".join(map(json.dumps, OBJECTS)),
    "json wrapper": json.dumps({"count": 3, "Records": OBJECTS, "next": None}),
    "json wrapper, nested": json.dumps({"errors": [], "data": {"items": OBJECTS}}, indent=1),
    "json wrappers": "\n".join(json.dumps({"Records": some}) for some in (OBJECTS[:2], [], OBJECTS[2:])),
}
LOGS = {
    "forwarded for": each(f"IP, 10.0.0.1, 10.0.0.2 {REQUEST}"),
    "forwarded for, quoted": each(f'"unknown,IP,10.0.0.1" {REQUEST}'),
    "virtual host": each(f"a.example:443 IP {REQUEST}"),
    "syslog": each(f"Mar  2 10:00:00 10.9.9.9 nginx: IP {REQUEST}"),
    "syslog and forwarded for": each(f"<190>2026-03-02T10:00:00+01:00 web nginx[7]: IP, 10.0.0.1 {REQUEST}"),
    "rfc 5424": each(f"<190>1 2026-03-02T10:00:00Z 10.9.9.9 nginx 7 - - IP {REQUEST}"),
    "alb": each(f"h2 2026-03-02T10:00:00.1Z app/lb/5 IP:2817 {BALANCED}"),
    "elb": each(f"2026-03-02T10:00:00.1Z lb IP:2817 {BALANCED}"),
    "nlb": each("tls 2.0 2026-03-02T10:00:00 net/lb/5 g3d4 IP:51341 10.0.0.1:443 5 2 98 246 - arn"),
    "haproxy": each(f'IP:33317 {PROXIED} 10/0/30/69/109 200 2750 - - ---- 1/1/1/1/0 0/0 {{a}} "GET /"'),
    "haproxy for tcp": each(f"Feb  6 12:12:56 lb haproxy[1]: IP:33313 {PROXIED} 0/0/5007 212 -- 0/0/0/0/3"),
}
SAVED_AS = {
    "plain": str.encode,
    "windows": lambda text: text.rstrip("\n").replace("\n", "\r\n").encode("utf-16"),
}


@pytest.fixture
def send(daemon, tmp_path):
    """Gives the counts in a new stream, and the summary."""

    def send(data, key, *flags):
        stream = f"formats_{next(_numbers)}"
        (tmp_path / "input").write_bytes(data.encode() if isinstance(data, str) else data)
        summary = sent_here(daemon.url, tmp_path / "input", "--stream", stream, "--key", key, *flags)
        return counts(daemon, stream), summary

    return send


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("kind", TABLES | LOGS)
def test_each_kind_gives_the_visits_and_nothing_else(send, kind, way):
    found, summary = send(SAVED_AS[way]((TABLES | LOGS)[kind]), "client" if kind in LOGS else "ip")
    assert (found, summary["errors"]) == (COUNTS, [])


@pytest.mark.parametrize("top", ["#Fields: n ip\n", "n ip\n"])
def test_a_dash_between_spaces_is_no_key(send, top):
    found, summary = send(top + each("1 IP") + "1 -\n", "ip")
    assert (found, summary["reasons"]) == (COUNTS, {"empty_key": 1})


def test_spaces_separate_cells_only_where_the_columns_fit(send):
    assert send("1.5   20 192.0.2.1 /a\n2.5  300 192.0.2.1 /b?c=1,2\n", "3")[0] == {"192.0.2.1": 2}
    assert send("Ann Lee\nBob Ray\n", "1")[0] == {"Ann Lee": 1, "Bob Ray": 1}
    with pytest.raises(SketchdError, match="the header has 4 words, and most rows have 3"):
        send("first seen ip n\n" + each("10:00 IP 1"), "ip")


def test_a_footer_is_told_and_can_be_kept(send):
    assert "from line 5, 'Total,3'" in send(TABLES["total"], "ip")[1]["warnings"][0]
    assert send(TABLES["total"], "ip", "--no-footer")[0] == COUNTS | {"Total": 1}
    assert send("ip,n,m\n" + each("IP,1,1") + "Statistics\nflows,bytes\n3,3\n", "ip")[0] == COUNTS
    assert send("k,n,m\na,1,1\n\nb,2\n", "k")[0] == {"a": 1, "b": 1}
    assert send("k,n\na,1\ntotal,1\nb,1\n", "k")[0] == {"a": 1, "total": 1, "b": 1}


@pytest.mark.parametrize(
    ("early", "late"),
    [('{"n": 1}\n', each('{"ip": "IP"}')), ("n=1 m=2\n", each("ip=IP")), ("#Fields: n\n1\n", TABLES["w3c"])],
    ids=["json", "logfmt", "w3c"],
)
def test_a_column_may_first_appear_late(daemon, send, monkeypatch, early, late):
    monkeypatch.setattr("sketchd.cli.sending.input_file.CHUNK_BYTES", 64)
    found, summary = send(early * 100 + late, "ip")
    assert (found, summary["reasons"]) == (COUNTS, {"empty_key": 100})
    before = daemon.status()["updates"]["accepted"]
    with pytest.raises(SketchdError, match="no column 'typo'"):
        send(early * 100 + late, "ip", "--label", "a=typo")
    assert daemon.status()["updates"]["accepted"] == before


def test_json_may_be_one_line_of_any_length(send):
    padded = [one | {"text": "é," * 500} for one in OBJECTS] * (MAX_LINE_BYTES // 3000)
    found, summary = send(json.dumps({"Records": padded}, ensure_ascii=False), "ip")
    assert (found, summary["errors"]) == ({ip: n * len(padded) // 3 for ip, n in COUNTS.items()}, [])


@pytest.mark.parametrize("indent", [None, 2])
def test_a_damaged_object_in_an_array_costs_only_itself(send, indent):
    text = json.dumps([OBJECTS[0], {"n": 1, "ip": "BAD"}, *OBJECTS[1:]], indent=indent)
    found, summary = send(text.replace('"BAD"', "oops"), "ip")
    assert (found, summary["reasons"]) == (COUNTS, {"bad_json": 1})


def test_a_pattern_names_its_columns(send):
    log = each("Mar 2 sshd[1]: Failed password for root from IP port 22") + "Mar 2 sshd[1]: Bye\n"
    found, summary = send(log, "ip", "--pattern", r"for (?P<user>\S+) from (?P<ip>\S+)")
    assert (found, summary["reasons"]) == (COUNTS, {"no_match": 1})
    assert send("José Zoë-Ann \\w\n", "a,b", "--pattern", r"(?P<a>\w+)\W(?P<b>[\w-]+) \\w")[0] == {
        "José|Zoë-Ann": 1
    }
    assert send(LOGS["alb"], "path,target", "--pattern", "alb")[0] == {"/x|10.0.0.1:80": 3}


@pytest.mark.parametrize(
    ("pattern", "message"), [("(?P<a>", "syntax"), (r"(\S+)", "named group"), ("(?P<a>.)", "columns are a")]
)
def test_a_wrong_pattern_says_why(send, pattern, message):
    with pytest.raises(SketchdError, match=message):
        send("a\n", "ip", "--pattern", pattern)


def test_parquet_from_a_file_or_a_pipe(daemon, send):
    file, times = io.BytesIO(), pa.array([1_700_000_000_000] * 4, pa.timestamp("ms", "Europe/Paris"))
    table = pa.table({"from": [{"ip": ip} for ip in [*IPS, None]], "n": [1.0, 2.0, 3.0, None], "at": times})
    parquet.write_table(table, file, row_group_size=2)
    found, summary = send(file.getvalue(), "from.ip", "--delta", "n", "--time", "at")
    assert (found, summary["reasons"]) == ({IPS[0]: 4, IPS[1]: 2}, {"empty_key": 1})
    sent(daemon.url, "-", "--stream", "formats_piped", "--key", "n", stdin=file.getvalue())
    assert counts(daemon, "formats_piped") == {"1": 1, "2": 1, "3": 1}
    with pytest.raises(SketchdError, match="Parquet file cannot be read"):
        send(file.getvalue()[:-20], "n")


@pytest.mark.parametrize("kind", COMPRESSORS)
def test_compressed_data_may_be_joined_cut_off_or_damaged(send, kind):
    compress, noise = COMPRESSORS[kind], random.Random(1).randbytes(500).hex()
    whole = compress(b"k,n\n" + b"a,1\n" * 200_000) + compress(b"b,1\n")
    assert send(whole, "k")[0] == {"a": 200_000, "b": 1}
    found, summary = send(compress(b"k,n\na,1\n") + compress(f"b,{noise}\n".encode())[:300], "k")
    assert (found, f"cut off inside its {kind} data" in summary["warnings"][0]) == ({"a": 1}, True)
    with pytest.raises(SketchdError, match=f"damaged {kind} data"):
        send(compress(b"k,n\na,1\n") + b"junk" * 20, "k")
