"""Who may use the HTTP port: tokens, and the checks that keep web pages out."""

import base64
import hashlib
import ipaddress
import re
import ssl
from collections import Counter
from collections.abc import Mapping
from typing import Literal, NoReturn, get_args
from urllib.parse import urlsplit

import msgspec

from sketchd.ingest.sources.listeners.allowlist import Network
from sketchd.model.addresses import is_loopback, parse_address
from sketchd.model.messages import SketchdError

Role = Literal["read", "write", "admin"]
Roles = frozenset[Role]

ALL_ROLES: Roles = frozenset(get_args(Role))
MIN_TOKEN_LENGTH = 16

Texts = str | tuple[str, ...]


class Auth(msgspec.Struct, frozen=True, kw_only=True):
    """The `[auth]` table of the config file. No message here repeats a token."""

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


class Access:
    """Refuses a config that would open the daemon to a network by accident."""

    def __init__(self, auth: Auth, addresses: list[str], denied: Counter[str]) -> None:
        self._denied = denied
        self._auth = auth
        # Looked up by digest, so the time of a comparison tells nothing about a token.
        self._roles: dict[bytes, Roles] = {}
        for role in ALL_ROLES:
            for digest in map(_digest, auth.tokens(role)):
                granted = ALL_ROLES if role == "admin" else frozenset({role})
                self._roles[digest] = granted | self._roles.get(digest, frozenset())
        self._hosts = {host.lower() for host in auth.allow_hosts}
        self.exposed = [at for at in addresses if not is_loopback(parse_address(at)[0])]
        if self.exposed and not self._roles and not auth.no_auth:
            raise SketchdError(
                "bad_config",
                f"anyone who can reach {self.exposed[0]} could read and change everything; "
                "set `admin_token` under [auth] or SKETCHD_ADMIN_TOKEN, or pass --no-auth to allow that",
            )
        if auth.tls_key and not auth.tls_cert:
            raise SketchdError("bad_config", "`tls_key` is set without `tls_cert`")
        self.tls = self._load_certificate(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)) if auth.tls_cert else None

    def reload_certificate(self) -> None:
        if self.tls:
            # A load that fails halfway would leave a certificate without its key.
            self._load_certificate(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
            self._load_certificate(self.tls)

    def roles_of(self, headers: Mapping[str, str], *, basic: bool = False) -> Roles:
        """What a request may do. Raises if it may do nothing.

        `basic` takes the token as a password too. A browser repeats those unasked, so it is only for reading.
        """
        if _is_from_a_page(headers):
            self._deny("origin", "forbidden", "the daemon does not answer web pages")
        if not self._roles:
            if not self._is_own_name(headers.get("Host", "localhost")):
                advice = "use its address, or add the name to `allow_hosts` under [auth]"
                self._deny("host", "forbidden", f"the daemon does not go by this host name; {advice}")
            return ALL_ROLES
        scheme, _, token = headers.get("Authorization", "").partition(" ")
        if basic and scheme.lower() == "basic":
            token = _password_in(token)
        elif scheme.lower() != "bearer":
            first = "give it as the password of basic auth" if basic else "set SKETCHD_TOKEN"
            advice = f"{first}, or send `Authorization: Bearer TOKEN`"
            self._deny("token", "unauthorized", f"this daemon needs a token; {advice}")
        if (roles := self._roles.get(_digest(token.strip()))) is None:
            self._deny("token", "unauthorized", "the token is not one of this daemon's")
        return roles

    def require(self, role: Role, roles: Roles) -> None:
        if role not in roles:
            enough = " or ".join(dict.fromkeys([f"`{role}_token`", "`admin_token`"]))
            self._deny("role", "forbidden", f"this needs the {enough}")

    def _is_own_name(self, host: str) -> bool:
        """Any site can point a name of its own at this machine. It cannot do so with an address."""
        try:
            name = (urlsplit(f"//{host}").hostname or "").removesuffix(".")
            if name != "localhost" and not self._hosts & {name, "*"}:
                ipaddress.ip_address(name)
        except ValueError:
            return False
        return True

    def _deny(self, reason: str, code: str, message: str) -> NoReturn:
        self._denied[reason] += 1
        raise SketchdError(code, message)

    def _load_certificate(self, context: ssl.SSLContext) -> ssl.SSLContext:
        auth = self._auth
        try:
            # With no password at all, OpenSSL would prompt for one.
            context.load_cert_chain(auth.tls_cert or "", auth.tls_key, password="")
        except (ssl.SSLError, ValueError):
            cause = "they must be a PEM certificate and its own unencrypted key"
        except OSError as error:
            cause = error.strerror or "they cannot be read"
        else:
            return context
        raise SketchdError("bad_config", f"cannot use the files `tls_cert` and `tls_key`: {cause}")


def _digest(token: str) -> bytes:
    return hashlib.sha256(token.encode(errors="backslashreplace")).digest()


def _password_in(credentials: str) -> str:
    try:
        return base64.b64decode(credentials).decode().partition(":")[2]
    except ValueError:
        return ""


def _is_from_a_page(headers: Mapping[str, str]) -> bool:
    """Some WebSocket libraries send the daemon's own address as their origin. A followed link is harmless."""
    origin = headers.get("Origin")
    if origin is not None and origin.partition("://")[2].lower() != headers.get("Host", "?").lower():
        return True
    foreign = headers.get("Sec-Fetch-Site") in ("cross-site", "same-site")
    return foreign and headers.get("Sec-Fetch-Dest") != "document"
