"""Ranges over history beside DuckDB on the raw rows, the size of steps, and what history costs.

The days are simulated: a daemon's parts take them in this process, on the event clock, with default settings.
A real daemon then opens that directory. It starts anew for each round, so it has cached nothing, while the
system has cached the files of both contenders.
"""

import asyncio
import contextlib
import functools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from urllib.parse import quote

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import workloads
from benchmarks.harness import Report, check
from benchmarks.ingest import UPDATES, tcp_rate
from benchmarks.keys import ipv4_keys
from benchmarks.servers import Daemon
from sketchd.engine import Engine
from studies.keys import zipf_keys
from tests.history.archives import HOUR, MINUTE, START, Archive
from tests.storage.services import serving

A_MINUTE = 10_000
POOL = 200_000
LABELS = 1000
STEP = 5 * MINUTE

_SETS = "distinct((a[5m] & b[5m]) - c[5m])"
_SETS_IN_SQL = f"""
    SELECT count(*) FILTER (streams = 3) FROM (
        SELECT t // {STEP} AS point, bit_or(stream) AS streams FROM '{{}}/sets-*.parquet' GROUP BY point, key
    ) GROUP BY point ORDER BY point"""
_BY = "distinct(many[5m]) by (id)"
_BY_IN_SQL = f"""
    SELECT count(DISTINCT key) FROM '{{}}/many-*.parquet'
    GROUP BY stream, t // {STEP} ORDER BY stream, t // {STEP}"""


def run(report: Report) -> None:
    _sizes(report)
    _ranges(report)
    _ingest(report)
    _ninety_days(report)


def _simulate(folder: Path, hours: range, load: Callable[[Engine, int], None]) -> None:
    async def simulate() -> None:
        async with serving(folder) as service:
            for hour in hours:
                load(service.engine, START + hour * HOUR)
                service.database.cut_history()
                await service.store.archivist.seal()
                await service.store.stored()
            service.engine.advance(START + hours.stop * HOUR + STEP)
            while await service.store.archivist.compact():
                pass

    asyncio.run(simulate())


def _ranges(report: Report) -> None:
    pool, rng = np.array(ipv4_keys(POOL), "S"), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def load(engine: Engine, start: int) -> None:
            times, raw = start + np.arange(60 * A_MINUTE) * 60 / A_MINUTE, {"sets": [], "many": []}
            for bit, stream in enumerate("abc"):
                engine.add(stream, keys := pool[rng.integers(0, POOL, len(times))], t=times)
                raw["sets"].append((1 << bit, keys, times))
            for label in range(LABELS):
                own = times[label::LABELS]
                engine.add(
                    "many", keys := pool[rng.integers(0, 100, len(own))], t=own, labels={"id": f"{label:04}"}
                )
                raw["many"].append((label, keys, own))
            for kind, parts in raw.items():
                columns = {
                    "stream": np.concatenate(
                        [np.full(len(keys), stream, np.int16) for stream, keys, _ in parts]
                    ),
                    "key": pa.array(np.concatenate([keys for _, keys, _ in parts]), pa.binary()),
                    "t": np.concatenate([times for *_, times in parts]).astype(np.int64),
                }
                pq.write_table(pa.table(columns), folder / f"{kind}-{start}.parquet", compression="zstd")

        _simulate(folder / "data", range(24), load)
        found: dict[str, np.ndarray] = {}

        def ours(q: str, points: int) -> float:
            with Daemon("--clock", "event", "--data-dir", folder / "data") as daemon:
                began = time.perf_counter()
                reply = daemon.get(
                    f"/v1/range?q={quote(q)}&start={START + STEP}&end={START + points * STEP}&step={STEP}"
                )
                took = time.perf_counter() - began
                daemon.kill()
            found[q, points] = np.array(
                [[row[end] for row in reply["results"]] for end in ("low", "value", "high")]
            )
            return took

        def theirs(q: str, sql: str) -> float:
            with duckdb.connect() as connection:
                began = time.perf_counter()
                found[q] = np.array(connection.sql(sql.format(folder)).fetchall()).ravel()
                return time.perf_counter() - began

        seconds = report.take_turns(
            {
                "DuckDB, 288 points of the set expression": functools.partial(theirs, _SETS, _SETS_IN_SQL),
                f"{_SETS}, 288 points": functools.partial(ours, _SETS, 288),
                "the same, 29 points": functools.partial(ours, _SETS, 29),
                "DuckDB, 288 points for 1,000 labels": functools.partial(theirs, _BY, _BY_IN_SQL),
                f"{_BY}, the same": functools.partial(ours, _BY, 288),
            }
        )
    for q in (_SETS, _BY):
        low, _, high = found[q, 288].reshape(3, -1)
        check(np.mean((low <= found[q]) & (found[q] <= high)) > 0.85, f"the intervals of {q} miss the truth")
    for what, samples in seconds.items():
        report.figure(what, samples, "s")
    exact, whole, tenth, exact_by, by = seconds.values()
    report.ratio("speed of the set expression / DuckDB's", exact, whole, at_least=10)
    report.figure(
        "its RMS error", 100 * float(np.sqrt(np.mean((found[_SETS, 288][1, 0] / found[_SETS] - 1) ** 2))), "%"
    )
    report.ratio("time for ten times the steps", whole, tenth, at_most=12)
    report.ratio("speed by 1,000 labels / DuckDB's", exact_by, by)


