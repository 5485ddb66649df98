"""What is known of one HTTP route: enough to serve it, and to describe it."""

from collections.abc import Awaitable, Callable, Mapping
from http import HTTPStatus
from typing import Any, NamedTuple

import msgspec
from aiohttp import web

from sketchd.api.access import Role
from sketchd.api.service import Service

JSON = "application/json"
TEXT = "text/plain"
BINARY = "application/octet-stream"

Content = Mapping[str, Any]
"""By media type, the Python type of a body."""


class Endpoint(NamedTuple):
    serve: Callable[[Service, web.Request], Awaitable[web.StreamResponse]]
    replies: Mapping[HTTPStatus, Content]
    """Apart from refusals, which all have one shape."""
    parameters: type[msgspec.Struct] | None = None
    """What it reads from the URL."""
    body: Content | None = None
    idempotent: bool = False
    """Whether it takes an `Idempotency-Key`."""


class Route(NamedTuple):
    method: str
    path: str
    role: Role | None
    """What its token must allow. With None any token will do."""
    name: str
    """Its `operationId`, from which generated clients name their methods."""
    endpoint: Endpoint
    probe: bool = False
    """A probe answers anybody, and during start-up. Every other request waits for the daemon to be ready."""
    stores: bool = False
    """Whether it changes something that must be stored before the reply."""
