"""NetFlow v9 records a second without loss, beside nfcapd on the same datagrams. Linux only.

The sender watches the collector's socket queue, and keeps it filled but never full. So each runs as
fast as it can while losing nothing, which is checked afterwards. The clock stops when the queue is
empty, and for sketchd when a query has answered too. nfcapd writes its files uncompressed. sketchd
has the default two mappings, once without their fields and once with them.
"""

import functools
import itertools
import re
import socket
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness import Report, check, program
from benchmarks.servers import Address, Daemon
from benchmarks.traffic import check_flow_streams, with_random_addresses
from tests.daemons import ANY_PORT, free_port, wait_until
from tests.formats.flows import wire

DATAGRAMS = 150_000
RECORDS_A_DATAGRAM = 28
RECORDS = DATAGRAMS * RECORDS_A_DATAGRAM
DATAGRAM_BYTES = 24 + 48 * RECORDS_A_DATAGRAM
DATAGRAMS_A_SEND = 40
TEMPLATE_EVERY = 1000
BUFFER_BYTES = 16 << 20
UDP_SEGMENT = 103

# A common router template of 48 bytes: addresses, next hop, interfaces, counters, times, ports and so on.
ELEMENTS = [8, 12, 15, 10, 14, 2, 1, 22, 21, 7, 11, 6, 4, 5, 16, 17, 61]
FIELDS = list(zip(ELEMENTS, [4] * 9 + [2, 2, 1, 1, 1, 2, 2, 1], strict=True))
VALUES = [0, 0, 1, 3, 4, 10, 9000, 1, 2, 50_000, 443, 27, 6, 0, 64_500, 64_501, 0]

WITHOUT_FIELDS = """
mappings = [{ stream = "src", key = "src", group = "dst" }, { stream = "dst", key = "dst", group = "src" }]
"""


def run(report: Report) -> None:
    payloads, sources = _export()
    with Daemon("--flows", ANY_PORT, config=WITHOUT_FIELDS) as plain, Daemon("--flows", ANY_PORT) as default:
        rates = report.take_turns(
            {
                "sketchd without fields": functools.partial(_sketchd_rate, plain, payloads, sources),
                "nfcapd": functools.partial(_nfcapd_rate, payloads),
                "sketchd with fields": functools.partial(_sketchd_rate, default, payloads, sources),
            }
        )
    for name, samples in rates.items():
        report.figure(name, [rate / 1e6 for rate in samples], "M records/s")
    for name, target in (("sketchd without fields", 0.8), ("sketchd with fields", 0.4)):
        report.ratio(f"{name} / nfcapd", rates[name], rates["nfcapd"], at_least=target)


def _export() -> tuple[list[bytes], int]:
    """Payloads that the kernel cuts into datagrams. Sent one by one, the sender would be the limit."""
    records, sources = with_random_addresses(wire.record(FIELDS, VALUES), RECORDS, at=0)
    sequence = itertools.count()

    def datagram(flow_set: bytes) -> bytes:
        return wire.message(wire.NETFLOW_9, flow_set, sequence=next(sequence))

    payloads = []
    for number, bodies in enumerate(records.reshape(DATAGRAMS // DATAGRAMS_A_SEND, DATAGRAMS_A_SEND, -1)):
        if number * DATAGRAMS_A_SEND % TEMPLATE_EVERY == 0:
            payloads.append(datagram(wire.template_set(wire.NETFLOW_9, 256, FIELDS)))
        payloads.append(b"".join(datagram(wire.flow_set(256, body.tobytes())) for body in bodies))
    return payloads, sources


def _sketchd_rate(daemon: Daemon, payloads: Sequence[bytes], sources: int) -> float:
    address = daemon.address("flows")
    start = time.perf_counter()
    _send_without_loss(address, payloads)
    daemon.value("count(src)")
    elapsed = time.perf_counter() - start
    check_flow_streams(daemon, RECORDS, sources)
    return RECORDS / elapsed


def _nfcapd_rate(payloads: Sequence[bytes]) -> float:
    host, port = address = ("127.0.0.1", free_port())
    with tempfile.TemporaryDirectory() as folder:
        command = [program("nfcapd"), "-b", host, "-p", str(port), "-w", folder, "-B", str(BUFFER_BYTES)]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            try:
                wait_until(lambda: any(Path(folder).iterdir()), "nfcapd to open its file")
                start = time.perf_counter()
                _send_without_loss(address, payloads)
                elapsed = time.perf_counter() - start
            finally:
                process.terminate()
        totals = subprocess.check_output([program("nfdump"), "-R", folder, "-I"], text=True)
    check(re.search(rf"^Flows: {RECORDS}$", totals, re.MULTILINE), f"nfcapd lost records:\n{totals}")
    return RECORDS / elapsed


def _send_without_loss(address: Address, payloads: Sequence[bytes]) -> None:
    # The kernel grants twice this much, and charges a datagram about 2,300 bytes.
    granted = min(BUFFER_BYTES, int(Path("/proc/sys/net/core/rmem_max").read_text()))
    burst = max(1, granted // 4096 // DATAGRAMS_A_SEND)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sender:
        sender.connect(address)
        sender.setsockopt(socket.SOL_UDP, UDP_SEGMENT, DATAGRAM_BYTES)
        for at in range(0, len(payloads), burst):
            _wait_for_queue(address[1], granted // 2)
            for payload in payloads[at : at + burst]:
                sender.send(payload)
    _wait_for_queue(address[1], 0)


def _wait_for_queue(port: int, most_bytes: int) -> None:
    entry = re.compile(rf"^ *\d+: 0100007F:{port:04X} \S+ \S+ \w+:(\w+)", re.MULTILINE)
    deadline = time.monotonic() + 60
    while True:
        found = entry.search(Path("/proc/net/udp").read_text())
        check(found and time.monotonic() < deadline, "the collector stopped reading")
        if found and int(found[1], 16) <= most_bytes:
            return
        time.sleep(0.0005)
