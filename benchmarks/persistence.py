"""Ingest with the journal on, beside Redis with its append-only file, and the return from a crash.

Both servers sync about once a second, since TCP input gets no acknowledgement from sketchd.
"""

import functools
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks import workloads
from benchmarks.harness import BenchmarkError, Report, check
from benchmarks.ingest import UPDATES, pfadds, redis_rate, tcp_rate
from benchmarks.keys import ipv4_keys
from benchmarks.servers import Daemon, bytes_in, redis_server, send_all

STATE_BYTES = 10**9
SERIES = 500
KEYS_A_SERIES = 20_000
START = 1_700_000_000
_ROOMY = {"SKETCHD_MAX_MEMORY": "4GB"}


def run(report: Report) -> None:
    _ingest(report)
    _crash(report)


def _ingest(report: Report) -> None:
    keys = ipv4_keys(UPDATES)
    with Daemon(persist=True) as storing, Daemon() as fleeting, redis_server(append_only=True) as redis:
        rates = report.take_turns(
            {
                "Redis, 1 key a PFADD, append-only file": functools.partial(
                    redis_rate, redis, pfadds(keys, 1), UPDATES
                ),
                "TCP, persistence on": functools.partial(tcp_rate, storing, workloads.PLAIN, keys),
                "TCP, --no-persist": functools.partial(tcp_rate, fleeting, workloads.PLAIN, keys),
            }
        )
    for name, samples in rates.items():
        report.figure(name, [rate / 1e6 for rate in samples], "M updates/s")
    peer, stored, unstored = rates.values()
    report.ratio("persistence on / Redis", stored, peer, at_least=4)
    report.ratio("persistence on / --no-persist", stored, unstored)


def _crash(report: Report) -> None:
    """Each kill comes at the worst moment: under load, late in a snapshot, when the journal is longest."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Daemon("--clock", "event", "--data-dir", folder, env=_ROOMY) as daemon,
    ):
        load = _Load(daemon)
        while daemon.status()["memory"]["sketches"] < STATE_BYTES:
            load.send()
        sizes, seconds = [], []
        for _ in range(report.rounds):
            load.until_a_snapshot_is_nearly_done(Path(folder))
            daemon.send("")
            sizes.append(daemon.status()["memory"]["sketches"])
            daemon.kill()
            began = time.perf_counter()
            daemon.start()
            seconds.append(time.perf_counter() - began)
            check(daemon.value("count(bench)") == load.sent, "updates were lost or counted twice")
        daemon.kill()
    report.figure("state at the crash", [size / 1e9 for size in sizes], "GB")
    report.figure("from start to ready after the crash", seconds, "s", at_most=10)


class _Load:
    """New keys for some of the series, a little later each time."""

    def __init__(self, daemon: Daemon) -> None:
        self._daemon = daemon
        self.sent = 0

    def until_a_snapshot_is_nearly_done(self, folder: Path) -> None:
        """Going by how much the one before it wrote."""
        written = Counter[int]()
        deadline = time.monotonic() + 900
        while time.monotonic() < deadline:
            self.send()
            storage = self._daemon.status()["storage"]
            latest = max((path.name for path in folder.glob("snapshot-*[0-9]")), default="none")
            size = bytes_in(folder, "*.partial") or bytes_in(folder, latest) - storage["snapshot_bytes"]
            number = storage["snapshots"]
            written[number] = max(written[number], size)
            if size > 0.8 * written[number - 1] > 0:
                return
        raise BenchmarkError("no snapshot was caught while it was being written")

    def send(self) -> None:
        turn = self.sent // KEYS_A_SERIES
        prefix = f"bench,host=h{turn % SERIES} "
        keys = np.arange(self.sent, self.sent + KEYS_A_SERIES).astype(str).tolist()
        first = f"{prefix}{keys[0]} t={START + turn}\n"
        send_all(self._daemon.address("tcp"), (first + prefix + f"\n{prefix}".join(keys[1:])).encode())
        self.sent += KEYS_A_SERIES