def _sizes(report: Report) -> None:
    """Of an hour, with a different microsecond on each update."""
    rng, size = np.random.default_rng(0), 60 * A_MINUTE
    pool, times = np.array(ipv4_keys(size), "S"), START + np.sort(rng.random(size)) * HOUR
    skewed = pool[zipf_keys(rng, size, 50_000, 1.1)]
    busy = {
        "distinct keys": ({"keys": pool}, 20),
        "Zipf 1.1": ({"keys": skewed}, 20),
        "distinct keys, each in its own group": ({"keys": pool, "groups": pool[::-1]}, 30),
        "Zipf 1.1, each in its own group": ({"keys": skewed, "groups": pool}, 30),
        "half of the updates deletions": ({"keys": skewed, "deltas": rng.choice([1, -1], size)}, None),
    }
    for what, (updates, most) in busy.items():
        with _archive() as engine:
            engine.add("s", t=times, **updates)
            _settle(engine)
            report.figure(f"a busy step, {what}", engine.bytes / 60e3, "kB", at_most=most)
    for each in (1, 60):
        with _archive() as engine:
            for label in range(series := size // 60):
                own = rng.integers(0, size, each)
                engine.add("s", pool[own], t=times[own], labels={"host": f"host-{label}"})
            _settle(engine)
            groups = (pq.read_metadata(path) for path in engine.folder.iterdir())
            columns = [
                one.row_group(group).column(3) for one in groups for group in range(one.num_row_groups)
            ]
            check({column.path_in_schema for column in columns} == {"key"}, "the files have other columns")
            beyond = (engine.bytes - sum(column.total_compressed_size for column in columns)) / (
                series * each
            )
            report.figure(f"a quiet update beyond its key, {each} an hour", beyond, "bytes", at_most=12)
            report.figure("  with its key", engine.bytes / (series * each), "bytes")


@contextlib.contextmanager
def _archive() -> Iterator[Archive]:
    with tempfile.TemporaryDirectory() as folder:
        yield Archive(Path(folder))


def _settle(engine: Archive) -> None:
    engine.advance(START + 2 * HOUR)
    engine.settle()


def _ingest(report: Report) -> None:
    keys = ipv4_keys(UPDATES)
    with Daemon(persist=True) as keeping, Daemon(persist=True, config='[[streams]]\nhistory = "0s"') as plain:
        rates = report.take_turns(
            {
                "TCP, with history": functools.partial(tcp_rate, keeping, workloads.PLAIN, keys),
                'TCP, history = "0s"': functools.partial(tcp_rate, plain, workloads.PLAIN, keys),
            }
        )
    for name, samples in rates.items():
        report.figure(name, [rate / 1e6 for rate in samples], "M updates/s")
    report.ratio("with history / without", *rates.values(), at_least=0.85)


def _ninety_days(report: Report) -> None:
    """One series is busy for five minutes of each hour, and 20 are quiet."""

    def load(engine: Engine, start: int) -> None:
        engine.add("busy", np.arange(6000) + start, t=start + np.arange(6000) / 20)
        for label in range(20):
            engine.add(
                "quiet", np.arange(10) + start, t=start + 300 * np.arange(10), labels={"id": str(label)}
            )

    with tempfile.TemporaryDirectory() as name:
        memory: dict[int, list[float]] = {1: [], 90: []}

        def start_after(days: int) -> float:
            began = time.perf_counter()
            with Daemon("--clock", "event", "--data-dir", f"{name}/{days}") as daemon:
                took, status = time.perf_counter() - began, daemon.status()
                memory[days].append(status["memory"]["resident"] / 1e6)
                check(
                    daemon.value("count(busy[89d])") >= 6000 * 24 * min(days, 88),
                    "history lacks some updates",
                )
                return took

        for days in memory:
            _simulate(Path(name, str(days)), range(24 * days), load)
        seconds = report.take_turns({f"{days}": functools.partial(start_after, days) for days in memory})
    report.figure("time to ready after a day", seconds["1"], "s")
    report.ratio("  after 90 days / that", seconds["90"], seconds["1"], at_most=1.2)
    report.figure("memory after a day", memory[1][1:], "MB")
    report.ratio("  after 90 days / that", memory[90][1:], memory[1][1:], at_most=1.2)
