"""Tells systemd how the daemon stands, by the protocol of sd_notify(3). Without it, does nothing."""

import contextlib
import logging
import os
import socket
import time
from collections.abc import Iterator

_SEND_SECONDS = 1.0

logger = logging.getLogger(__name__)


def notify(*assignments: str) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.settimeout(_SEND_SECONDS)
            # An @ stands for the zero byte that starts an abstract address.
            sender.sendto(
                "\n".join(assignments).encode(), f"\0{address[1:]}" if address[0] == "@" else address
            )
    except OSError as error:
        logger.warning("cannot tell systemd %s at NOTIFY_SOCKET %s: %s", assignments[0], address, error)


@contextlib.contextmanager
def reloading() -> Iterator[None]:
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
    yield
    notify("READY=1")
