"""Serves the operations that have a route."""

import asyncio
import contextlib
from http import HTTPStatus

from aiohttp import web
from aiohttp.typedefs import Handler

from sketchd.api.http.endpoints import endpoint_of
from sketchd.api.operation import Operation, Port
from sketchd.api.prometheus import envelopes
from sketchd.api.replies import problem_of, refusal
from sketchd.model.messages import Problem

_STATUS_BY_CODE = {
    "unauthorized": HTTPStatus.UNAUTHORIZED,
    "forbidden": HTTPStatus.FORBIDDEN,
    "too_many": HTTPStatus.TOO_MANY_REQUESTS,
    "busy": HTTPStatus.SERVICE_UNAVAILABLE,
    "unknown_standing": HTTPStatus.NOT_FOUND,
    "unknown_silence": HTTPStatus.NOT_FOUND,
    "unknown_source": HTTPStatus.NOT_FOUND,
    "conflict": HTTPStatus.CONFLICT,
    "too_large": HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    "storage_failed": HTTPStatus.SERVICE_UNAVAILABLE,
    "internal": HTTPStatus.INTERNAL_SERVER_ERROR,
}


def build_app(port: Port) -> web.Application:
    async def close_websockets(_: web.Application) -> None:
        await asyncio.gather(*(session.close() for session in port.sessions))

    app = web.Application(middlewares=[_errors_as_json])
    app.on_shutdown.append(close_websockets)
    for operation in port.operations:
        if operation.route:
            # aiohttp's own pattern for a path segment would refuse the braces that a name may hold.
            method, path = operation.route.replace("{name}", "{name:[^/]+}").split()
            app.add_routes([web.route(method, path, _handler(port, operation))])
    return app


def _handler(port: Port, operation: Operation) -> Handler:
    serve = endpoint_of(operation).serve
    # A WebSocket decides for each of its requests.
    lasts = operation.stores or HTTPStatus.SWITCHING_PROTOCOLS in endpoint_of(operation).replies

    async def handle(request: web.Request) -> web.StreamResponse:
        if operation.probe:
            return await serve(port, request)
        roles = port.access.roles_of(request.headers, basic=envelopes.is_prometheus(request.path))
        if operation.role:
            port.access.require(operation.role, roles)
        with (
            port.connections.busy(request.transport),
            contextlib.nullcontext() if lasts else port.connections.ending_with(request.transport),
        ):
            await port.ready.wait()
            storing = port.services.acknowledging(operation.role == "write")
            async with storing if operation.stores else contextlib.nullcontext():
                return await serve(port, request)

    return handle


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    refuse = envelopes.refusal if envelopes.is_prometheus(request.path) else refusal
    try:
        return await handler(request)
    except web.HTTPMethodNotAllowed as error:
        message = f"this path takes {', '.join(sorted(error.allowed_methods))}, not {request.method}"
        response = refuse(Problem(code="bad_method", message=message), error.status)
        response.headers["Allow"] = error.headers["Allow"]
        return response
    except web.HTTPNotFound as error:
        message = f"there is no route {request.path!a}; try /v1/status, and percent-encode a / in a name"
        return refuse(Problem(code="not_found", message=message), error.status)
    except Exception as error:
        problem = problem_of(error)
        status = _STATUS_BY_CODE.get(problem.code, HTTPStatus.BAD_REQUEST)
        if problem.code == "unknown_stream" and request.path.startswith("/v1/streams/"):
            status = HTTPStatus.NOT_FOUND
        response = refuse(problem, status)
        if status == HTTPStatus.UNAUTHORIZED:
            response.headers["WWW-Authenticate"] = 'Bearer realm="sketchd"'
        return response
