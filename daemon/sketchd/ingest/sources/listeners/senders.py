"""Who sent something, as rejects and the log say it."""

import contextlib
import socket
import struct
import sys

from sketchd.model.addresses import format_address

_CREDENTIALS = struct.Struct("iII")


def plain_host(host: str) -> str:
    """An IPv6 socket reports an IPv4 sender as ::ffff:a.b.c.d."""
    return host.removeprefix("::ffff:") if "." in host else host


def with_sender(listener: str, sender: object) -> str:
    """`sender` is what a socket reports. On a Unix socket that is a path, and most senders have none."""
    if isinstance(sender, tuple):
        return f"{listener} {format_address(plain_host(sender[0]), sender[1])}"
    return f"{listener} {sender}" if sender and isinstance(sender, str) else listener


def with_process(listener: str, accepted: socket.socket) -> str:
    """Linux knows who is at the other end of a Unix connection."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            peer = accepted.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
            process, user, _ = _CREDENTIALS.unpack(peer)
            return f"{listener} pid {process} uid {user}"
    return listener
