"""From an HTTP request to a handler's fields, and from its reply to a response."""

from collections.abc import Callable
from http import HTTPStatus
from typing import Any, get_type_hints

import msgspec
from aiohttp import web

from sketchd.api.operation import (
    JSON,
    Body,
    Content,
    Endpoint,
    Handler,
    Operation,
    Port,
    SessionOp,
    bound,
    shapes_of,
)
from sketchd.api.prometheus.envelopes import is_prometheus
from sketchd.api.prometheus.forms import FORM, fields_of
from sketchd.api.replies import MAX_JSON_BYTES, decode_json, json_response
from sketchd.api.services import Services
from sketchd.ingest.sources.listeners.senders import with_sender
from sketchd.model.validation import keys_of


def endpoint_of(operation: Operation) -> Endpoint:
    handler = operation.handler
    assert not isinstance(handler, SessionOp), "it has no route"
    if isinstance(handler, Endpoint):
        return handler
    method, path = operation.route.split()
    if is_prometheus(path):
        return _from_form(handler, method)
    return _from_url(handler) if method in ("GET", "DELETE") else _from_body(handler)


def named_body(shape: type[msgspec.Struct], handler: Callable[[Services, str, Body], object]) -> Endpoint:
    """For a handler that checks the body against `shape` itself."""

    async def serve(port: Port, request: web.Request) -> web.Response:
        services, fields = port.services, await json_of(port, request)
        return json_response(
            await services.work.run(lambda: handler(services, request.match_info["name"], fields))
        )

    return Endpoint(serve, ok(get_type_hints(handler)["return"]), body={JSON: shape})


def ok(shape: object, media_type: str = JSON) -> dict[HTTPStatus, Content]:
    return {HTTPStatus.OK: {media_type: shape}}


async def json_of(port: Port, request: web.Request) -> Any:
    async with port.bodies.reading(request, MAX_JSON_BYTES) as body:
        return decode_json(body.removeprefix(b"\xef\xbb\xbf") or b"{}")


def source_of(request: web.Request, listener: str) -> str:
    """What the request's rejects are shown with."""
    return with_sender(listener, request.get_extra_info("peername"))


def parameters_of(request: web.Request) -> dict[str, str]:
    return {name: text for name, text in request.query.items() if text or name == "q"} | request.match_info


def _from_url(handler: Handler) -> Endpoint:
    async def serve(port: Port, request: web.Request) -> web.Response:
        body = await bound(handler)(port.services, parameters_of(request), from_text=True)
        return web.Response(body=body, content_type=JSON)

    shape, reply = shapes_of(handler)
    return Endpoint(serve, ok(reply), parameters=shape)


def _from_form(handler: Handler, method: str) -> Endpoint:
    async def serve(port: Port, request: web.Request) -> web.Response:
        fields = await fields_of(port, request, keys_of(shape))
        return web.Response(
            body=await bound(handler)(port.services, fields, from_text=True), content_type=JSON
        )

    shape, reply = shapes_of(handler)
    if method == "GET":
        return Endpoint(serve, ok(reply), parameters=shape)
    return Endpoint(serve, ok(reply), body={FORM: shape})


def _from_body(handler: Handler) -> Endpoint:
    async def serve(port: Port, request: web.Request) -> web.Response:
        body = await bound(handler)(port.services, await json_of(port, request) | request.match_info)
        return web.Response(body=body, content_type=JSON)

    shape, reply = shapes_of(handler)
    return Endpoint(serve, ok(reply), body={JSON: shape})
