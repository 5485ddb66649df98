"""`sketchd query` from the shell, and `sketchd send` on a table beside a plain `csv` loop with a set."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import Report, check
from benchmarks.servers import Daemon
from tests.daemons import SKETCHD

ROWS = 500_000
CSV_LOOP = "import csv, sys; print(len({row['user'] for row in csv.DictReader(open(sys.argv[1]))}))"
# A child inherits its parent's peak, so a small process in between takes the measure.
PEAK_MEMORY = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1000)"
)


def run(report: Report) -> None:
    with Daemon() as daemon, tempfile.TemporaryDirectory() as folder:
        small, large, long = (_table(Path(folder), rows) for rows in (ROWS // 10, ROWS, 10 * ROWS))
        send = [SKETCHD, "send", "--url", daemon.url, "--stream", "users", "--key", "user"]
        _race(report, send, large, ROWS, at_least=3)
        # Starting takes most of that run, so a longer one shows the rate of the reading itself.
        _race(report, send, long, 10 * ROWS)
        sent = 11 * ROWS * (1 + report.rounds)
        check(daemon.value("count(users)") == sent, "rows were lost or counted twice")
        peaks = [float(_output(sys.executable, "-c", PEAK_MEMORY, *send, table)) for table in (small, large)]
        report.figure("send, peak memory", peaks[1], "MB")
        report.figure("the same against a tenth of the rows", peaks[1] / peaks[0], "times", at_most=1.2)

        times = report.take_turns(
            {
                "query": lambda: _seconds(SKETCHD, "query", "--url", daemon.url, "distinct(users)"),
                "python": lambda: _seconds(sys.executable, "-c", "pass"),
            }
        )
        report.figure("sketchd query from the shell", times["query"], "s", at_most=0.3)
        report.ratio("the same against starting Python", times["query"], times["python"])


def _race(report: Report, send: list[str], table: str, rows: int, at_least: float | None = None) -> None:
    rates = report.take_turns(
        {
            "send": lambda: rows / _seconds(*send, table),
            "csv": lambda: rows / _seconds(sys.executable, "-c", CSV_LOOP, table),
        }
    )
    report.figure(f"send, CSV of {rows:,} rows", rates["send"], "rows/s")
    report.ratio(
        "send against a csv.DictReader loop with a set", rates["send"], rates["csv"], at_least=at_least
    )


def _table(folder: Path, rows: int) -> str:
    path = folder / f"{rows}.csv"
    with path.open("w") as table:
        table.write("order,user,product,quantity\n")
        table.writelines(f"{row},user-{row * 7919 % 100_003},product {row % 997},1\n" for row in range(rows))
    return str(path)


def _output(*command: str) -> bytes:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def _seconds(*command: str) -> float:
    began = time.perf_counter()
    _output(*command)
    return time.perf_counter() - began
