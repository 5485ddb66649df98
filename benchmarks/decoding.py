"""Parsing and hashing alone, without sockets or sketches."""

import functools
import time

from benchmarks import workloads
from benchmarks.harness import Report, check
from benchmarks.keys import ipv4_keys
from sketchd.formats.lines import LineDecoder
from sketchd.formats.statsd import StatsdDecoder
from sketchd.formats.text.decoder import TextDecoder
from sketchd.ingest.sources.listeners.slices import Turns

LINES = 500_000
SLICE_BYTES = Turns().stream_bytes


def run(report: Report) -> None:
    keys = ipv4_keys(LINES)
    contenders = {
        workload.name: functools.partial(
            _nanoseconds_a_line,
            StatsdDecoder(0) if workload.statsd else LineDecoder(0),
            memoryview(workload.payload(keys, time.time())),
        )
        for workload in workloads.ALL
    }
    for name, samples in report.take_turns(contenders).items():
        report.figure(name, samples, "ns a line")


def _nanoseconds_a_line(decoder: TextDecoder, payload: memoryview) -> float:
    start = time.thread_time_ns()
    slices = range(0, len(payload), SLICE_BYTES)
    decoded = sum(len(decoder.feed(payload[at : at + SLICE_BYTES]).batch) for at in slices)
    elapsed = time.thread_time_ns() - start
    check(decoded == LINES, f"decoded {decoded} of {LINES} lines")
    return elapsed / LINES
