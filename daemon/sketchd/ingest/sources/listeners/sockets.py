"""Binding sockets, with one clear line when that fails."""

import contextlib
import errno
import logging
import os
import socket
import struct
import sys
from collections.abc import Iterator
from pathlib import Path

from sketchd.model.addresses import format_address, parse_address
from sketchd.model.messages import SketchdError

RECEIVE_BUFFER_BYTES = 16 << 20

_SMALL_BUFFER_BYTES = 1 << 20
# Linux only, and Python has no names for them.
_SO_RCVBUFFORCE, _SO_MEMINFO = 33, 55
_MEMINFO_DROPS = struct.Struct("32xI")

log = logging.getLogger(__name__)


def bind_network(address: str, kind: socket.SocketKind) -> socket.socket:
    with explaining_failure(_spelled(address, kind)):
        return _opened(_claim_network(address, kind))


def check_free(address: str, kind: socket.SocketKind) -> None:
    """Raises what `bind_network` would, and lets no sender connect."""
    with explaining_failure(_spelled(address, kind)):
        _claim_network(address, kind).close()


def bind_both(address: str) -> tuple[socket.socket, socket.socket]:
    """A UDP and a TCP socket on one port."""
    attempts = 20 if parse_address(address)[1] == 0 else 1  # A free UDP port may be taken for TCP.
    while True:
        udp = bind_network(address, socket.SOCK_DGRAM)
        try:
            return udp, bind_network(bound_address(udp), socket.SOCK_STREAM)
        except SketchdError:
            udp.close()
            attempts -= 1
            if not attempts:
                raise


def bind_unix(path: str, kind: socket.SocketKind, mode: int | None) -> socket.socket:
    if not path or "\0" in path:
        raise SketchdError("bad_address", f"{path!r} is not a path for a Unix socket")
    with explaining_failure(f"the Unix socket {path}"):
        if Path(path).is_socket():
            _remove_if_abandoned(path, kind)
        elif os.path.lexists(path):
            raise OSError(errno.EEXIST, "a file that is not a socket has that name")
        return _opened(_claim(socket.AF_UNIX, kind, path, mode))


def bound_address(bound: socket.socket) -> str:
    name = bound.getsockname()
    return name if isinstance(name, str) else format_address(name[0], name[1])


def kernel_drops(bound: socket.socket) -> int:
    """How many datagrams found the receive buffer full, modulo 2^32. Always 0 where nobody counts."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, struct.error):
            counters = bound.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
            return int(_MEMINFO_DROPS.unpack(counters)[0])
    return 0


def _claim_network(address: str, kind: socket.SocketKind) -> socket.socket:
    host, port = parse_address(address)
    # A name like localhost has addresses of both families, and most senders try only IPv4.
    family, *_, resolved = min(socket.getaddrinfo(host, port, type=kind), key=lambda found: found[0])
    return _claim(family, kind, resolved)


def _claim(
    family: socket.AddressFamily,
    kind: socket.SocketKind,
    address: str | tuple[object, ...],
    mode: int | None = None,
) -> socket.socket:
    bound = socket.socket(family, kind)
    try:
        if kind == socket.SOCK_STREAM:
            # Not for UDP, where it would let a second daemon take the port unnoticed.
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind(address)
        if mode is not None:
            Path(bound.getsockname()).chmod(mode)
    except OSError:
        bound.close()
        raise
    return bound


def _opened(bound: socket.socket) -> socket.socket:
    try:
        if bound.type == socket.SOCK_STREAM:
            bound.listen(socket.SOMAXCONN)
        elif bound.family != socket.AF_UNIX:
            _enlarge_receive_buffer(bound)
        bound.setblocking(False)
    except OSError:
        bound.close()
        raise
    return bound


def _enlarge_receive_buffer(bound: socket.socket) -> None:
    # Linux caps a request silently, unless it is forced by a privileged process. Others refuse it.
    requests = [(_SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES)] if sys.platform == "linux" else []
    requests += [(socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES >> halvings) for halvings in range(6)]
    for option, size in requests:
        with contextlib.suppress(OSError):
            bound.setsockopt(socket.SOL_SOCKET, option, size)
            break
    granted = bound.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    if granted < _SMALL_BUFFER_BYTES:
        log.info(
            "UDP %s has a receive buffer of only %d kB; if bursts are dropped, set net.core.rmem_max to %d",
            *(bound_address(bound), granted // 1000, RECEIVE_BUFFER_BYTES),
        )


def _remove_if_abandoned(path: str, kind: socket.SocketKind) -> None:
    """A daemon that was killed leaves its socket file behind."""
    with socket.socket(socket.AF_UNIX, kind) as probe:
        probe.setblocking(False)
        if probe.connect_ex(path) == errno.ECONNREFUSED:
            Path(path).unlink()


def _spelled(address: str, kind: socket.SocketKind) -> str:
    return f"{'UDP' if kind == socket.SOCK_DGRAM else 'TCP'} {address}"


@contextlib.contextmanager
def explaining_failure(what: str) -> Iterator[None]:
    """Turns a failure to listen on `what` into one clear line."""
    try:
        yield
    except UnicodeError:
        raise SketchdError("bad_address", f"cannot listen on {what}: that is not a valid name") from None
    except OSError as error:
        causes: dict[int | None, str] = {
            errno.EADDRINUSE: "the address is in use; is another sketchd running?",
            errno.EADDRNOTAVAIL: "this machine has no such address",
        }
        cause = causes.get(error.errno) or error.strerror or str(error)
        raise SketchdError("cannot_listen", f"cannot listen on {what}: {cause}") from None
