"""From the command to a ready daemon, with an empty cache of kernels and with a warm one."""

import tempfile
import time
from typing import NamedTuple

from benchmarks.harness import Report, check
from benchmarks.servers import Daemon


def run(report: Report) -> None:
    with tempfile.TemporaryDirectory() as cache:
        first = _start(cache)
        check("compiling" in first.log, f"the first start did not say that it was compiling:\n{first.log}")
        report.figure("start to ready, first ever", first.seconds, "s", at_most=30)
        warm = report.take_turns({"warm": lambda: _start(cache).seconds})["warm"]
        report.figure("start to ready, warm", warm, "s", at_most=3)
        what = "resident memory, first start over warm"
        report.ratio(what, [first.resident], [_start(cache).resident], at_most=1.1)


class _Start(NamedTuple):
    seconds: float
    resident: int
    log: str


def _start(cache: str) -> _Start:
    start = time.perf_counter()
    with Daemon(env={"NUMBA_CACHE_DIR": cache}) as daemon:
        resident = daemon.status()["memory"]["resident"]
        return _Start(time.perf_counter() - start, resident, daemon.log)
