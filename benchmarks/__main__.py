import argparse
import importlib
import os
import platform
import sys

from benchmarks.harness import BenchmarkError, Report

BENCHMARKS = [
    "decoding",
    "ingest",
    "persistence",
    "writes",
    "cluster",
    "library",
    "latency",
    "sharing",
    "scaling",
    "series",
    "history",
    "memory",
    "startup",
    "standing",
    "surprise",
    "storms",
    "captures",
    "netflow",
    "changes",
    "commands",
    "abuse",
    "dashboard",
]
# These take many minutes, so they run only when named.
LONG_BENCHMARKS = [
    "dashboard_soak",
    "soak",
]


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks", epilog="The exit code is 1 if a target is missed or an answer is wrong."
    )
    known = BENCHMARKS + LONG_BENCHMARKS
    choices = f"of {', '.join(known)}; by default all but {', '.join(LONG_BENCHMARKS)}"
    parser.add_argument("names", nargs="*", metavar="NAME", help=choices)
    parser.add_argument("--rounds", type=int, default=5, help="how often each contender runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"there is no benchmark {min(unknown)}; choose from {', '.join(known)}")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")

    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(f"Figures are the median of {arguments.rounds} rounds, and their range.")
    report = Report(arguments.rounds)
    for name in arguments.names or BENCHMARKS:
        module = importlib.import_module(f"benchmarks.{name}")
        print(f"\n{name}: {(module.__doc__ or '').splitlines()[0]}", flush=True)
        try:
            module.run(report)
        except BenchmarkError as error:
            report.fail(f"{name}: {error}")
    if report.failures:
        print("\nNot met:", *report.failures, sep="\n  ")
    return 1 if report.failures else 0


if __name__ == "__main__":
    sys.exit(main())
