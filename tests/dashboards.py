"""A real `sketchd dashboard` in a subprocess, and a Chromium that talks to loopback only."""

import os
import re
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

from tests.daemons import SKETCHD, wait_until
from tests.outside import program

_LOOPBACK_ONLY = [
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-domain-reliability",
    "--disable-client-side-phishing-detection",
    "--disable-breakpad",
    "--disable-sync",
    "--no-pings",
    "--no-first-run",
]


class Dashboard:
    """`with Dashboard(daemon.url) as dashboard:` starts one on a free port and waits until it serves."""

    def __init__(self, daemon_url, *flags, env=None):
        self._command = [SKETCHD, "dashboard", "--port", "0", "--url", daemon_url, *flags]
        self._env = {name: value for name, value in os.environ.items() if not name.startswith("SKETCHD_")}
        self._env |= env or {}
        self._output = tempfile.NamedTemporaryFile(prefix="sketchd-dashboard-")  # noqa: SIM115

    def __enter__(self):
        self.process = subprocess.Popen(
            self._command, stdout=self._output, stderr=self._output, env=self._env
        )
        try:
            self.url = wait_until(self._announced_url, "the dashboard to serve", 120)
        except BaseException:
            self.process.kill()
            raise
        return self

    def __exit__(self, *_):
        self.process.terminate()
        try:
            assert self.process.wait(20) == 0, self.log
            assert "Traceback" not in self.log, self.log
        finally:
            self.process.kill()
            self._output.close()

    @property
    def log(self):
        return Path(self._output.name).read_text(encoding="utf-8", errors="replace")

    def _announced_url(self):
        assert self.process.poll() is None, f"the dashboard exited:\n{self.log}"
        ready = re.search(r"Dashboard: (http://\S+)\s", self.log)
        return ready and ready[1]


@contextmanager
def chromium():
    path = program("chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_LOOPBACK_ONLY)
        try:
            yield browser
        finally:
            browser.close()


def wait_until_drawn(page):
    """With the past of every chart. Its controls load apart from them."""
    page.wait_for_function(
        """document.querySelector(".st-key-body .sk-loaded")
        && !document.querySelector("[data-testid=stSkeleton]")""",
        timeout=60_000,
    )
