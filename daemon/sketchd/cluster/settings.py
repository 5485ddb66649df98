"""The `[cluster]` table of a config file. Loads neither numba nor the `cluster` extra."""

import re
from typing import Annotated
from urllib.parse import urlsplit

import msgspec
from msgspec import Meta

from sketchd.model.addresses import is_url
from sketchd.model.durations import parse_duration, to_seconds

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.05, 86_400


class ClusterSettings(msgspec.Struct, frozen=True, kw_only=True):
    nats: str | None = None
    site: str | None = None
    hub: bool = False
    publish_every: str = "2s"
    late_after: str | None = None
    nats_stream: str = "sketchd"
    nats_replicas: Annotated[int, Meta(ge=1, le=5)] | None = None
    nats_credentials: str | None = None
    nats_ca: str | None = None
    nats_cert: str | None = None
    nats_key: str | None = None
    max_import_bytes: Annotated[int, Meta(ge=1024, le=1 << 50)] = 1 << 34

    def __post_init__(self) -> None:
        for key in ("site", "nats_stream"):
            if getattr(self, key) is not None:
                check_name(getattr(self, key), f"`{key}`")
        for key in ("publish_every", "late_after"):
            try:
                text = getattr(self, key)
                if text is not None and not _SHORTEST_SECONDS <= _seconds(text) <= _LONGEST_SECONDS:
                    raise ValueError("it must be from 50ms to 1d")
            except ValueError as error:
                raise ValueError(f"`{key}`: {error}") from None
        # The URL may hold a password, so no message repeats it.
        parts = [split_login(server) for server in self.servers]
        if not all(is_url(url, ("nats", "tls")) for url, _ in parts):
            raise ValueError(
                "`nats` must look like nats://HOST:PORT or tls://HOST:PORT; commas join several, "
                "so write one in a password as %2C"
            )
        logins = {login for _, login in parts}
        if len(logins) > 1 and re.search(r"[/?#\[\]]", "".join(logins)):
            raise ValueError("`nats`: a password with /, ?, # or brackets must be the same in every URL")

    @property
    def servers(self) -> list[str]:
        given = [] if self.nats in (None, "off") else [url.strip() for url in str(self.nats).split(",")]
        return [url if "://" in url else f"nats://{url}" for url in given]

    @property
    def addresses(self) -> list[str]:
        """The servers without their credentials."""
        return [urlsplit(split_login(url)[0]).netloc for url in self.servers]

    @property
    def every(self) -> float:
        return _seconds(self.publish_every)

    @property
    def patience(self) -> float:
        """For how many seconds a site may be silent before it counts as late."""
        return _seconds(self.late_after) if self.late_after else max(10.0, 3 * self.every)

    def conflict(self) -> str | None:
        """Checked once the file, the variables and the flags have been put together."""
        if self.hub and not self.servers:
            return "--hub needs --nats URL"
        if self.servers and not (self.site or self.hub):
            return "--nats needs --site NAME, or --hub"
        if self.patience <= self.every:
            return "`late_after` must be longer than `publish_every`"
        if self.nats_key and not self.nats_cert:
            return "`nats_key` needs `nats_cert`"
        return None


def split_login(server: str) -> tuple[str, str]:
    """The URL without what stands before its last `@`, and that. `urlsplit` would stop at a slash in it."""
    scheme, _, rest = server.partition("://")
    login, _, address = rest.rpartition("@")
    return f"{scheme}://{address}", login


def is_name(name: str) -> bool:
    return bool(_NAME.fullmatch(name))


def check_name(name: str, what: str) -> None:
    """A name is one word of a NATS subject."""
    if not is_name(name):
        raise ValueError(f"{what} takes up to 64 letters, digits, - and _, and starts with a letter or digit")


def _seconds(text: str) -> float:
    return to_seconds(parse_duration(text))
