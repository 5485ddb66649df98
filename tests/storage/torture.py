"""`make torture`: kills a daemon again and again under load, then holds it to one that was never killed.

The sender repeats a request, under the same key, only until it is acknowledged. So an acknowledged
update that a crash lost, or one that a retry applied twice, shows in the final answers. Most
kills are power cuts too. `--without-fsync 'journal.*'` shows that they would find an fsync that is missing.
"""

import argparse
import contextlib
import http.client
import random
import re
import signal
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from urllib.parse import quote

from tests.daemons import ANY_PORT, fetch, wait_until
from tests.storage.forked import ForkedDaemon
from tests.storage.power import Disk

START = 1_700_000_000
SECONDS_A_POST = 4
MOMENTS = ("load", "snapshot", "recovery", "history", "fsync")
ENDINGS = ("kill", "power cut", "ragged power cut")
DAY = 86_400

CONFIG = """
[storage]
snapshot_after_bytes = 1024
max_replay_time = "100ms"

[[streams]]
k = 256
horizon = "2m"
history_k = 64

[[standing]]
name = "flood"
q = "distinct(src[5s]) by (dc) > 1000"
every = "2s"
for = "2s"
keep_firing_for = "4s"
"""

QUERIES = [
    "distinct(src) by (dc)",
    "count(src) by (dc)",
    "distinct(sessions)",
    "count(sessions)",
    "count(scratch)",
    "distinct(src[1m] - sessions[1m])",
    "selfjoin(src[90s])",
    "topk(5, src[last 100])",
    "spreaders(3, src)",
]


