"""How soon each page of the dashboard is drawn, with 200 busy streams, over five minutes and over a week.

A page is drawn once every chart has all its past and its usual line. The week has ten million updates, shared
among the streams as the live ones are.
"""

import contextlib
import functools
import itertools
import threading
import time
from collections.abc import Iterator
from urllib.parse import urlencode

import numpy as np
from playwright.sync_api import BrowserContext, Page

from benchmarks.harness import Report, check, program
from sketchd import Client
from tests.daemons import Daemon
from tests.dashboards import Dashboard, chromium, wait_until_drawn

STREAMS = [f"stream{number:03}" for number in range(200)]
RULES = 20
UPDATES_A_SECOND = 20_000
WEEK_HOURS, UPDATES_AN_HOUR = 170, 60_000


def run(report: Report) -> None:
    with busy_dashboard() as (_, client, context):
        # Each view is of streams that no earlier one has shown, so that nothing is drawn from memory.
        unseen = itertools.cycle(STREAMS)

        def load(name: str, span: str) -> float:
            streams = list(itertools.islice(unseen, 7))
            view = {
                "": {"stream": streams[:4]},
                "stream": {"stream": streams[0]},
                "series": {"stream": streams[0]},
                "incident": {"stream": streams[0]},
                "overlap": {"stream": streams, "compare": streams[:3]},
                "query": {"q": f"distinct({streams[0]}[1m] & {streams[1]}[1m])"},
            }.get(name, {}) | {"span": span}
            with contextlib.closing(context.new_page()) as page:
                began = time.perf_counter()
                page.goto(f"/{name}?{urlencode(view, doseq=True)}", wait_until="commit")
                wait_until_drawn(page)
                return time.perf_counter() - began

        report.figure("Live, the first time that a browser asks", load("", "5m"), "s")
        for name in ("", "stream", "series", "incident", "overlap", "alerts", "query", "health"):
            times = report.take_turns({span: functools.partial(load, name, span) for span in ("5m", "7d")})
            report.figure(
                f"{name.title() or 'Live'}, from a new tab to every chart", times["5m"], "s", at_most=2
            )
            report.ratio("the same over 7 days, against 5 minutes", times["7d"], times["5m"], at_most=2)
        delays = _delays(client, context.new_page())
        report.figure("From an update to its figure on Live", delays, "s", at_most=2)


def _delays(client: Client, page: Page) -> list[float]:
    client.send("probe", "1")
    page.goto(f"/?{urlencode({'stream': ['probe', *STREAMS[:3]]}, doseq=True)}")
    wait_until_drawn(page)
    delays = []
    for count in range(2, 22):
        page.wait_for_timeout(50 * count)  # So that updates fall all through the refresh period.
        client.send("probe", str(count))
        sent = time.perf_counter()
        page.wait_for_function("n => document.querySelector('.sk-legend b').textContent == n", arg=count)
        delays.append(time.perf_counter() - sent)
    return delays


@contextlib.contextmanager
def busy_dashboard() -> Iterator[tuple[Dashboard, Client, BrowserContext]]:
    """A dashboard and a browser for it, on a daemon whose streams keep filling."""
    program("chromium")
    stop = threading.Event()
    with Daemon(persist=True) as daemon, Client(daemon.url) as client:
        random = np.random.default_rng(1)
        for start in time.time() - 3600 * np.arange(WEEK_HOURS, 0, -1):
            times = np.sort(start + 3600 * random.random(UPDATES_AN_HOUR)).astype(int).tolist()
            lines = _lines(random, UPDATES_AN_HOUR)
            client.send_lines(f"{line} t={second}" for line, second in zip(lines, times, strict=True))
        client.send_lines(_lines(random, 50 * UPDATES_A_SECOND))
        for stream in STREAMS[:RULES]:
            client.register(f"busy_{stream}", f"distinct({stream}[1m]) > 5000")

        def keep_sending() -> None:
            while not stop.wait(0.5):
                client.send_lines(_lines(random, UPDATES_A_SECOND // 2))

        sender = threading.Thread(target=keep_sending)
        sender.start()
        try:
            with Dashboard(daemon.url) as dashboard, chromium() as browser:
                yield (
                    dashboard,
                    client,
                    browser.new_context(base_url=dashboard.url, viewport={"width": 1440, "height": 1000}),
                )
            check(sender.is_alive(), "the traffic stopped early")
        finally:
            stop.set()
            sender.join()


def _lines(random: np.random.Generator, count: int) -> list[str]:
    """Skewed across streams and across keys. Every tenth stream is uncertain."""
    streams = (len(STREAMS) * random.random(count) ** 2).astype(int).tolist()
    keys = (1e6 ** random.random(count)).astype(int).tolist()
    return [
        f"{STREAMS[stream]},part={key % 3} key{key} g=group{key % 50}{'' if stream % 10 else ' p=0.5'}"
        for stream, key in zip(streams, keys, strict=True)
    ]
