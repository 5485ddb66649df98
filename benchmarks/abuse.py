"""A daemon with 512 MB under abuse, while a normal client goes on asking."""

from benchmarks.harness import Report, check
from benchmarks.servers import Daemon
from tests.app.abuse import Outcome, abused


def run(report: Report) -> None:
    with Daemon(persist=True):
        pass  # A daemon that had to compile its kernels keeps the compiler's memory.
    print("  A million names, an endless line, gzip bombs, idle connections and a stalled subscriber:")
    _show(report, abused(names=1_000_000, line_bytes=1 << 28, bombs=8, idle=2000, busy_series=0))
    print("  Fewer of those, and series that outgrow the budget together:")
    _show(report, abused(names=20_000, line_bytes=1 << 24, bombs=8, idle=2000, busy_series=300))


def _show(report: Report, outcome: Outcome) -> None:
    check(outcome.status.memory.limit == 512_000_000, "the daemon raised its memory limit")
    report.figure("peak resident memory", outcome.peak_bytes / 1e6, "MB", at_most=640)
    report.figure("updates and queries of the normal client", len(outcome.waits), "answered")
    report.figure("its wait for both", [1000 * wait for wait in outcome.waits], "ms")
    report.figure("series at a smaller k", sum(outcome.status.memory.reduced.values()), "series")
    for name, limit in outcome.status.limits.items():
        if limit.refused:
            report.figure(f"refused at {name}", limit.refused, "times")
