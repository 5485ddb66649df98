"""The demo's daemons, dashboard and broker, each in a process of its own."""

import os
import re
import subprocess
import sys
import threading
from typing import Self

from sketchd.model.messages import SketchdError

SERVE_READY = r"ready at (http://\S+)"

_STOP_SECONDS = 10
_NOT_INHERITED = re.compile(r"SKETCHD_(CONFIG|NATS|NATS_.*|SITE|HUB|\w+_TOKEN|TLS_|ALLOW_|LOG_FORMAT)")


def sketchd(*arguments: str) -> list[str]:
    return [sys.executable, "-P", "-m", "sketchd", *arguments]


class Child:
    """Its output goes on to stderr, apart from the lines that say that it is ready or why it failed."""

    def __init__(self, role: str, command: list[str], ready: str, hushed: str | None = None) -> None:
        """Lines that hold `hushed` are dropped."""
        self._hushed = hushed
        self._role = role
        self._ready = re.compile(ready)
        self._address: str | None = None
        self._complaint = ""
        self._settled = threading.Event()
        # What is meant for the user's own daemon must not make this one notify anybody, or lock the demo out.
        environment = {name: value for name, value in os.environ.items() if not _NOT_INHERITED.match(name)}
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="replace",
            env=environment,
            start_new_session=True,  # Ctrl-C reaches the demo alone, which stops its children in order.
        )
        self._relay = threading.Thread(target=self._relay_output, daemon=True)
        self._relay.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self._process.terminate()
            self._process.wait(_STOP_SECONDS)
        except (subprocess.TimeoutExpired, KeyboardInterrupt):
            self._process.kill()
            self._process.wait()

    def address(self) -> str:
        """Wait until it is ready, and return the address that it announced."""
        self._settled.wait()
        if self._address is None:
            raise self._failure("did not start", "; `sketchd demo --help` has flags for other ports")
        return self._address

    def check(self) -> None:
        if self._process.poll() is not None:
            raise self._failure("stopped")

    def _failure(self, what: str, port_hint: str = "") -> SketchdError:
        self._relay.join(_STOP_SECONDS)
        cause = self._complaint or f"exit code {self._process.wait()}"
        hint = port_hint if "cannot listen" in cause else ""
        return SketchdError("demo_failed", f"the {self._role} {what}: {cause}{hint}")

    def _relay_output(self) -> None:
        assert self._process.stdout is not None
        with self._process.stdout as output:
            for line in output:
                if self._address is None and (announced := self._ready.search(line)):
                    self._address = announced[1]
                    self._settled.set()
                elif line.startswith("sketchd: "):
                    self._complaint = line.removeprefix("sketchd: ").strip()
                elif not (self._hushed and self._hushed in line):
                    print(line, end="", file=sys.stderr)
        self._settled.set()
