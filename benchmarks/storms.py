"""The tick in which 5,000 rows of one rule fire, against a quiet tick of the same rule.

The daemon stores its alerts, and tells a webhook on loopback. It runs on the event clock, where the
reply to an update comes once the tick that it reached has run and is stored.
"""

import contextlib
import itertools
import json
import statistics
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from benchmarks.harness import Report, check
from benchmarks.servers import Daemon
from tests.daemons import wait_until

ROWS = 5000
THRESHOLD = 5
START = 1_700_000_000


def run(report: Report) -> None:
    heard = Counter[str]()
    with webhook(heard) as url, tempfile.TemporaryDirectory() as folder:
        config = f'[[receivers]]\nname = "hook"\ntype = "webhook"\nurl = "{url}"\ndefault = true'
        with Daemon("--clock", "event", "--notify", "--data-dir", folder, config=config) as daemon:
            seconds = itertools.count(START)
            daemon.send(f"clock tick t={next(seconds)}")
            rule = {"q": f"distinct(s[5m]) by (id) > {THRESHOLD}", "summary": "$id has $value keys"}
            status, reply = daemon.request("PUT", "/v1/standing/wide", rule)
            check(status == 200, f"the rule was refused: {reply}")
            rounds = [one_round(daemon, seconds, heard) for _ in range(1 + report.rounds)]
    quiet, storm, delivery, alerts = zip(*rounds[1:], strict=True)
    report.figure(f"a quiet tick of {ROWS:,} rows", quiet, "s")
    allowed = round(max(1, 5 * statistics.median(quiet)), 2)
    report.figure(f"the tick in which {ROWS:,} rows fire", storm, "s", at_most=allowed)
    report.ratio("that tick over a quiet one", storm, quiet)
    report.figure("alerts that the webhook got, in the worst round", min(alerts), "", at_least=ROWS)
    report.figure("from that tick's end until it had them", delivery, "s")


def one_round(daemon: Daemon, seconds: Iterator[int], heard: Counter[str]) -> tuple[float, float, float, int]:
    def tick(keys: range, firing: int) -> float:
        if keys:
            daemon.send([f"s,id={row} k{row}.{key}" for row in range(ROWS) for key in keys])
        began = time.perf_counter()
        daemon.send(f"clock tick t={next(seconds)}")
        took, counts = time.perf_counter() - began, daemon.status()["standing"]
        check((counts["firing"], counts["unhealthy"]) == (firing, 0), f"{firing} were to fire: {counts}")
        return took

    def drain() -> None:
        wait_until(lambda: not daemon.status()["receivers"][0]["queued"], "the webhook's alerts", 120)

    heard.clear()
    tick(range(1, THRESHOLD), 0)
    quiet = tick(range(1), 0)
    storm = tick(range(THRESHOLD, THRESHOLD + 1), ROWS)
    began = time.perf_counter()
    drain()
    delivery = time.perf_counter() - began
    daemon.request("DELETE", "/v1/streams/s")
    tick(range(0), 0)
    drain()
    return quiet, storm, delivery, heard["firing"]


@contextlib.contextmanager
def webhook(heard: Counter[str]) -> Iterator[str]:
    """Counts events by their state."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_POST(self) -> None:
            heard[json.loads(self.rfile.read(int(self.headers["Content-Length"])))["state"]] += 1
            self.send_response_only(204)
            self.end_headers()

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()
