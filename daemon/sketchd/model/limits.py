"""The `[limits]` and `[auth]` tables of the config file."""

import ipaddress
import re
from typing import Annotated

import msgspec
from msgspec import Meta

from sketchd.model.durations import parse_duration, to_seconds

MIN_TOKEN_LENGTH = 16

Count = Annotated[int, Meta(ge=1, le=10**9)]
Texts = str | tuple[str, ...]
Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_SIZE = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,9})?) ?(?:([kmgt])(i?)b|b?)", re.IGNORECASE | re.ASCII)


class Limits(msgspec.Struct, frozen=True, kw_only=True):
    max_memory: int | str | None = None
    max_series: Count = 10_000
    max_line_bytes: Annotated[int, Meta(ge=256, le=1 << 24)] = 1 << 16
    max_body_bytes: Annotated[int, Meta(ge=1024, le=1 << 31)] = 1 << 26
    max_connections: Count = 4096
    max_subscriptions: Count = 10_000
    max_rules: Count = 5000
    max_rows: Count = 10_000
    max_query_time: str = "10s"
    max_events: Annotated[int, Meta(ge=1, le=10**7)] = 10_000

    def __post_init__(self) -> None:
        if self.memory_bytes is not None and self.memory_bytes < 1_000_000:
            raise ValueError('`max_memory` is below a megabyte; give it a unit, as in "512MB"')
        if not self.query_seconds:
            raise ValueError("`max_query_time` must be longer than 0s")

    @property
    def memory_bytes(self) -> int | None:
        if self.max_memory is None:
            return None
        if not (size := _SIZE.fullmatch(str(self.max_memory))):
            raise ValueError('`max_memory` must be a size, such as "512MB" or "2GiB"')
        power = "kmgt".index(size[2].lower()) + 1 if size[2] else 0
        return int(float(size[1]) * (1024 if size[3] else 1000) ** power)

    @property
    def query_seconds(self) -> float:
        try:
            return to_seconds(parse_duration(self.max_query_time))
        except ValueError as error:
            raise ValueError(f"`max_query_time`: {error}") from None


class Auth(msgspec.Struct, frozen=True, kw_only=True):
    """No message here repeats a token."""

    read_token: Texts = ()
    write_token: Texts = ()
    admin_token: Texts = ()
    no_auth: bool = False
    tls_cert: str | None = None
    tls_key: str | None = None
    allow_hosts: tuple[str, ...] = ()
    allow_networks: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        for role in ("read", "write", "admin"):
            if not all(re.fullmatch(f"[!-+\\--~]{{{MIN_TOKEN_LENGTH},}}", one) for one in self.tokens(role)):
                raise ValueError(
                    f"`{role}_token` must be at least {MIN_TOKEN_LENGTH} ASCII characters, without spaces "
                    "or commas; `openssl rand -hex 32` makes one"
                )
        self.networks()

    def __repr__(self) -> str:
        return "Auth(...)"

    def tokens(self, role: str) -> tuple[str, ...]:
        given: Texts = getattr(self, f"{role}_token")
        return (given,) if isinstance(given, str) else given

    def networks(self) -> list[Network] | None:
        """None lets every sender in."""
        if self.allow_networks is None:
            return None
        try:
            return [ipaddress.ip_network(network, strict=False) for network in self.allow_networks]
        except ValueError as error:
            raise ValueError(f'`allow_networks`: {error}; write one like "10.0.0.0/8"') from None
