"""Many quiet series: ingest and `by` beside Redis, and what ten times as many cost.

Updates go round the series in turn, each with a new key. Ingest starts from an empty daemon, so its time
includes making every series, as Redis's includes making every key.
"""

import functools
import re
import socket
import tempfile
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Report, check
from benchmarks.keys import scattered_addresses
from benchmarks.servers import Address, Daemon, redis_command, redis_server, send_all
from sketchd import Client

SERIES, KEYS_EACH = 100_000, 40
GROUPS, FEW_KEYS, MINUTES = 10_000, 20, 5
_ROOMY = {"SKETCHD_MAX_SERIES": "2000000", "SKETCHD_MAX_MEMORY": "12GB", "SKETCHD_MAX_QUERY_TIME": "1m"}


def run(report: Report) -> None:
    with redis_server() as redis:
        _ingest(report, redis)
        _by(report, redis)
    _ten_times(report)


def rounds_of(series: int, keys_each: int) -> Iterator[list[tuple[int, str]]]:
    for turn in range(keys_each):
        yield list(enumerate(scattered_addresses(turn * series, series).astype(str).tolist()))


def lines_of(series: int, keys_each: int) -> bytes:
    return b"".join(
        "".join([f"s,id={n} {key}\n" for n, key in turn]).encode() for turn in rounds_of(series, keys_each)
    )


def _ingest(report: Report, redis: Address) -> None:
    lines, updates = lines_of(SERIES, KEYS_EACH), SERIES * KEYS_EACH
    pfadds = b"".join(
        redis_command("PFADD", f"s:{n}", key) for turn in rounds_of(SERIES, KEYS_EACH) for n, key in turn
    )
    again: list[float] = []

    def ours() -> float:
        with Daemon() as daemon:
            seconds = _seconds_to_take(daemon, lines, updates)
            again.append(updates / _seconds_to_take(daemon, lines, 2 * updates))
        return updates / seconds

    def theirs() -> float:
        _pipelined(redis, redis_command("FLUSHALL"), 1)
        began = time.perf_counter()
        _pipelined(redis, pfadds, updates)
        return updates / (time.perf_counter() - began)

    peer, own = report.take_turns({"Redis": theirs, "sketchd": ours}).values()
    report.figure(f"Redis, 1 key a PFADD, over {SERIES:,} keys", [rate / 1e6 for rate in peer], "M updates/s")
    report.figure(f"TCP, over {SERIES:,} new series", [rate / 1e6 for rate in own], "M updates/s")
    report.ratio("that / Redis", own, peer, at_least=2)
    report.figure("TCP, once those series exist", [rate / 1e6 for rate in again[1:]], "M updates/s")


def _by(report: Report, redis: Address) -> None:
    turns = enumerate(rounds_of(GROUPS, FEW_KEYS))
    pfadds = [
        redis_command("PFADD", f"s:{n}:{turn % MINUTES}", key) for turn, keys in turns for n, key in keys
    ]
    _pipelined(redis, redis_command("FLUSHALL") + b"".join(pfadds), 1 + len(pfadds))
    counters = ([f"s:{n}:{minute}" for minute in range(MINUTES)] for n in range(GROUPS))
    pfcounts = b"".join(redis_command("PFCOUNT", *names) for names in counters)

    def theirs() -> float:
        began = time.perf_counter()
        counts = [int(reply[1:]) for reply in _pipelined(redis, pfcounts, GROUPS).split()]
        seconds = time.perf_counter() - began
        check(abs(np.mean(counts) - FEW_KEYS) < 0.1, "Redis miscounted")
        return seconds

    def ours(daemon: Daemon, client: Client) -> float:
        daemon.send("other k")  # So that nothing is left of the answer before.
        began = time.perf_counter()
        rows = client.query("distinct(s[5m]) by (id)").results
        seconds = time.perf_counter() - began
        check([row.value for row in rows] == [FEW_KEYS] * GROUPS, "some rows are wrong")
        return seconds

    with Daemon() as daemon, Client(daemon.url) as client:
        daemon.send(lines_of(GROUPS, FEW_KEYS))
        peer, own = report.take_turns(
            {"Redis": theirs, "sketchd": functools.partial(ours, daemon, client)}
        ).values()
    report.figure(
        f"Redis, {GROUPS:,} pipelined PFCOUNTs of {MINUTES} counters", [1e3 * one for one in peer], "ms"
    )
    report.figure(f"distinct(s[5m]) by (id), {GROUPS:,} rows, over HTTP", [1e3 * one for one in own], "ms")
    report.ratio("its speed / Redis's", peer, own, at_least=0.5)


class _Costs(NamedTuple):
    ingest: float
    top: float
    restart: float
    memory: float
    memory_after_top: float
    memory_after_restart: float


def _ten_times(report: Report) -> None:
    sizes = {size: lines_of(size, FEW_KEYS) for size in (SERIES, 10 * SERIES)}
    rounds = [[_costs(size, lines) for size, lines in sizes.items()] for _ in range(report.rounds)]
    few, many = (_Costs(*zip(*costs, strict=True)) for costs in zip(*rounds, strict=True))
    for name, small, large in zip(_Costs._fields, few, many, strict=True):
        what, unit = name.replace("_", " "), "MB" if "memory" in name else "s"
        report.figure(f"{what}, {SERIES:,} series", small, unit)
        report.ratio("  ten times the series / that", large, small, at_most=12)
    each = [1e3 * size / SERIES for size in few.memory]
    report.figure(f"resident memory of a series with {FEW_KEYS} updates", each, "kB", at_most=1.5)


def _costs(series: int, lines: bytes) -> _Costs:
    """With storage on. The memory and the start of an empty daemon are left out."""
    with tempfile.TemporaryDirectory() as folder, Daemon("--data-dir", folder, env=_ROOMY) as daemon:
        empty = daemon.status()["memory"]["resident"]

        def grown() -> float:
            return (daemon.status()["memory"]["resident"] - empty) / 1e6

        ingest = _seconds_to_take(daemon, lines, series * FEW_KEYS)
        daemon.send("s,id=7 one-more")
        memory, began = grown(), time.perf_counter()
        rows = daemon.query("top(10, distinct(s[1h]) by (id))")["results"]
        top, memory_after_top = time.perf_counter() - began, grown()
        check(
            (len(rows), rows[0]["labels"], rows[0]["value"]) == (10, {"id": "7"}, FEW_KEYS + 1),
            "top is wrong",
        )
        daemon.process.terminate()
        daemon.process.wait()
        daemon.start()
        restart = float(re.search(r"recovered \d+ series in (\S+) s", daemon.log)[1])
        costs = _Costs(ingest, top, restart, memory, memory_after_top, grown())
        check(daemon.value("count(s)") == series * FEW_KEYS + 1, "the restart lost updates")
        daemon.kill()
    return costs


def _seconds_to_take(daemon: Daemon, lines: bytes, total: int) -> float:
    """The daemon closes the connection once it has applied all of them."""
    address, began = daemon.address("tcp"), time.perf_counter()
    send_all(address, lines)
    seconds = time.perf_counter() - began
    check(daemon.value("count(s)") == total, "some updates are missing")
    return seconds


def _pipelined(address: Address, commands: bytes, count: int) -> bytes:
    with socket.create_connection(address, timeout=300) as connection:
        connection.sendall(commands)
        pieces = []
        while count:
            pieces.append(connection.recv(1 << 20))
            check(pieces[-1], "Redis hung up")
            count -= pieces[-1].count(b"\n")
    return b"".join(pieces)
