"""Routers, softflowd and `sketchd send` against a running daemon, on loopback."""

import gzip
import json
import random
import socket
import subprocess
import time

import pytest

from tests.cli.commands import running, sent, sketchd
from tests.daemons import ANY_PORT, Daemon, wait_until
from tests.formats.flows import wire
from tests.formats.flows.traffic import FLOW, FLOW_6, START
from tests.outside import program, shared_file

CONFIG = """
[[mappings]]
stream = "src"
key = "src"
group = "dst"

[[mappings]]
stream = "dst"
key = "dst"
group = "src"

[[mappings]]
stream = "udp_bytes"
key = ["src", "dst_port"]
labels = { net = "dst/24/48" }
where = { protocol = "udp" }
weight = "bytes"

[[standing]]
name = "flood"
q = "distinct(src[10s]) > 100"
"""
FRAME = wire.ethernet(wire.ip_packet(FLOW))


def empty(daemon):
    for stream in daemon.get("/v1/streams")["streams"]:
        daemon.request("DELETE", f"/v1/streams/{stream['name']}")
    return daemon


@pytest.fixture(scope="module")
def default_daemon():
    with Daemon("--flows", ANY_PORT, "--statsd", ANY_PORT) as daemon:
        yield daemon


@pytest.fixture(scope="module")
def mapping_daemon():
    with Daemon("--flows", ANY_PORT, "--clock", "event", config=CONFIG) as daemon:
        yield daemon


@pytest.fixture
def collector(default_daemon):
    return empty(default_daemon)


@pytest.fixture
def replayer(mapping_daemon):
    return empty(mapping_daemon)


def export(daemon, datagrams, outcomes, listener="flows"):
    """Send from one socket, and wait for this many updates and rejects."""
    before = sum(daemon.status()["updates"].values())
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as router:
        for datagram in datagrams:
            router.sendto(datagram, daemon.address(listener))
    daemon.wait_for_updates(before + outcomes)


def by_label(daemon, q, label):
    return {row["labels"][label]: row["value"] for row in daemon.query(f"{q} by ({label})")["results"]}


def test_a_stream_gains_the_fields_of_its_mapping(collector):
    collector.send(["src 192.0.2.1"])
    export(collector, [wire.netflow_5([FLOW])], 2)
    assert {one["name"]: one["settings"]["fields"] for one in collector.get("/v1/streams")["streams"]} == {
        "src": ["dst", "protocol", "src_port", "dst_port"],
        "dst": ["src", "protocol", "src_port", "dst_port"],
    }
    assert collector.value("count(src)") == 2


@pytest.mark.parametrize(("kind", "least"), [("flows", 22), ("capture", 12)])
def test_the_public_cases(default_daemon, kind, least):
    data = shared_file("data")
    cases = [
        case for case in json.loads((data / "expected.json").read_text())["cases"] if case["kind"] == kind
    ]
    assert len(cases) >= least
    for case in cases:
        daemon, paths = empty(default_daemon), [data / name for name in case["files"]]
        if kind == "flows":
            export(daemon, [path.read_bytes() for path in paths], 2 * case["expected"]["count(src)"])
        else:
            assert sent(daemon.url, *paths)["rejected"] == 0, case["case"]
        for q, truth in case["expected"].items():
            (row,) = daemon.query(q)["results"]
            assert row["value"] == truth if row["exact"] else row["low"] <= truth <= row["high"], (
                case["case"],
                q,
            )


def test_the_cases_in_the_shapes_of_bug_reports(default_daemon):
    folder = shared_file("cases/inputs")
    cases = json.loads((folder / "cases.json").read_text())["cases"]
    cases = [case for case in cases if case["kind"] != "file" or case["case"].startswith("pcap")]
    assert len(cases) >= 10
    for case in cases:
        daemon, rejected = empty(default_daemon), default_daemon.status()["updates"]["rejected"]
        if case["kind"] == "flows":
            datagrams = [(folder / name).read_bytes() for name in case["files"]]
            export(daemon, datagrams, case["expected"]["count(src)"])
        elif case["kind"] == "statsd":
            lines = "\n".join(case["datagrams"]).splitlines()
            export(daemon, [text.encode() for text in case["datagrams"]], len(lines), "statsd")
        for name, *flags in case.get("sends", []):
            sent(daemon.url, folder / name, *flags)
        assert {q: daemon.value(q) for q in case["expected"]} == case["expected"], case["case"]
        assert daemon.status()["updates"]["rejected"] == rejected, case["case"]


