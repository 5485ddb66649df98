"""What the daemon writes to disk for each byte of input, with many busy series, and the cost at a crash.

It runs in real time, since a daemon that is fed faster takes fewer snapshots for each update.
"""

import os
import re
import socket
import tempfile
import time
from pathlib import Path

from benchmarks.harness import Report, check
from benchmarks.keys import scattered_addresses
from benchmarks.servers import Daemon

SERIES, RATE, STEPS_A_SECOND = 400, 200_000, 10
SECONDS = int(os.environ.get("BENCH_SECONDS", "300"))


def run(report: Report) -> None:
    names, step = [f"s,id={number} " for number in range(SERIES)], RATE // STEPS_A_SECOND
    with (
        tempfile.TemporaryDirectory() as folder,
        Daemon("--data-dir", folder, env={"SKETCHD_MAX_MEMORY": "12GB"}) as daemon,
    ):
        sent, before, began = 0, _written_by(daemon), time.monotonic()
        with socket.create_connection(daemon.address("tcp"), timeout=300) as connection:
            for number in range(SECONDS * STEPS_A_SECOND):
                keys = scattered_addresses(number * step, step).astype(str).tolist()
                lines = "".join([f"{names[row % SERIES]}{key}\n" for row, key in enumerate(keys)]).encode()
                time.sleep(max(0, began + number / STEPS_A_SECOND - time.monotonic()))
                connection.sendall(lines)
                sent += len(lines)
        daemon.wait_for_updates(SECONDS * RATE)
        check(time.monotonic() - began < 1.05 * SECONDS, "the daemon did not keep up")
        daemon.send("")
        written, status = _written_by(daemon) - before, daemon.status()
        daemon.kill()
        began = time.perf_counter()
        daemon.start()
        restart = time.perf_counter() - began
        check(daemon.value("count(s)") == SECONDS * RATE, "updates were lost or counted twice")
        daemon.kill()
    report.figure(f"bytes written for each byte of input, in {SECONDS} s", written / sent, "", at_most=4)
    report.figure("snapshots in that time", status["storage"]["snapshots"], "")
    report.figure("sketches at the end", status["memory"]["sketches"] / 1e9, "GB")
    report.figure("from start to ready after a crash then", restart, "s")


def _written_by(daemon: Daemon) -> int:
    """To files and sockets alike."""
    return int(re.search(r"wchar: (\d+)", Path(f"/proc/{daemon.process.pid}/io").read_text())[1])
