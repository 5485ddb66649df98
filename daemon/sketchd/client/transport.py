"""HTTP requests to one daemon.

The pool and the retries are written here over `http.client`, because loading urllib3 makes a
`sketchd query` a third slower, and aiohttp takes longer still.
"""

import contextlib
import http.client
import os
import ssl
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar
from urllib.parse import urlencode, urlsplit

import msgspec

from sketchd.model.messages import Problem, Refusal, SketchdError

DEFAULT_URL = "http://127.0.0.1:7071"
_MAX_IDLE_CONNECTIONS = 4
_PASSING_TROUBLE = {429, 502, 503, 504}

T = TypeVar("T")


def error_of(problem: Problem) -> SketchdError:
    return SketchdError(problem.code, problem.message, problem.position)


def pauses() -> Iterator[float]:
    """Seconds to wait before each further attempt."""
    pause = 0.05
    while True:
        yield pause
        pause = min(2 * pause, 2.0)


class Transport:
    """Safe to share between threads. Each request borrows a kept-alive connection."""

    def __init__(
        self, url: str | None, token: str | None, timeout: float, retry_for: float, ca_file: str | None = None
    ) -> None:
        self.url = _checked_url(url or os.environ.get("SKETCHD_URL") or DEFAULT_URL)
        self.headers = _authorization(token or os.environ.get("SKETCHD_TOKEN"))
        self.timeout = timeout
        self._retry_for = retry_for
        self._address = urlsplit(self.url)
        self.tls = (
            _trusting(ca_file or os.environ.get("SKETCHD_CA_FILE"))
            if self._address.scheme == "https"
            else None
        )
        self._idle: list[http.client.HTTPConnection] = []
        self._lock = threading.Lock()

    def call(self, method: str, path: str, reply: type[T], *, json: object = None, **params: Any) -> T:
        """Make one attempt. Parameters that are None are left out."""
        body = None if json is None else encode_json(json)
        headers = {} if json is None else {"Content-Type": "application/json"}
        return self._decode(*self._exchange(method, _target(path, params), body, headers), reply)

    def deliver(self, path: str, body: bytes, reply: type[T], content_type: str, **params: Any) -> T:
        """POST until the daemon answers or `retry_for` has passed. A repeat counts once."""
        headers = {"Content-Type": content_type, "Idempotency-Key": os.urandom(16).hex()}
        deadline = time.monotonic() + self._retry_for
        waits = pauses()
        while True:
            pause = next(waits)
            try:
                status, data = self._exchange("POST", _target(path, params), body, headers)
            except SketchdError as error:
                if error.code == "untrusted" or time.monotonic() + pause > deadline:
                    raise
            else:
                if status not in _PASSING_TROUBLE or time.monotonic() + pause > deadline:
                    return self._decode(status, data, reply)
            time.sleep(pause)

    def download(self, path: str, **params: Any) -> bytes:
        status, data = self._exchange("GET", _target(path, params), None, {})
        if status != 200:
            self._decode(status, data, dict)
        return data

    @contextlib.contextmanager
    def reading(self, path: str) -> Iterator[Callable[[int], bytes]]:
        """For a download that may not fit in memory. One that is cut off just ends early."""

        def guarded(call: Callable[..., T], *arguments: Any) -> T:
            try:
                return call(*arguments)
            except (OSError, http.client.HTTPException) as error:
                raise self.failure(error) from error

        with contextlib.closing(self._new_connection()) as connection:
            guarded(connection.request, "GET", self._address.path + path, None, self.headers)
            with guarded(connection.getresponse) as response:
                if response.status != 200:
                    self._decode(response.status, guarded(response.read), dict)
                yield lambda size: guarded(response.read, size)

    def upload(self, path: str, body: bytes, reply: type[T], **params: Any) -> T:
        headers = {"Content-Type": "application/octet-stream"}
        return self._decode(*self._exchange("POST", _target(path, params), body, headers), reply)

    def close(self) -> None:
        with self._lock:
            idle, self._idle = self._idle, []
        for connection in idle:
            connection.close()

    def failure(self, cause: BaseException) -> SketchdError:
        """The error for a connection that did not work."""
        if isinstance(cause, TimeoutError):
            return SketchdError("timeout", f"the daemon at {self.url} did not answer in {self.timeout:g} s")
        if isinstance(cause, ssl.SSLCertVerificationError):
            cause_text = cause.verify_message.rstrip(".")
            message = f"the certificate of {self.url} is not trusted: {cause_text}"
            return SketchdError("untrusted", f"{message}; SKETCHD_CA_FILE names a private CA")
        if isinstance(cause, ConnectionRefusedError):
            message = f"no daemon is running at {self.url}; start one with `sketchd serve`, or check the URL"
            return SketchdError("unreachable", message)
        reason = getattr(cause, "strerror", None) or str(cause).strip() or type(cause).__name__
        return SketchdError("unreachable", f"cannot reach the daemon at {self.url}: {reason}")

    def _exchange(
        self, method: str, target: str, body: bytes | None, headers: Mapping[str, str]
    ) -> tuple[int, bytes]:
        while True:
            connection = self._borrow()
            was_idle = connection.sock is not None
            try:
                connection.request(method, self._address.path + target, body, {**self.headers, **headers})
                response = connection.getresponse()
                data = response.read()
            except (OSError, http.client.HTTPException) as error:
                connection.close()
                if was_idle and not isinstance(error, TimeoutError):
                    continue  # The daemon had closed it in the meantime.
                raise self.failure(error) from error
            self._give_back(connection)
            return response.status, data

    def _borrow(self) -> http.client.HTTPConnection:
        with self._lock:
            if self._idle:
                return self._idle.pop()
        return self._new_connection()

    def _new_connection(self) -> http.client.HTTPConnection:
        if self.tls:
            return http.client.HTTPSConnection(self._address.netloc, timeout=self.timeout, context=self.tls)
        return http.client.HTTPConnection(self._address.netloc, timeout=self.timeout)

    def _give_back(self, connection: http.client.HTTPConnection) -> None:
        with self._lock:
            if len(self._idle) < _MAX_IDLE_CONNECTIONS:
                self._idle.append(connection)
                return
        connection.close()

    def _decode(self, status: int, data: bytes, reply: type[T]) -> T:
        try:
            if status < 300 or status == 422:  # 422 is a receipt that lists rejects.
                return msgspec.json.decode(data, type=reply)
            raise error_of(msgspec.json.decode(data, type=Refusal).error)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            if status in _PASSING_TROUBLE:
                raise SketchdError(
                    "unreachable", f"the daemon at {self.url} is unavailable ({status})"
                ) from None
            message = f"{self.url} does not answer like a sketchd daemon (HTTP {status}: {error})"
            raise SketchdError("unexpected_reply", message) from None