def test_a_firewalls_recording_drives_the_event_clock_and_counts_each_way():
    paths = sorted(shared_file("data/flows/netflow9-cisco-asa-replies").iterdir())
    datagrams = [path.read_bytes() for path in paths]
    config = """
        flow_time = "export"
        tunnels = "inner"
        mappings = [{ stream = "b", key = "src", weight = "bytes" }]
    """
    with Daemon("--flows", ANY_PORT, "--clock", "event", config=config) as daemon:
        export(daemon, datagrams, 16)
        sums = [
            sum(daemon.value(f'frequency(b, "192.168.0.{host}")') for host in side)
            for side in ((1, 2), (17, 18))
        ]
        assert sums == [606, 64_997]
        answer = daemon.query("count(b)")
        assert (answer["time"], answer["warnings"]) == (int.from_bytes(datagrams[-1][8:12]), [])
        assert daemon.status()["skipped_by_reason"]["repeated_teardown"] == 7

        tunnel = wire.TUNNELS["vxlan"](wire.ip_packet(FLOW))
        daemon.request("POST", "/v1/packets", wire.pcap([(START, tunnel)]))
        assert daemon.value('frequency(b, "10.0.0.1")') == 40


def test_flows_warn_of_an_event_clock_until_it_moves():
    with Daemon("--flows", ANY_PORT, "--clock", "event") as daemon:
        export(daemon, [wire.netflow_5([FLOW])], 2)
        assert any('flow_time = "export"' in text for text in daemon.query("count(src)")["warnings"])
        daemon.send([f"other key t={START // 10**6}"])
        assert not any("flow_time" in text for text in daemon.query("count(src)")["warnings"])


def test_a_post_tells_what_it_skipped_and_a_future_packet_is_in_no_window(collector):
    now, tunnel = int(time.time() * 10**6), wire.TUNNELS["gre"](wire.ip_packet(FLOW))
    before = collector.status().get("skipped_by_reason", {}).get("not_ip", 0)
    _, receipt = collector.request(
        "POST", "/v1/packets", wire.pcap([(now, wire.ARP), (now + 86_400 * 10**6, tunnel), (now, tunnel)])
    )
    assert (receipt["accepted"], receipt["rejected"], receipt["skipped"]) == (4, 0, {"not_ip": 1})
    untimely, hint = receipt["warnings"]
    assert "future time" in untimely
    assert 'tunnels = "inner"' in hint
    assert (collector.value("count(src)"), collector.value("count(src[5m])")) == (2, 1)
    assert untimely in collector.query("count(src)")["warnings"]
    assert f'sketchd_records_skipped_total{{reason="not_ip"}} {before + 1}' in collector.get("/metrics")
    assert "not_ip" in sketchd(collector.url, "status").stdout


@pytest.mark.parametrize("version", [5, 9, 10])
def test_softflowd_exports_a_capture(replayer, tmp_path, version):
    rng = random.Random(version)
    flows = [
        {"src": f"10.1.{n // 200}.{n % 200}", "dst": f"10.2.{n % 3}.1", "dst_port": 53} for n in range(300)
    ]
    if version != 5:
        flows += [{"src": f"2001:db8::{n}", "dst": "2001:db8:7::1", "dst_port": 53} for n in range(1, 41)]
    packets = [wire.ip_packet(flow, bytes(rng.randrange(20, 900))) for flow in flows * 2]
    (tmp_path / "in.pcap").write_bytes(
        wire.pcap([(START + n, wire.ethernet(p)) for n, p in enumerate(packets)])
    )
    before = replayer.status()["updates"]
    host, port = replayer.address("flows")
    flags = ["-d", "-r", "in.pcap", "-v", str(version), "-n", f"{host}:{port}", "-p", "pid", "-c", "none"]
    subprocess.run([program("softflowd"), *flags], cwd=tmp_path, capture_output=True, check=True, timeout=60)

    replayer.wait_for_updates(sum(before.values()) + 3 * len(flows))
    assert by_label(replayer, "count(src)", "exporter") == {"127.0.0.1": len(flows)}
    assert replayer.value("count(udp_bytes)") == sum(map(len, packets))
    nets = {f"10.2.{n}.0/24": 100 for n in range(3)} | ({} if version == 5 else {"2001:db8:7::/48": 40})
    assert by_label(replayer, "distinct(udp_bytes)", "net") == nets
    replayer.send([f"lines {flow['src']}" for flow in flows])
    assert replayer.value("distinct(src & lines)") == len(flows)
    assert replayer.status()["updates"]["rejected"] == before["rejected"]
    assert not any("sampled" in warning for warning in replayer.query("distinct(src)")["warnings"])


