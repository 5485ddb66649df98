"""Who may open the dashboard: one gate before every page, file and WebSocket."""

import base64
import hashlib
import secrets
from urllib.parse import urlsplit

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from sketchd.model.addresses import is_loopback
from sketchd.model.messages import SketchdError

PASSWORD_VARIABLE = "SKETCHD_DASHBOARD_PASSWORD"
_POLICY_VIOLATION = 1008


def check_exposure(host: str, password: str | None, *, waived: bool) -> None:
    if not (is_loopback(host) or password or waived):
        raise SketchdError(
            "bad_argument",
            f"anyone who can reach {host or 'this machine'} could read streams and change alerts; "
            f"set {PASSWORD_VARIABLE}, or pass --no-password to allow that",
        )


class Gate:
    """Asks for the password, if there is one, and keeps other sites' pages out.

    The browser asks for the password itself (HTTP Basic, any user name). Not every browser repeats it on a
    WebSocket, so a right password also earns a cookie, which lasts as long as this process.
    """

    def __init__(self, app: ASGIApp, *, password: str | None, loopback_only: bool) -> None:
        self._app = app
        self._password = password
        self._loopback_only = loopback_only
        # Cookies ignore ports, so two dashboards on one host need different names.
        self._cookie = f"sketchd_{secrets.token_hex(4)}"
        self._ticket = secrets.token_urlsafe()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            await self._app(scope, receive, send)
            return
        connection = HTTPConnection(scope)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._add_headers(MutableHeaders(scope=message), connection)
            await send(message)

        refusal = self._refusal(connection)
        if refusal is None:
            await self._app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": _POLICY_VIOLATION})
        else:
            await refusal(scope, receive, send)

    def _refusal(self, connection: HTTPConnection) -> Response | None:
        host = connection.headers.get("host", "")
        # Any site can point a name of its own at 127.0.0.1, but it does not know the password.
        if self._loopback_only and not self._password and not is_loopback(_parts(f"//{host}")[1]):
            return PlainTextResponse("Without a password, this dashboard answers only as localhost.\n", 403)
        origin = connection.headers.get("origin")
        if origin is not None and _parts(origin)[0] != host:
            return PlainTextResponse("This dashboard does not answer pages of other sites.\n", 403)
        if self._password and not (self._has_ticket(connection) or _gives(connection, self._password)):
            challenge = {"WWW-Authenticate": 'Basic realm="sketchd", charset="UTF-8"'}
            return PlainTextResponse("Give the dashboard's password, with any user name.\n", 401, challenge)
        return None

    def _has_ticket(self, connection: HTTPConnection) -> bool:
        return _equal(connection.cookies.get(self._cookie, "").encode(), self._ticket.encode())

    def _add_headers(self, headers: MutableHeaders, connection: HTTPConnection) -> None:
        # In a frame, another site could lure a click onto Delete.
        headers["X-Frame-Options"] = "SAMEORIGIN"
        if self._password and not self._has_ticket(connection):
            secure = "; Secure" if connection.scope["scheme"] == "https" else ""
            headers.append(
                "Set-Cookie", f"{self._cookie}={self._ticket}; Path=/; HttpOnly; SameSite=Strict{secure}"
            )


def _parts(url: str) -> tuple[str, str]:
    """A URL's host with and without its port. Both are empty if it is malformed."""
    try:
        parts = urlsplit(url)
    except ValueError:
        return "", ""
    return parts.netloc, parts.hostname or ""


def _gives(connection: HTTPConnection, password: str) -> bool:
    scheme, _, encoded = connection.headers.get("authorization", "").partition(" ")
    try:
        _, _, given = base64.b64decode(encoded, validate=True).partition(b":")
    except ValueError:
        return False
    return scheme.lower() == "basic" and _equal(given, password.encode())


def _equal(given: bytes, secret: bytes) -> bool:
    """Takes the same time whatever the secret's length or the part that matches."""
    return secrets.compare_digest(hashlib.sha256(given).digest(), hashlib.sha256(secret).digest())
