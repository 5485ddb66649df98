"""The HTTP interface. ROUTES lists all of it."""

import asyncio
import contextlib
from http import HTTPStatus

from aiohttp import web
from aiohttp.typedefs import Handler

from sketchd.api import operations as op
from sketchd.api.http import endpoints, openapi
from sketchd.api.http.endpoints import READY, from_url, named_body
from sketchd.api.http.route import Route
from sketchd.api.replies import problem_of, refusal
from sketchd.api.service import Service
from sketchd.model.messages import Problem, Rule

_STATUS_BY_CODE = {
    "unauthorized": HTTPStatus.UNAUTHORIZED,
    "forbidden": HTTPStatus.FORBIDDEN,
    "too_many": HTTPStatus.TOO_MANY_REQUESTS,
    "busy": HTTPStatus.SERVICE_UNAVAILABLE,
    "unknown_standing": HTTPStatus.NOT_FOUND,
    "conflict": HTTPStatus.CONFLICT,
    "too_large": HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
    "storage_failed": HTTPStatus.SERVICE_UNAVAILABLE,
    "internal": HTTPStatus.INTERNAL_SERVER_ERROR,
}


def _description(_service: Service, _: op.Nothing) -> op.Body:
    return openapi.describe(ROUTES)


_STREAM, _RULE = "/v1/streams/{name}", "/v1/standing/{name}"

ROUTES: tuple[Route, ...] = (
    Route("POST", "/v1/updates", "write", "sendUpdates", endpoints.UPDATES, stores=True),
    Route("POST", "/v1/packets", "write", "sendPackets", endpoints.PACKETS, stores=True),
    Route("POST", "/v1/rejects", "write", "countRejects", endpoints.REJECTS),
    Route("GET", "/v1/query", "read", "getQuery", from_url(op.Question, op.query)),
    Route("POST", "/v1/query", "read", "postQuery", endpoints.POSTED_QUERY),
    Route("GET", "/v1/streams", "read", "listStreams", from_url(op.Nothing, op.streams)),
    Route("GET", f"{_STREAM}/history", "read", "getStreamHistory", from_url(op.Since, op.stream_history)),
    Route("PUT", _STREAM, "admin", "declareStream", named_body(op.Declaration, op.declare), stores=True),
    Route("DELETE", _STREAM, "admin", "dropStream", from_url(op.Named, op.drop), stores=True),
    Route("GET", "/v1/standing", "read", "listRules", from_url(op.Nothing, op.rules)),
    Route("GET", f"{_RULE}/history", "read", "getRuleHistory", from_url(op.Since, op.history)),
    Route("GET", _RULE, "read", "getRule", from_url(op.Named, op.rule)),
    Route("PUT", _RULE, "admin", "registerRule", named_body(Rule, op.register), stores=True),
    Route("DELETE", _RULE, "admin", "unregisterRule", from_url(op.Named, op.unregister), stores=True),
    Route("GET", "/v1/events", "read", "listEvents", from_url(op.LogPlace, op.events)),
    Route("GET", "/v1/export", "read", "exportSketches", endpoints.EXPORT),
    Route("POST", "/v1/import", "admin", "importSketches", endpoints.IMPORT, stores=True),
    Route("GET", "/v1/status", "read", "getStatus", from_url(op.Nothing, op.status)),
    Route("GET", "/v1/openapi.json", None, "getOpenApi", from_url(op.Nothing, _description)),
    Route("GET", "/v1/ws", None, "openWebSocket", endpoints.WEBSOCKET),
    Route("GET", "/metrics", "read", "getMetrics", endpoints.METRICS),
    Route("GET", "/healthz", None, "getHealth", endpoints.HEALTH, probe=True),
    Route("GET", "/readyz", None, "getReadiness", endpoints.READINESS, probe=True),
)


def build_app(service: Service) -> web.Application:
    app = web.Application(middlewares=[_errors_as_json])
    app[READY] = asyncio.Event()
    for route in ROUTES:
        # aiohttp's own pattern for a path segment would refuse the braces that a name may hold.
        path = route.path.replace("{name}", "{name:[^/]+}")
        app.add_routes([web.route(route.method, path, _handler(service, route))])
    return app


def _handler(service: Service, route: Route) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        if route.probe:
            return await route.endpoint.serve(service, request)
        roles = service.access.roles_of(request.headers)
        if route.role:
            service.access.require(route.role, roles)
        with service.http_connections.busy(request.transport):
            await request.app[READY].wait()
            async with service.acknowledging() if route.stores else contextlib.nullcontext():
                return await route.endpoint.serve(service, request)

    return handle


@web.middleware
async def _errors_as_json(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except web.HTTPMethodNotAllowed as error:
        message = f"this path takes {', '.join(sorted(error.allowed_methods))}, not {request.method}"
        response = refusal(Problem(code="bad_method", message=message), error.status)
        response.headers["Allow"] = error.headers["Allow"]
        return response
    except web.HTTPNotFound as error:
        message = f"there is no route {request.path!a}; try /v1/status, and percent-encode a / in a name"
        return refusal(Problem(code="not_found", message=message), error.status)
    except Exception as error:
        problem = problem_of(error)
        status = _STATUS_BY_CODE.get(problem.code, HTTPStatus.BAD_REQUEST)
        if problem.code == "unknown_stream" and request.path.startswith("/v1/streams/"):
            status = HTTPStatus.NOT_FOUND
        response = refusal(problem, status)
        if status == HTTPStatus.UNAUTHORIZED:
            response.headers["WWW-Authenticate"] = 'Bearer realm="sketchd"'
        return response