def test_sampled_flows_warn_and_scale_only_weights(replayer):
    export(replayer, [wire.netflow_5([FLOW | {"protocol": 17, "bytes": 1500}], sampling=100)], 3)
    assert (replayer.value("count(src)"), replayer.value("count(udp_bytes)")) == (1, 150_000)
    assert any("sampled" in warning for warning in replayer.query("distinct(src)")["warnings"])


def test_a_bad_datagram_shows_in_the_status_with_its_sender(collector):
    export(collector, [wire.netflow_5([FLOW] * 2)[:-1], wire.netflow_5([FLOW])], 3)
    assert collector.value("count(src[1m])") == 1
    rejects = collector.status()["recent_rejects"]
    assert ("bad_datagram", "127.0.0.1") in [(reject["code"], reject["text"]) for reject in rejects]


def test_a_replayed_capture_fires_an_alert_at_its_recorded_time(replayer, tmp_path):
    start = START // 10**6
    calm = [(start + second, "10.0.0.1") for second in range(60)]
    burst = [(start + 30.5, f"10.3.0.{host}") for host in range(200)]
    packets = [
        (int(t * 10**6), wire.ethernet(wire.ip_packet(FLOW | {"src": src})))
        for t, src in sorted(calm + burst)
    ]
    path = tmp_path / "edge.pcap.gz"
    path.write_bytes(gzip.compress(wire.pcap(packets)))
    assert sent(replayer.url, path)["accepted"] == 2 * 260
    assert by_label(replayer, "distinct(src)", "exporter") == {"edge.pcap.gz": 201}
    events = [event for event in replayer.get("/v1/events?after=0")["events"] if event["time"] > start]
    assert [event["state"] for event in events] == ["firing", "resolved"]
    assert events[0]["time"] == start + 31


def test_a_pipe_is_forwarded_before_it_ends(collector):
    ng, now = wire.Pcapng(), int(time.time() * 10**6)
    before = collector.status()["updates"]["accepted"]
    with running(collector.url, "send", "-", "--exporter", "tap0") as sender:
        sender.process.stdin.write(ng.section() + ng.interface() + ng.packet(now, FRAME))
        wait_until(lambda: collector.status()["updates"]["accepted"] > before, "the first packet", 120)
        sender.process.stdin.write(ng.packet(now, wire.ethernet(wire.ip_packet(FLOW_6))))
        sender.process.stdin.close()
        sender.line_with("Accepted 4 updates")
    assert by_label(collector, "distinct(src[5m])", "exporter") == {"tap0": 2}


def test_speed_keeps_the_gaps_between_packets(collector):
    capture = wire.pcap([(START + seconds * 10**6, FRAME) for seconds in (0, 50, 100)])
    began = time.monotonic()
    assert sent(collector.url, "-", "--speed", "100", stdin=capture)["accepted"] == 6
    assert time.monotonic() - began >= 1


@pytest.mark.parametrize(
    "pack", [bytes, lambda data: gzip.compress(data, compresslevel=0)], ids=["plain", "gzip"]
)
def test_a_cut_off_capture_gives_what_it_holds_and_a_warning(collector, pack):
    frames = [FRAME] * 30_000 + [FRAME[:20], FRAME]
    summary = sent(collector.url, "-", stdin=pack(wire.pcap([(START, frame) for frame in frames]))[:-20])
    assert collector.value("count(src)") == 30_000
    assert [(error["line"], error["code"]) for error in summary["errors"]] == [
        (30_001, "bad_packet"),
        (30_002, "bad_capture"),
    ]
    assert any("cut off inside a packet" in warning for warning in summary["warnings"])


def test_what_is_no_capture_is_refused(collector):
    finished = sketchd(collector.url, "send", "-", "--format", "pcap", stdin=b"src 192.0.2.7\n")
    assert finished.returncode != 0
    assert "not a pcap or pcapng capture" in finished.stdout + finished.stderr
    status, body = collector.request("POST", "/v1/packets", b"src 192.0.2.7\n")
    assert (status, body["error"]["code"]) == (400, "bad_body")


def test_a_retried_post_counts_once(collector):
    post = "POST", "/v1/packets?exporter=tap", wire.pcap([(START, FRAME)] * 5), {"Idempotency-Key": "piece-1"}
    first = collector.request(*post)
    assert (first[0], first[1]["accepted"]) == (200, 10)
    assert collector.request(*post) == first
    assert collector.value("count(src)") == 5
