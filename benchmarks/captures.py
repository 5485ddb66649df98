"""A capture of two million packets through `sketchd send`, beside a dpkt loop that fills a set.

sketchd's time runs from starting the command to the answer, with the default two mappings. The loop
only gathers the source addresses.
"""

import functools
import subprocess
import tempfile
import time
from pathlib import Path

import dpkt
import numpy as np

from benchmarks.harness import Report, check
from benchmarks.servers import Daemon
from benchmarks.traffic import check_flow_streams, with_random_addresses
from tests.daemons import SKETCHD
from tests.formats.flows import wire

PACKETS = 2_000_000
PACKETS_A_SECOND = 50_000


def run(report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder, Daemon() as daemon:
        path = Path(folder) / "bench.pcap"
        sources = _write_capture(path)
        rates = report.take_turns(
            {
                "sketchd send": functools.partial(_sketchd_rate, daemon, path, sources),
                "dpkt loop with a set": functools.partial(_dpkt_rate, path, sources),
            }
        )
    for name, samples in rates.items():
        report.figure(name, [rate / 1e6 for rate in samples], "M packets/s")
    report.ratio("sketchd / dpkt", *rates.values(), at_least=10)


def _write_capture(path: Path) -> int:
    """TCP over Ethernet, cut to 96 bytes and ending now. Returns the number of distinct sources."""
    packet = wire.ip_packet({"src": "0.0.0.0", "dst": "0.0.0.0", "protocol": 6, "tcp_flags": 16}, bytes(500))
    header = wire.pcap([], snap=96)
    record = wire.pcap([(0, wire.ethernet(packet))], snap=96).removeprefix(header)
    records, sources = with_random_addresses(record, PACKETS, at=16 + 14 + 12)
    micros = int(time.time() * 1e6) + np.arange(-PACKETS, 0) * (10**6 // PACKETS_A_SECOND)
    records[:, :8] = np.column_stack(divmod(micros, 10**6)).astype("<u4").view(np.uint8)
    path.write_bytes(header + records.tobytes())
    return sources


def _sketchd_rate(daemon: Daemon, path: Path, sources: int) -> float:
    start = time.perf_counter()
    subprocess.run([SKETCHD, "send", path, "--url", daemon.url], check=True, stdout=subprocess.DEVNULL)
    daemon.value("distinct(src)")
    elapsed = time.perf_counter() - start
    check_flow_streams(daemon, PACKETS, sources)
    return PACKETS / elapsed


def _dpkt_rate(path: Path, sources: int) -> float:
    start = time.perf_counter()
    seen = set()
    with path.open("rb") as file:
        for _, frame in dpkt.pcap.Reader(file):
            seen.add(dpkt.ethernet.Ethernet(frame).data.src)
    elapsed = time.perf_counter() - start
    check(len(seen) == sources, f"dpkt found {len(seen)} of {sources} sources")
    return PACKETS / elapsed
