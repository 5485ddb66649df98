"""The `[listen]` table of the config file."""

import re
import socket
from typing import NamedTuple

import msgspec

from sketchd.model.addresses import parse_address
from sketchd.model.messages import SketchdError
from sketchd.model.validation import keys_of

OFF = "off"

_UNIX_KINDS = {"unix": socket.SOCK_STREAM, "unixstream": socket.SOCK_STREAM, "unixgram": socket.SOCK_DGRAM}


class UnixAddress(NamedTuple):
    scheme: str
    kind: socket.SocketKind
    path: str


def unix_address(address: str) -> UnixAddress | None:
    """If a StatsD address is one. DogStatsD clients write it as a URL, unixstream:///run/statsd.sock."""
    scheme, colon, path = address.partition(":")
    if colon and scheme in _UNIX_KINDS:
        return UnixAddress(scheme, _UNIX_KINDS[scheme], path.removeprefix("//"))
    return None


class Listen(msgspec.Struct, frozen=True, kw_only=True):
    http: str = "127.0.0.1:7071"
    udp: str = "127.0.0.1:7070"
    tcp: str = "127.0.0.1:7070"
    unix: str = OFF
    statsd: str | tuple[str, ...] = OFF
    flows: str = OFF
    socket_mode: str | int | None = None

    def __post_init__(self) -> None:
        self.mode()
        for name in keys_of(Listen):
            for address in self.addresses(name) if name != "socket_mode" else ():
                unix = unix_address(address) if name in ("unix", "statsd") else None
                try:
                    if not unix and name != "unix":
                        parse_address(address)
                    elif not (unix.path if unix else address):
                        raise ValueError("the socket's path is empty")
                except (ValueError, SketchdError) as error:
                    raise ValueError(f"`{name}`: {error}") from None

    def mode(self) -> int | None:
        """The permissions of Unix sockets. None leaves them to the umask."""
        given = self.socket_mode
        if isinstance(given, str) and re.fullmatch(r"(0o?)?[0-7]{3}", given):
            return int(given, 8)
        if given is None or (isinstance(given, int) and 0 <= given <= 0o777):
            return given
        raise ValueError(f'`socket_mode`: write three octal digits in quotes, like "0660", not {given!a}')

    def addresses(self, name: str) -> list[str]:
        """Where one listener is to bind; none if it is off."""
        given = getattr(self, name)
        return [address for address in ([given] if isinstance(given, str) else given) if address != OFF]
