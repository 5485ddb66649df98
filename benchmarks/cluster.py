"""What a busy site sends, how far behind a hub is, and what a hub pays for each site.

A simulated site has one series with an hour of full panes. It fills a pane each second, so it sends
about as much as a site that takes a million updates a second, at a fraction of the work.
"""

import asyncio
import contextlib
import itertools
import os
import socket
import statistics
import threading
import time
from pathlib import Path

import numpy as np

from benchmarks.harness import Report, check, program
from benchmarks.keys import scattered_addresses
from benchmarks.servers import Daemon
from sketchd.cluster.node import Node
from sketchd.cluster.settings import ClusterSettings
from sketchd.formats.lines import LineDecoder
from sketchd.model.batch import NO_TIME
from sketchd.work.queue import WorkQueue
from tests.brokers import Brokers
from tests.daemons import until, wait_until
from tests.engines import OpenEngine

RATE = 1_000_000
SECONDS = 20
SLICES_A_SECOND = 20
SITE_COUNTS = (3, 10, 30)
HISTORY_UPDATES = 600_000
SIMULATED_RATE = 33_000
WATCH_SECONDS = 10


def run(report: Report) -> None:
    with Brokers(program("nats-server")) as brokers:
        _busy_site(report, brokers.url)
    with Brokers(program("nats-server")) as brokers:
        asyncio.run(_many_sites(report, brokers))


def _busy_site(report: Report, url: str) -> None:
    size = RATE // SLICES_A_SECOND
    slices = [_lines(start, size) for start in range(0, 4 * RATE, size)]
    with Daemon("--nats", url, "--site", "busy") as site, Daemon("--nats", url, "--hub") as hub:
        wait_until(lambda: _sites(hub) and not _sites(hub)[0]["late"], "the hub to find the site")
        progress: list[tuple[float, int]] = []
        raw = sum(len(slices[number % len(slices)]) for number in range(SECONDS * SLICES_A_SECOND))

        def send() -> None:
            with socket.create_connection(site.address("tcp")) as connection:
                began = time.monotonic()
                for number in range(SECONDS * SLICES_A_SECOND):
                    time.sleep(max(0, began + number / SLICES_A_SECOND - time.monotonic()))
                    progress.append((time.monotonic(), (number + 1) * size))
                    connection.sendall(slices[number % len(slices)])

        sender, lags = threading.Thread(target=send), []
        sender.start()
        while sender.is_alive():
            # The age of the oldest update that was sent and is not on the hub.
            held = _sites(hub)[0]["updates"]
            lags += [time.monotonic() - when for when, total in progress if total > held][:1]
            time.sleep(0.1)
        wait_until(lambda: _sites(hub)[0]["updates"] == SECONDS * RATE, "the hub to have it all", 120)
        sent, took = site.status()["cluster"]["broker"]["sent_bytes"], progress[-1][0] - progress[0][0]
        check(hub.value("distinct(src)") == site.value("distinct(src)"), "the hub and the site disagree")
    report.figure("updates that the site took", SECONDS * RATE / took / 1e6, "million/s", at_least=0.95)
    report.figure("sent to the broker", sent / took / 1e6, "MB/s")
    report.figure("sent, of the raw lines", 100 * sent / raw, "%", at_most=5)
    report.figure("hub behind, median", statistics.median(lags), "s")
    report.figure("hub behind, at worst", max(lags), "s", at_most=5)


async def _many_sites(report: Report, brokers: Brokers) -> None:
    engines: list[OpenEngine] = []
    async with contextlib.AsyncExitStack() as stack:
        for count in SITE_COUNTS:
            while len(engines) < count:
                engine = _with_history(len(engines))
                settings = ClusterSettings(nats=brokers.url, site=f"site-{len(engines)}")
                node = Node(settings, engine.database, WorkQueue(), lambda _: asyncio.sleep(0))
                await stack.enter_async_context(node.running())
                engines.append(engine)
                await until(lambda node=node: node.status().broker.published, 120)
            feeding = asyncio.create_task(_feed(engines))
            await asyncio.to_thread(_watch_hub, report, brokers, count)
            feeding.cancel()


def _with_history(number: int) -> OpenEngine:
    engine, keys = OpenEngine(), scattered_addresses(number * HISTORY_UPDATES // 2, HISTORY_UPDATES)
    # Panes widen with age, so this gives each about as many updates.
    engine.add("src", keys, t=time.time() - np.geomspace(3600, 8, HISTORY_UPDATES) + 7)
    return engine


async def _feed(engines: list[OpenEngine]) -> None:
    """Decodes ahead and pauses after each site, since all of them publish from this one event loop."""
    batches = [
        LineDecoder(0).feed(_lines((1 << 28) + number * SIMULATED_RATE, SIMULATED_RATE)).batch
        for number in range(7)
    ]
    for engine, batch in zip(itertools.cycle(engines), itertools.cycle(batches)):
        began = time.monotonic()
        batch.records["time"] = NO_TIME
        engine.ingest(batch)
        took = time.monotonic() - began
        await asyncio.sleep(max(1 / len(engines) - took, took))


def _lines(start: int, count: int) -> bytes:
    return b"src " + b"\nsrc ".join(scattered_addresses(start, count).tolist()) + b"\n"


def _watch_hub(report: Report, brokers: Brokers, count: int) -> None:
    with Daemon("--nats", brokers.url, "--hub") as hub:
        began, empty = time.monotonic(), hub.status()["memory"]["resident"]
        wait_until(lambda: sum(site["lag"] is not None for site in _sites(hub)) == count, "every site", 300)
        report.figure(f"{count} sites: a new hub catches up in", time.monotonic() - began, "s")
        before, cpu, began, lags = hub.status(), _cpu_seconds(hub), time.monotonic(), []
        for _ in range(WATCH_SECONDS):
            time.sleep(1)
            lags.append(max(site["lag"] for site in _sites(hub)))
        cpu, took, after = _cpu_seconds(hub) - cpu, time.monotonic() - began, hub.status()
        fetched = after["cluster"]["broker"]["received_bytes"] - before["cluster"]["broker"]["received_bytes"]
        report.figure(f"{count} sites: the hub's processor time", 100 * cpu / took, "% of a core")
        report.figure(f"{count} sites: fetched", fetched / took / 1e6, "MB/s")
        report.figure(f"{count} sites: the largest lag", lags, "s")
        report.figure(f"{count} sites: the hub's sketches", after["memory"]["sketches"] / 1e6, "MB")
        report.figure(
            f"{count} sites: growth of its memory", (after["memory"]["resident"] - empty) / 1e6, "MB"
        )
        stored = sum(path.stat().st_size for path in list(brokers.folder.rglob("*.blk")) if path.exists())
        report.figure(f"{count} sites: the broker's disk", stored / 1e6, "MB")
        for q in ("distinct(src)", "distinct(src[5m])", "distinct(src[5m]) by (site)"):
            report.figure(f"{count} sites: {q}", [_milliseconds(hub, q) for _ in range(report.rounds)], "ms")


def _sites(hub: Daemon) -> list[dict]:
    return hub.status()["cluster"]["sites"]


def _cpu_seconds(daemon: Daemon) -> float:
    fields = Path(f"/proc/{daemon.process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _milliseconds(hub: Daemon, q: str) -> float:
    time.sleep(1)  # Until the hub has let go of the merged window.
    began = time.perf_counter()
    hub.query(q)
    return 1000 * (time.perf_counter() - began)
