"""How long a three-stream expression over [5m] takes over HTTP, idle and under full ingest.

Every pane of the window is full, the streams overlap, and the window's edge cuts a pane.
"""

import contextlib
import multiprocessing
import socket
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Report, check
from benchmarks.keys import spell_addresses
from benchmarks.servers import Address, Daemon, send_all
from sketchd import Client

QUERY = "distinct((r1[5m] & r2[5m]) - r3[5m])"
KEYS = 2_000_000
HISTORY_RATE, HISTORY_SECONDS = 6000, 330
QUERIES = 500
LONGEST_FLOOD = 120


def run(report: Report) -> None:
    random = np.random.default_rng(1)
    history = [_lines(random, HISTORY_RATE) for _ in range(HISTORY_SECONDS)]
    flood = b"\n".join([*_lines(random, 1_000_000).tolist(), b""])
    with Daemon() as daemon, Client(daemon.url) as client:
        now = time.time()
        for age, lines in zip(range(HISTORY_SECONDS, 0, -1), history, strict=True):
            times = np.strings.mod(b" t=%.3f\n", now - age + np.arange(100) / 100).repeat(len(lines) // 100)
            send_all(daemon.address("tcp"), b"".join(np.strings.add(lines, times).tolist()))
        _report(report, "idle", _milliseconds(client), target=5)
        before, start = daemon.status()["updates"]["accepted"], time.perf_counter()
        with flooding(daemon.address("tcp"), flood):
            samples = _milliseconds(client)
            rate = (daemon.status()["updates"]["accepted"] - before) / (time.perf_counter() - start)
        _report(report, "under full ingest", samples, target=50)
        report.figure("ingest meanwhile", rate / 1e6, "M updates/s")


def _lines(random: np.random.Generator, each: int) -> np.ndarray:
    streams = np.arange(3 * each) % 3
    keys = random.integers(0, KEYS, len(streams)) + streams * KEYS // 3
    return np.strings.add(
        np.array([b"r1 ", b"r2 ", b"r3 "])[streams], spell_addresses(keys * 0x9E3779B1 % (1 << 32))
    )


def _milliseconds(client: Client) -> list[float]:
    samples = []
    for _ in range(QUERIES):
        time.sleep(0.02)  # So that ingest has most of the time, as it would between real queries.
        start = time.perf_counter()
        (row,) = client.query(QUERY).results
        samples.append(1000 * (time.perf_counter() - start))
        check(0 < row.value < KEYS, f"the answer is {row.value}")
    return samples


def _report(report: Report, when: str, samples: list[float], target: float) -> None:
    report.figure(f"{when}, median", float(np.median(samples)), "ms")
    report.figure(f"{when}, 99th percentile", float(np.percentile(samples, 99)), "ms", at_most=target)


@contextlib.contextmanager
def flooding(address: Address, payload: bytes) -> Iterator[None]:
    sender = multiprocessing.get_context("fork").Process(target=_flood, args=(address, payload))
    sender.start()
    try:
        yield
        check(sender.is_alive(), "the flood ended before the queries did")
    finally:
        sender.terminate()
        sender.join()


def _flood(address: Address, payload: bytes) -> None:
    deadline = time.monotonic() + LONGEST_FLOOD
    with socket.create_connection(address) as connection:
        while time.monotonic() < deadline:
            connection.sendall(payload)