def encode_json(document: object) -> bytes:
    try:
        return msgspec.json.encode(document)
    except UnicodeEncodeError as error:
        raise SketchdError("bad_argument", f"{error.object!r} is not valid UTF-8") from None


def _target(path: str, params: Mapping[str, Any]) -> str:
    given = {name: value for name, value in params.items() if value is not None}
    return f"{path}?{urlencode(given, doseq=True, errors='backslashreplace')}" if given else path


def _checked_url(given: str) -> str:
    url = (given if "://" in given else f"http://{given}").rstrip("/")
    try:
        parts = urlsplit(url)
        host = (parts.hostname or "").encode("idna")
        plain = url.isascii() and url.isprintable() and not any(character in url for character in " @?#")
        if parts.scheme in ("http", "https") and host and parts.port != 0 and plain:
            return url
    except ValueError:
        pass
    raise SketchdError("bad_argument", f"the daemon's URL must look like {DEFAULT_URL}")


def _trusting(ca_file: str | None) -> ssl.SSLContext:
    """That file's certificates, or without one the system's."""
    try:
        return ssl.create_default_context(cafile=ca_file or None)
    except OSError as error:
        cause = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise SketchdError("bad_argument", f"cannot use the CA file {ca_file}: {cause}") from None


def _authorization(token: str | None) -> dict[str, str]:
    if not token:
        return {}
    token = token.strip()
    if not (token.isascii() and token.isprintable()):
        raise SketchdError("bad_argument", "the token must be printable ASCII")
    return {"Authorization": f"Bearer {token}"}
