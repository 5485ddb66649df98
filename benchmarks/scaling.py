"""Time and memory for ten times the updates, the keys or the series, from lines to a query's answer."""

import functools
import time

import numpy as np

from benchmarks.harness import Report, check
from benchmarks.keys import spell_addresses
from sketchd.formats.lines import LineDecoder
from tests.engines import OpenEngine

NOW = 1_700_000_000
SLICE_BYTES = 1 << 17

# Updates, distinct keys and series. Each step multiplies one thing, and the updates that it takes.
CASES = {
    "updates": ((1_000_000, 500_000, 1), (10_000_000, 500_000, 1)),
    "keys": ((1_000_000, 1_000_000, 1), (10_000_000, 10_000_000, 1)),
    "series": ((1_000_000, 1_000_000, 100), (10_000_000, 10_000_000, 1000)),
}


def run(report: Report) -> None:
    OpenEngine().warm_up()
    for what, (small, large) in CASES.items():
        held: dict[tuple, int] = {}
        seconds = report.take_turns(
            {str(size): functools.partial(_seconds, _lines(*size), size, held) for size in (small, large)}
        )
        report.ratio(f"ten times the {what}: time", seconds[str(large)], seconds[str(small)], at_most=12)
        # The levels grow by one table for each doubling of the keys, and a tail may be empty or full.
        most = 12 if what == "series" else 1.5
        report.figure(f"ten times the {what}: memory", held[large] / held[small], "times", at_most=most)


def _lines(updates: int, keys: int, series: int) -> memoryview:
    rows = np.arange(updates)
    names = np.array([f"bench,host=h{number} " for number in range(series)], "S")[rows % series]
    lines = np.strings.add(names, spell_addresses(rows % keys * 0x9E3779B1 % (1 << 32)))
    return memoryview(b"\n".join([*lines.tolist(), b""]))


def _seconds(lines: memoryview, size: tuple[int, int, int], held: dict[tuple, int]) -> float:
    engine, decoder = OpenEngine(), LineDecoder(0)
    elapsed, peak = 0.0, 0
    for at in range(0, len(lines), SLICE_BYTES):
        start = time.perf_counter()
        engine.ingest(decoder.feed(lines[at : at + SLICE_BYTES]).batch, now=NOW)
        elapsed += time.perf_counter() - start
        if len(lines) - at < 12 * SLICE_BYTES:
            peak = max(peak, engine.streams()[0].bytes)
    start = time.perf_counter()
    (distinct,) = engine.query("distinct(bench)", now=NOW, confidence=0.9999).results
    elapsed += time.perf_counter() - start
    check(distinct.low <= size[1] <= distinct.high, f"distinct is {distinct.value}, not about {size[1]}")
    held[size] = peak
    return elapsed
