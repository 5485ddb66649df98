"""What is known of one operation: enough to serve it over HTTP and the WebSocket, and to describe it."""

import asyncio
import functools
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Any, NamedTuple, Protocol, get_type_hints

import msgspec
from aiohttp import web

from sketchd.api.access import Access, Role
from sketchd.api.http.bodies import Bodies
from sketchd.api.http.connections import HttpConnections
from sketchd.api.services import Services
from sketchd.model.validation import convert

JSON = "application/json"
TEXT = "text/plain"
BINARY = "application/octet-stream"

Body = dict[str, Any]
Content = Mapping[str, Any]
"""By media type, the Python type of a body."""

Handler = Callable[[Services, Any], object]
"""Takes a struct and returns one, and its annotations say which. It runs as work, so it may pause."""


class Endpoint(NamedTuple):
    """In place of a handler, for a route that needs the request itself."""

    serve: Callable[["Port", web.Request], Awaitable[web.StreamResponse]]
    replies: Mapping[HTTPStatus, Content]
    """Apart from refusals, which all have one shape."""
    parameters: type[msgspec.Struct] | None = None
    """What it reads from the URL."""
    body: Content | None = None
    idempotent: bool = False
    """Whether it takes an `Idempotency-Key`."""


class SessionOp(NamedTuple):
    """In place of a handler, for an op that needs its connection."""

    serve: Callable[[Any, Body], Awaitable[object]]


class Operation(NamedTuple):
    handler: Handler | Endpoint | SessionOp
    role: Role | None
    """What its token must allow. With None any token will do."""
    route: str = ""
    """A method and a path."""
    name: str = ""
    """The route's `operationId`, from which generated clients name their methods."""
    op: str = ""
    stores: bool = False
    """Whether it changes something that must be stored before the reply. Any other ends with its client."""
    probe: bool = False
    """A probe answers anybody, and during start-up. Every other request waits for the daemon to be ready."""


class Closable(Protocol):
    async def close(self) -> None: ...


@dataclass(frozen=True)
class Port:
    """All that the HTTP port serves, and serves it with."""

    operations: Sequence[Operation]
    services: Services
    access: Access
    bodies: Bodies
    connections: HttpConnections
    sessions: set[Closable] = field(default_factory=set)
    ready: asyncio.Event = field(default_factory=asyncio.Event)


def shapes_of(handler: Handler) -> tuple[type[msgspec.Struct], Any]:
    """That of its request, and that of its reply."""
    _, request, reply = get_type_hints(handler).values()
    return request, reply


@functools.cache
def bound(handler: Handler) -> Callable[..., Awaitable[bytes]]:
    """Checks a request's fields, runs the handler, and gives its reply as JSON."""
    shape, _ = shapes_of(handler)

    def call(services: Services, fields: Mapping[str, Any], *, from_text: bool = False) -> Awaitable[bytes]:
        request = convert(fields, shape, "bad_request", from_text=from_text)
        return services.work.run(lambda: msgspec.json.encode(handler(services, request)))

    return call
