"""`HOST:PORT`, as flags and config files write it."""

import ipaddress
import re
from urllib.parse import urlsplit

from sketchd.model.messages import SketchdError

_ADDRESS = re.compile(r"(?:\[([^\[\]\s]+)\]|([^\[\]\s:/]*)):([0-9]{1,5})")


def parse_address(text: str) -> tuple[str, int]:
    """The host and the port. An empty host is every IPv4 interface, and port 0 is any free one."""
    match = _ADDRESS.fullmatch(text)
    if not match or int(match[3]) > 65535:
        raise SketchdError(
            "bad_address", f"{text!r} is not an address; write HOST:PORT, like 127.0.0.1:7070 or [::1]:7070"
        )
    return match[1] or match[2] or "0.0.0.0", int(match[3])


def format_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_url(text: str, schemes: tuple[str, ...]) -> bool:
    """Whether it has one of these schemes, a host, and no impossible port."""
    try:
        parts = urlsplit(text)
        return parts.scheme in schemes and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
