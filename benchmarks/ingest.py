"""Updates a second over sockets, until a query sees them, beside Redis's PFADD.

Each round starts from an empty stream with default settings, and the fields that its lines need.
Payloads are made before the clock starts, so the sender only copies bytes.
"""

import functools
import itertools
import socket
import time
from collections.abc import Sequence

from benchmarks import workloads
from benchmarks.harness import BenchmarkError, Report, check
from benchmarks.keys import ipv4_keys
from benchmarks.servers import Address, Daemon, redis_command, redis_server, send_all
from benchmarks.workloads import Workload
from tests.daemons import ANY_PORT

UPDATES = 4_000_000
DATAGRAM_BYTES = 1400
UDP_RATES = [30e6 * 0.85**step for step in range(25)]
"""Tried from the highest down, until one loses nothing."""

ONE_KEY, MANY_KEYS, UDP = "Redis, 1 key a PFADD", "Redis, 1,000 keys a PFADD", "UDP, none lost"
SUSTAINED = "1,000 series, five times over"  # The first time fits in their tails, and folds none.


def run(report: Report) -> None:
    keys = ipv4_keys(UPDATES)
    with Daemon("--statsd", ANY_PORT) as daemon, redis_server() as redis:
        contenders = {
            ONE_KEY: functools.partial(redis_rate, redis, pfadds(keys, 1), UPDATES),
            MANY_KEYS: functools.partial(redis_rate, redis, pfadds(keys, 1000), UPDATES // 1000),
            **{w.name: functools.partial(tcp_rate, daemon, w, keys) for w in workloads.ALL},
            SUSTAINED: functools.partial(tcp_rate, daemon, workloads.LABELLED, keys, repeats=5),
            UDP: functools.partial(_udp_rate, daemon, datagrams_of(workloads.PLAIN.payload(keys, 0))),
        }
        rates = report.take_turns(contenders)

    for name, samples in rates.items():
        what = name if name in (ONE_KEY, MANY_KEYS, UDP) else f"TCP, {name}"
        report.figure(what, [rate / 1e6 for rate in samples], "M updates/s")
    plain = rates[workloads.PLAIN.name]
    report.ratio(f"plain / {ONE_KEY}", plain, rates[ONE_KEY], at_least=2)
    report.ratio(f"plain / {MANY_KEYS}", plain, rates[MANY_KEYS], at_least=1.2)
    for name in (workloads.LABELLED.name, SUSTAINED):
        report.ratio(f"{name} / plain", rates[name], plain, at_least=0.25)
    for name in (*(workload.name for workload in workloads.VARIANTS), UDP):
        report.ratio(f"{name} / plain", rates[name], plain, at_least=0.5)
    name = workloads.FOUR_FIELDS.name
    report.ratio(f"{name} / plain", rates[name], plain, at_least=0.4)


def tcp_rate(daemon: Daemon, workload: Workload, keys: Sequence[str], repeats: int = 1) -> float:
    payload = workload.payload(keys, time.time())  # Anew each round, so that `t=` is recent.
    address = daemon.address("statsd" if workload.statsd else "tcp")
    if workload.fields:
        daemon.request("PUT", "/v1/streams/bench", {"fields": workload.fields})
    accepted = daemon.status()["updates"]["accepted"]
    start = time.perf_counter()
    for _ in range(repeats):
        send_all(address, payload)
    count = daemon.value("count(bench)")
    elapsed = time.perf_counter() - start
    accepted = daemon.status()["updates"]["accepted"] - accepted
    sent = repeats * UPDATES
    check(accepted == sent, f"{workload.name}: {accepted} of {sent} updates were accepted")
    _check_answers(daemon, workload, count / repeats)
    return sent / elapsed


def _udp_rate(daemon: Daemon, datagrams: Sequence[bytes]) -> float:
    """The clock runs until the daemon has caught up, so a large receive buffer earns nothing."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.connect(daemon.address("udp"))
        for rate in UDP_RATES:
            before = daemon.status()["updates"]
            start = time.perf_counter()
            send_paced(sender, datagrams, UPDATES / rate)
            accepted = _accepted_once_idle(daemon, before["accepted"] + UPDATES) - before["accepted"]
            count = daemon.value("count(bench)")
            elapsed = time.perf_counter() - start
            if accepted == UPDATES:
                _check_answers(daemon, workloads.PLAIN, count)
                return UPDATES / elapsed
            check(daemon.status()["updates"]["dropped"] > before["dropped"], "UDP loss went uncounted")
            daemon.request("DELETE", "/v1/streams/bench")
    raise BenchmarkError("UDP lost datagrams at every rate")


def send_paced(sender: socket.socket, datagrams: Sequence[bytes], seconds: float, burst: int = 64) -> None:
    start = time.perf_counter()
    for at in range(0, len(datagrams), burst):
        early = start + seconds * at / len(datagrams) - time.perf_counter()
        if early > 0:
            time.sleep(early)
        for datagram in datagrams[at : at + burst]:
            sender.send(datagram)


def _accepted_once_idle(daemon: Daemon, expected: int) -> int:
    earlier, accepted = -1, daemon.status()["updates"]["accepted"]
    while accepted not in (earlier, expected):
        time.sleep(0.005)
        earlier, accepted = accepted, daemon.status()["updates"]["accepted"]
    return accepted


def _check_answers(daemon: Daemon, workload: Workload, count: float) -> None:
    """Also empties the daemon for the next round."""
    truth = UPDATES * workload.present
    check(abs(count / truth - 1) < 1e-4, f"{workload.name}: count is {count}, not {truth}")
    distinct = daemon.value("distinct(bench)")
    check(abs(distinct / truth - 1) < 0.06, f"{workload.name}: distinct is {distinct}, not about {truth}")
    daemon.request("DELETE", "/v1/streams/bench")


def redis_rate(address: Address, payload: bytes, commands: int) -> float:
    with socket.create_connection(address, timeout=300) as connection, connection.makefile("rb") as replies:
        start = time.perf_counter()
        connection.sendall(payload)
        replies.read(commands * len(b":1\r\n"))
        connection.sendall(redis_command("PFCOUNT", "bench"))
        distinct = int(replies.readline()[1:])
        elapsed = time.perf_counter() - start
        connection.sendall(redis_command("DEL", "bench"))
        replies.readline()
    check(abs(distinct / UPDATES - 1) < 0.06, f"Redis counted {distinct} of {UPDATES} keys")
    return UPDATES / elapsed


def pfadds(keys: Sequence[str], each: int) -> bytes:
    return b"".join(
        [redis_command("PFADD", "bench", *keys[at : at + each]) for at in range(0, len(keys), each)]
    )


def datagrams_of(payload: bytes) -> list[bytes]:
    cuts = [0]
    while cuts[-1] < len(payload):
        cuts.append(payload.rfind(b"\n", cuts[-1], cuts[-1] + DATAGRAM_BYTES) + 1)
    return [payload[start:end] for start, end in itertools.pairwise(cuts)]
