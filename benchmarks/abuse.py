"""A daemon under abuse while a normal client goes on asking, and one that stays at its memory limit."""

import itertools
import socket
import time

from benchmarks.harness import Report, check
from benchmarks.servers import Daemon
from sketchd import Client
from tests.app.abuse import Outcome, abused

_OVERLOAD_SECONDS = 130  # Two ends of a minute, at which history is written.


def run(report: Report) -> None:
    with Daemon(persist=True):
        pass  # A daemon that had to compile its kernels keeps the compiler's memory.
    print("  A million names, an endless line, gzip bombs, idle connections and a stalled subscriber:")
    _show(report, abused(names=1_000_000, line_bytes=1 << 28, bombs=8, idle=2000, busy_series=0))
    print("  Fewer of those, and series that outgrow the budget together:")
    _show(report, abused(names=20_000, line_bytes=1 << 24, bombs=8, idle=2000, busy_series=300))
    print("  400 series that stay too large for 2 GB, through snapshots and the writing of history:")
    _overload(report)


def _overload(report: Report) -> None:
    template = b"".join(b"busy,n=%d @-%d\n" % pair for pair in itertools.product(range(400), range(20)))
    with Daemon(config='[limits]\nmax_memory = "2GB"', persist=True) as daemon:
        daemon.forget_peak()
        with socket.create_connection(daemon.address("tcp"), timeout=300) as connection:
            deadline, rounds = time.monotonic() + _OVERLOAD_SECONDS, itertools.count()
            while time.monotonic() < deadline:
                connection.sendall(template.replace(b"@", b"%d" % next(rounds)))
        with Client(daemon.url, timeout=300) as client:
            status = client.status()
        check(bool(status.memory.reduced), "the series never outgrew the limit")
        check(status.storage is not None and status.storage.snapshots > 1, "there were too few snapshots")
        report.figure("peak resident memory", daemon.peak_bytes() / 1e6, "MB", at_most=2500)
        report.figure("sketches that are left", status.memory.sketches / 1e6, "MB")
        report.figure("updates rejected", status.updates.rejected, "updates", at_most=0)


def _show(report: Report, outcome: Outcome) -> None:
    check(outcome.status.memory.limit == 512_000_000, "the daemon raised its memory limit")
    report.figure("peak resident memory", outcome.peak_bytes / 1e6, "MB", at_most=640)
    report.figure("updates and queries of the normal client", len(outcome.waits), "answered")
    report.figure("its wait for both", [1000 * wait for wait in outcome.waits], "ms")
    report.figure("series at a smaller k", sum(outcome.status.memory.reduced.values()), "series")
    for name, limit in outcome.status.limits.items():
        if limit.refused:
            report.figure(f"refused at {name}", limit.refused, "times")
