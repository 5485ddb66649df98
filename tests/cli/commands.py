"""Running `sketchd` as a user does, against a test's daemon."""

import io
import json
import os
import pty
import queue
import signal
import subprocess
import termios
import threading
from contextlib import contextmanager, redirect_stdout, suppress

from sketchd.cli import app
from tests.daemons import SKETCHD


def _environment(url, extra=None):
    inherited = {name: value for name, value in os.environ.items() if name != "SKETCHD_TOKEN"}
    return inherited | {"SKETCHD_URL": url} | (extra or {})


def sketchd(url, *arguments, stdin=b"", env=None):
    """The finished process, with its output as text."""
    done = subprocess.run(
        [SKETCHD, *arguments], input=stdin, capture_output=True, env=_environment(url, env), timeout=120
    )
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert "Traceback" not in done.stderr, done.stderr
    return done


def on_a_terminal(url, *arguments, env=None):
    """The lines that a command which succeeds puts on a terminal of 80 columns."""
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    environment = _environment(url, {"COLUMNS": "", "PYTHONIOENCODING": "utf-8"} | (env or {}))
    shown = b""
    with subprocess.Popen([SKETCHD, *arguments], stdout=theirs, stderr=theirs, env=environment) as process:
        os.close(theirs)
        with suppress(OSError):  # This is how Linux says that the other end has closed.
            while more := os.read(ours, 65536):
                shown += more
    os.close(ours)
    assert process.returncode == 0, shown.decode()
    return shown.decode().splitlines()


def sent(url, *arguments, stdin=b""):
    """The summary of a `send` that succeeds."""
    done = sketchd(url, "send", *arguments, "--json", stdin=stdin)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def sent_here(url, *arguments):
    """`sent` without the cost of a process. A failure raises its SketchdError."""
    handler, output = signal.getsignal(signal.SIGTERM), io.StringIO()
    try:
        with redirect_stdout(output):
            app(["send", *map(str, arguments), "--url", url, "--json"], standalone_mode=False)
    finally:
        signal.signal(signal.SIGTERM, handler)
    return json.loads(output.getvalue())


def counts(daemon, selector):
    _, answer = daemon.request("POST", "/v1/query", {"q": f"topk(50, {selector})", "missing_ok": True})
    return {row["key"]: row["value"] for row in answer["results"]}


class Running:
    def __init__(self, process):
        self.process = process
        self._lines = queue.Queue()
        threading.Thread(target=self._collect, daemon=True).start()

    def _collect(self):
        with self.process.stdout as output:
            for line in output:
                self._lines.put(line.decode())
        self._lines.put(None)

    def line_with(self, text, timeout=30):
        """The next line of stdout or stderr that holds this text."""
        seen = []
        while (line := self._lines.get(timeout=timeout)) is not None:
            assert "Traceback" not in line
            if text in line:
                return line
            seen.append(line)
        raise AssertionError(f"it ended without printing {text!r}:\n{''.join(seen)}")


@contextmanager
def running(url, *arguments, cwd=None):
    process = subprocess.Popen(
        [SKETCHD, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        bufsize=0,
        env=_environment(url),
        cwd=cwd,
    )
    try:
        yield Running(process)
    finally:
        process.stdin.close()
        process.terminate()
        process.wait(30)