def request_number(number):
    """Mostly updates, and among them bodies that take many turns to apply."""
    if number % 20 == 5:
        rule = {"q": f"count(sessions[10s]) > {number % 3 * 1000}", "every": "3s", "for": "3s"}
        return "PUT", "/v1/standing/busy", rule
    if number % 20 == 15:
        return "PUT", "/v1/streams/scratch", {"k": 64 << number % 3}
    rng = random.Random(number)
    size = rng.choice([3, 100, 1000, 12_000])
    lines = []
    for line in range(size):
        key, t = rng.randrange(200_000), START + SECONDS_A_POST * (number + line / size)
        lines.append(f"src,dc=dc{key % 3} k{key} g=g{key % 11} t={t:.3f}")
        lines.append(f"{'sessions' if line % 4 else 'scratch'} k{key} {rng.choice([1, 1, -1])}")
    if number % 3 == 0:  # A backfill, some of it old enough for steps of an hour.
        began = START - rng.choice([1, 3, 9, 20]) * DAY
        lines += [f"log,dc=dc{key % 2} k{key} t={began + rng.randrange(600)}" for key in range(size // 3 + 1)]
    return "POST", "/v1/updates", "\n".join(lines)


def deliver(url, number, request):
    method, path, body = request
    status, reply = fetch(url + path, method, body, {"Idempotency-Key": f"request-{number}"})
    assert status == 200, reply
    # What a rule or a stream is like just then may differ on a repeat. A receipt may not.
    return reply if method == "POST" else None


class Sender:
    def __init__(self, echo=lambda number, request: None):
        """`echo` is given each request once it is acknowledged."""
        self._echo = echo
        self.url = None
        self.replies = []
        self.retries = 0
        self.stopping = threading.Event()

    def run(self):
        while not self.stopping.is_set():
            request = request_number(number := len(self.replies))
            while len(self.replies) == number:
                if not (url := self.url):
                    if self.stopping.wait(0.005):
                        return
                    continue
                try:
                    self.replies.append(deliver(url, number, request))
                    self._echo(number, request)
                except (OSError, http.client.HTTPException):
                    self.retries += 1


def past_counts(daemon):
    now = int(daemon.status()["time"])
    first = START - START % 60 + 60
    ranges = [
        ("count(src[1m]) by (dc)", first, 60),
        ("count(sessions[1m])", first, 60),
        ("count(sessions)", first, 60),
        ("count(log[1d]) by (dc)", START - START % DAY - 20 * DAY, DAY),
    ]
    found = [
        daemon.get(f"/v1/range?q={quote(q)}&start={start}&end={now}&step={step}") for q, start, step in ranges
    ]
    assert all(False not in row["exact"] for one in found for row in one["results"]), found
    return [one["results"] for one in found]


def outcome(daemon):
    return {
        "answers": [daemon.get(f"/v1/query?missing_ok=true&q={quote(q)}") for q in QUERIES],
        "past counts": past_counts(daemon),
        "events": daemon.get("/v1/events")["events"],
        "updates": {stream["name"]: stream["updates"] for stream in daemon.get("/v1/streams")["streams"]},
        "alerts": [
            (rule["name"], alert["labels"], alert["state"], alert["since"])
            for rule in daemon.get("/v1/standing")["standing"]
            for alert in rule["alerts"]
        ],
    }


def watch_for(condition):
    """Closely, since a snapshot is over in milliseconds."""
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "the daemon makes no progress"
        time.sleep(0.002)


def check_log(daemon):
    for word in ("Traceback", "corrupt", "damaged", "is lost"):
        assert word not in daemon.log, daemon.log


def kill_once(daemon, sender, disk, moment, rng):
    """Starts it and kills it. Returns what it turned out to be doing."""
    daemon.url, folder = f"http://{ANY_PORT}", disk.folder
    daemon.prepare = partial(disk.attach, fatal_fsync=rng.randrange(1, 40) if moment == "fsync" else None)
    if moment == "fsync":  # That is when the most is at stake.
        daemon.launch()
        watch_for(lambda: daemon.process.poll() is not None or "ready at" in daemon.log)
        sender.url = (ready := re.search(r"ready at (\S+)", daemon.log)) and ready[1]
        ended, sender.url = daemon.process.wait(120), None
        assert ended == -signal.SIGKILL, daemon.log
        return moment
    if moment == "recovery":
        daemon.launch()
        watch_for(lambda: "the data directory is" in daemon.log)
    else:
        sender.url, enough = daemon.start().url, len(sender.replies) + rng.randrange(6)
        watch_for(lambda: len(sender.replies) >= enough)
    if moment == "snapshot":
        earlier = max(folder.glob("journal-*"))
        watch_for(lambda: max(folder.glob("journal-*")) > earlier)  # Each snapshot begins one.
    if moment == "history":  # A seal or a compaction has begun a file.
        earlier = set(folder.glob("history/*"))
        watch_for(lambda: set(folder.glob("history/*")) - earlier)
    time.sleep(rng.uniform(0, 0.005 if moment in ("snapshot", "history") else 0.05))
    sender.url = None
    assert daemon.process.poll() is None, daemon.log
    daemon.kill()
    if "ready at" not in daemon.log:
        return "start-up" if "recovered" in daemon.log else "recovery"
    journal, snapshot = (
        max((path.name[-16:] for path in folder.glob(f"{kind}-*[0-9]")), default="")
        for kind in ("journal", "snapshot")
    )
    if moment == "history":
        return moment
    return "snapshot" if moment == "snapshot" and journal > snapshot else "load"


def torture(kills, seed, without_fsync=None):
    rng, moments, undone, echoes = random.Random(seed), Counter(), Counter(), []
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        calm = stack.enter_context(ForkedDaemon("--clock", "event", "--data-dir", folder, config=CONFIG))
        echoing = stack.enter_context(ThreadPoolExecutor(1))
        sender = Sender(lambda *request: echoes.append(echoing.submit(deliver, calm.url, *request)))
        disk = Disk(Path(stack.enter_context(tempfile.TemporaryDirectory())), without_fsync)
        daemon = ForkedDaemon("--clock", "event", "--data-dir", disk.folder, config=CONFIG)
        daemon.prepare = disk.attach
        stack.enter_context(daemon).stop()
        sending = stack.enter_context(ThreadPoolExecutor(1)).submit(sender.run)
        try:
            for kill in range(kills):
                moments[kill_once(daemon, sender, disk, MOMENTS[kill % len(MOMENTS)], rng)] += 1
                check_log(daemon)
                if (ending := ENDINGS[kill % len(ENDINGS)]) != "kill":
                    undone += disk.cut_power(rng if ending == "ragged power cut" else None)
                assert not sending.done(), sending.result()
                if kill % 20 == 19:
                    print(f"{kill + 1} kills, {len(sender.replies):,} requests", flush=True)
            # The request that the last kill cut off may have been applied, so it must get its reply too.
            enough = max(20, len(sender.replies) + 1)
            daemon.url, daemon.prepare = f"http://{ANY_PORT}", None
            sender.url = daemon.start().url
            wait_until(lambda: sending.done() or len(sender.replies) > enough, "enough requests", 120)
        finally:
            sender.stopping.set()
        sending.result()
        tortured = outcome(daemon)
        check_log(daemon)
        replies = [echo.result() for echo in echoes]
        expected = outcome(calm)
    assert sender.replies == replies, f"seed {seed}: the receipts differ"
    for part, value in expected.items():
        assert tortured[part] == value, f"seed {seed}: the {part} differ:\n{tortured[part]}\n{value}"
    assert {"pending", "firing", "resolved"} <= {event["state"] for event in expected["events"]}
    return (
        f"{kills} kills, by moment {dict(moments)}; power cuts undid {dict(undone)}; "
        f"{len(replies):,} requests, {sender.retries} retried; "
        f"{sum(expected['updates'].values()):,} updates and {len(expected['events']):,} events, all equal"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=random.randrange(1 << 32))
    parser.add_argument("--without-fsync", metavar="PATTERN", help="ignore it for names that match")
    arguments = parser.parse_args()
    print(f"Killing a daemon {arguments.kills} times, with the seed {arguments.seed}...", flush=True)
    print(torture(arguments.kills, arguments.seed, arguments.without_fsync))
