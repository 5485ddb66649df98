"""The dashboard's memory and connections over ten minutes with five tabs open. Linux only."""

import contextlib
import statistics
import time
from pathlib import Path

from benchmarks.dashboard import busy_dashboard
from benchmarks.harness import Report
from tests.dashboards import wait_until_drawn

MINUTES = 10
SETTLED_MINUTE = 5
"""By its end the charts' live ends are full."""

_COUNT_REDRAWS = """() => {
    window.redraws = [];
    const everything = { subtree: true, childList: true, attributes: true, characterData: true };
    const view = document.querySelector(".st-key-body .sk-view");
    new MutationObserver(() => redraws.push(1)).observe(view, everything);
}"""


def run(report: Report) -> None:
    with busy_dashboard() as (dashboard, _, context):
        tabs = []
        for name in ("", "stream?span=7d", "overlap", "incident", "query"):
            tabs.append(context.new_page())
            tabs[-1].goto(f"/{name}")
            wait_until_drawn(tabs[-1])
            tabs[-1].evaluate(_COUNT_REDRAWS)
        process = Path(f"/proc/{dashboard.process.pid}")
        memory, sockets, redraws = [], [], []
        for minute in range(1, MINUTES + 1):
            samples, end = [], time.monotonic() + 60
            while time.monotonic() < end:
                tabs[0].wait_for_timeout(2000)
                samples.append((_resident_megabytes(process), _sockets(process)))
            for tab in tabs:
                redraws.append(tab.evaluate("redraws.splice(0).length"))
                if not redraws[-1]:
                    status = " ".join(tab.locator(".st-key-status").inner_text().split())
                    report.fail(f"{tab.url} stood still in minute {minute}, saying: {status}")
            memory.append(statistics.median(resident for resident, _ in samples))
            sockets.append(statistics.median(count for _, count in samples))
            report.figure(f"Minute {minute}: resident memory, with {sockets[-1]:g} sockets", memory[-1], "MB")
    report.figure("Refreshes that changed a tab", redraws, "a minute")
    settled, since = SETTLED_MINUTE - 1, f"minute {MINUTES} over minute {SETTLED_MINUTE}"
    report.figure(f"Memory, {since}", memory[-1] / memory[settled], "times", at_most=1.05)
    report.figure(f"Sockets, {since}", sockets[-1] / sockets[settled], "times", at_most=1.1)


def _resident_megabytes(process: Path) -> float:
    return int((process / "status").read_text().partition("VmRSS:")[2].split()[0]) * 1024 / 1e6


def _sockets(process: Path) -> int:
    count = 0
    for descriptor in (process / "fd").iterdir():
        with contextlib.suppress(FileNotFoundError):  # Closed since it was listed.
            count += str(descriptor.readlink()).startswith("socket:")
    return count
