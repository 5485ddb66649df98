"""What long work leaves for everything else: a large `topk`, a rule of 5,000 rows, an export and a scrape.

Each runs back to back, from a process of its own. Beside it one sender floods TCP, and then another sends
10,000 datagrams of 1,400 bytes a second. `/healthz` is asked every 5 ms throughout.
"""

import contextlib
import functools
import multiprocessing
import socket
import time
import urllib.parse
import urllib.request
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

from benchmarks.harness import Report, check
from benchmarks.ingest import datagrams_of, send_paced
from benchmarks.keys import scattered_addresses
from benchmarks.latency import flooding
from benchmarks.servers import Daemon, send_all
from tests.daemons import wait_until

SERIES, KEYS = 400, 10_000
ROWS, ROW_KEYS = 5000, 20
SECONDS, DATAGRAMS_A_SECOND = 3, 10_000
TOPK = f"/v1/query?q={urllib.parse.quote('topk(10, s[5m])')}"
RULE = "distinct(r[5m]) by (id) > 1000"
ALONE = "nothing"

_FORKS = multiprocessing.get_context("fork")


def run(report: Report) -> None:
    series = _labelled("s", SERIES, KEYS) + _labelled("r", ROWS, ROW_KEYS)
    flood = b"".join(b"bench %b\n" % key for key in scattered_addresses(0, 4_000_000).tolist())
    datagrams = datagrams_of(flood)[: SECONDS * DATAGRAMS_A_SECOND]
    loads = {ALONE: _idle, "topk": _topk, "the rule": _rule, "an export": _export, "a scrape": _scrape}
    waits, losses, added = defaultdict(list), defaultdict(list), []

    def tcp_rate_beside(name: str) -> float:
        with Daemon() as daemon:
            send_all(daemon.address("tcp"), series)
            if name == "topk":
                added.append(_added_by_topk(daemon))
            with loads[name](daemon):
                rate, tcp_wait = _tcp(daemon, flood)
                lost, udp_wait = _udp(daemon, datagrams)
        waits[name].append(max(tcp_wait, udp_wait))
        losses[name].append(lost)
        return rate

    rates = report.take_turns({name: functools.partial(tcp_rate_beside, name) for name in loads})
    report.figure("TCP alone", [rate / 1e6 for rate in rates[ALONE]], "M updates/s")
    for name in list(loads)[1:]:
        report.ratio(f"beside {name}: TCP / alone", rates[name], rates[ALONE], at_least=0.4)
        report.figure(
            f"beside {name}: the longest /healthz of all rounds", max(waits[name]), "s", at_most=0.1
        )
        report.figure(f"beside {name}: UDP updates lost in all rounds", sum(losses[name]), "", at_most=0)
    report.figure("the most that topk added to resident memory", max(added) / 1e6, "MB", at_most=100)


def _labelled(stream: str, series: int, keys: int) -> bytes:
    addresses = scattered_addresses(0, series * keys).tolist()
    return b"".join(
        b"%b,id=%d %b\n" % (stream.encode(), row % series, key) for row, key in enumerate(addresses)
    )


def _added_by_topk(daemon: Daemon) -> int:
    daemon.forget_peak()
    before = daemon.peak_bytes()
    check(len(daemon.get(TOPK)["results"]) == 10, "topk did not list ten keys")
    return daemon.peak_bytes() - before


def _tcp(daemon: Daemon, flood: bytes) -> tuple[float, float]:
    with flooding(daemon.address("tcp"), flood):
        wait_until(lambda: _count(daemon, "bench"), "the flood to begin")
        before, start = _count(daemon, "bench"), time.perf_counter()
        wait = _longest_wait(daemon)
        return (_count(daemon, "bench") - before) / (time.perf_counter() - start), wait


def _udp(daemon: Daemon, datagrams: list[bytes]) -> tuple[float, float]:
    def send() -> None:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
            sender.connect(address)
            send_paced(sender, renamed, SECONDS, burst=10)

    address, renamed = daemon.address("udp"), [each.replace(b"bench", b"grams") for each in datagrams]
    with _in_a_process(send) as sending:
        wait = _longest_wait(daemon)
        sending.join()
    sent = sum(datagram.count(b"\n") for datagram in datagrams)
    wait_until(
        lambda: _count(daemon, "grams") == sent or daemon.status()["updates"]["dropped"], "the datagrams"
    )
    return sent - _count(daemon, "grams"), wait


def _count(daemon: Daemon, stream: str) -> float:
    return daemon.get(f"/v1/query?q=count({stream})&missing_ok=true")["results"][0]["value"]


def _longest_wait(daemon: Daemon) -> float:
    longest, end = 0.0, time.perf_counter() + SECONDS
    while (start := time.perf_counter()) < end:
        daemon.get("/healthz")
        longest = max(longest, time.perf_counter() - start)
        time.sleep(0.005)
    return longest


@contextlib.contextmanager
def _in_a_process(job: Callable[[], None]) -> Iterator[Any]:
    process = _FORKS.Process(target=job)
    process.start()
    try:
        yield process
    finally:
        process.terminate()
        process.join()


@contextlib.contextmanager
def _fetching(daemon: Daemon, path: str) -> Iterator[None]:
    def again_and_again() -> None:
        end = time.monotonic() + 120
        while time.monotonic() < end:
            with urllib.request.urlopen(daemon.url + path) as reply:
                while reply.read(1 << 20):
                    pass

    with _in_a_process(again_and_again) as process:
        yield
        check(process.is_alive(), f"{path} was refused")


def _register(daemon: Daemon, every: str) -> None:
    status, rule = daemon.request("PUT", "/v1/standing/wide", {"q": RULE, "every": every})
    check(status == 200 and len(rule["last"]["results"]) == ROWS, f"the rule has no {ROWS} rows")


@contextlib.contextmanager
def _rule(daemon: Daemon) -> Iterator[None]:
    _register(daemon, "1s")
    yield
    rule = daemon.get("/v1/standing/wide")
    check(daemon.status()["ticks"]["run"] > 1 and rule["error"] is None, "the rule did not run")


def _scrape(daemon: Daemon) -> contextlib.AbstractContextManager[None]:
    _register(daemon, "1d")  # Its rows are what makes a scrape long.
    return _fetching(daemon, "/metrics")


def _idle(_: Daemon) -> contextlib.AbstractContextManager[None]:
    return contextlib.nullcontext()


_topk = functools.partial(_fetching, path=TOPK)
_export = functools.partial(_fetching, path="/v1/export")
