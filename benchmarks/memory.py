"""What one series of IPv4 keys holds, by Python's own trace of allocations.

Tails lie in mapped memory, which the trace does not see, so their bytes are added. Where a series is
fed for long, the figure is the peak over its last stretch, so it includes a tail that is nearly full.
"""

import gc
import sys
import tracemalloc
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from benchmarks.harness import Report, check
from benchmarks.keys import scattered_addresses, spell_addresses
from tests.engines import OpenEngine

START = 1_700_000_000
STEP = 1_000_000
PEAK_SAMPLES = 70
QUIET_SERIES = 1000
FIELD_VALUES = {"host": 1000, "protocol": 3, "src_port": 65_536, "dst_port": 100}


def run(report: Report) -> None:
    OpenEngine().warm_up()
    for name, skew in (("distinct keys", 0.0), ("Zipf 0.8", 0.8)):
        report.figure(f"every pane full, {name}", _with_full_panes(skew) / 1e6, "MB", at_most=16)
    report.figure("every pane full, with groups", _with_full_panes(0.0, grouped=True) / 1e6, "MB", at_most=26)
    report.figure("every pane full, with four fields", _with_full_panes(0.0, with_fields=True) / 1e6, "MB")
    no_windows = {"horizon": "0s"}
    report.figure(
        'horizon = "0s", 10^8 keys', _after_many_keys(no_windows, 10**8, 1100) / 1e6, "MB", at_most=6
    )
    lean = no_windows | {"lean": True, "k": 1024}
    report.figure("also lean, k = 1024, 10^8 keys", _after_many_keys(lean, 10**8, 8) / 1e3, "kB", at_most=48)
    report.figure("after 100 updates", _quiet() / 1e3, "kB", at_most=32)


class _Meter:
    def __init__(self, settings: dict) -> None:
        self.engine = OpenEngine(streams=[settings], clock="event")
        gc.collect()
        self._before = tracemalloc.get_traced_memory()[0]

    def held(self) -> int:
        tails = self.engine.catalog.head.tails
        self.engine.catalog.head.worker.wait()
        gc.collect()
        sys._clear_type_cache()  # It holds names that numpy looked up, for the whole process.
        return tracemalloc.get_traced_memory()[0] - self._before + int(tails.states["bytes"].sum())


@contextmanager
def _metered(settings: dict) -> Iterator[_Meter]:
    tracemalloc.start()
    try:
        yield _Meter(settings)
    finally:
        tracemalloc.stop()


def _with_full_panes(skew: float, *, grouped: bool = False, with_fields: bool = False) -> int:
    rate, seconds, peak = 8000, 3900, 0
    random = np.random.default_rng(1)
    with _metered({"fields": list(FIELD_VALUES) if with_fields else []}) as meter:
        for second in range(seconds):
            # Ranks with a power law, over ten million keys.
            ranks = (random.random(rate) ** (1 / (1 - skew)) * 10**7).astype(np.int64)
            keys = (
                spell_addresses(ranks * 0x9E3779B1 % (1 << 32))
                if skew
                else scattered_addresses(second * rate, rate)
            )
            groups = scattered_addresses(0, 1000)[ranks % 1000] if grouped else None
            fields = {name: ranks % values for name, values in FIELD_VALUES.items() if with_fields}
            meter.engine.add("s", keys, t=START + second, groups=groups, fields=fields)
            if second >= seconds - 300 and second % 5 == 0:
                del ranks, keys, groups, fields
                peak = max(peak, meter.held())
        panes = meter.engine.series("s").folded.panes
        check(not any(pane.sample.complete for pane in panes[:-1]), "some panes were not full")
    return peak


def _after_many_keys(settings: dict, count: int, last_step: int) -> int:
    with _metered(settings) as meter:
        for start in range(0, count, STEP):
            meter.engine.add("s", scattered_addresses(start, STEP), t=START)
        peak = 0
        for start in range(count, count + PEAK_SAMPLES * last_step, last_step):
            meter.engine.add("s", scattered_addresses(start, last_step), t=START)
            peak = max(peak, meter.held())
        (distinct,) = meter.engine.query("distinct(s)", confidence=0.9999).results
        check(distinct.low <= start + last_step <= distinct.high, f"distinct is {distinct.value}")
    return peak


def _quiet() -> float:
    with _metered({}) as meter:
        for number in range(QUIET_SERIES):
            meter.engine.add(f"s{number}", scattered_addresses(100 * number, 100), t=START)
        return meter.held() / QUIET_SERIES
