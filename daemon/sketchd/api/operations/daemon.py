"""The daemon about itself: its status, its metrics, its probes and its routes."""

import math
from http import HTTPStatus

import msgspec
from aiohttp import web

from sketchd.api import metrics
from sketchd.api.http import openapi
from sketchd.api.http.endpoints import ok
from sketchd.api.operation import TEXT, Body, Endpoint, Port
from sketchd.api.operations.requests import Nothing
from sketchd.api.replies import json_response
from sketchd.api.services import Services
from sketchd.db.budget import MEMORY_IS_FULL
from sketchd.model.messages import Roles
from sketchd.model.status import Status, VitalList
from sketchd.model.times import Time, seconds_of


class Period(msgspec.Struct):
    start: Time = 0
    end: Time | None = None


def vitals(services: Services, period: Period) -> VitalList:
    end = math.inf if period.end is None else seconds_of(period.end, "end")
    return VitalList(services.vitals.between(seconds_of(period.start, "start"), end))


async def _roles(port: Port, request: web.Request) -> web.Response:
    return json_response(Roles(sorted(port.access.roles_of(request.headers))))


def status(services: Services, _: Nothing) -> Status:
    return services.status()


async def _metrics(port: Port, _: web.Request) -> web.Response:
    services = port.services
    text = await services.work.run(
        lambda: metrics.render_metrics(
            services.status(), services.database.totals(), dict(services.rules.running)
        )
    )
    return web.Response(body=text, headers={"Content-Type": metrics.CONTENT_TYPE})


async def _health(_port: Port, _: web.Request) -> web.Response:
    return web.Response(text="ok\n")


async def _readiness(port: Port, _: web.Request) -> web.Response:
    trouble = port.services.store.error if port.services.store else None
    if not trouble and port.services.database.budget.full:
        trouble = MEMORY_IS_FULL
    if not port.ready.is_set():
        trouble = "starting: reading stored state, and loading or compiling kernels"
    code = HTTPStatus.SERVICE_UNAVAILABLE if trouble else HTTPStatus.OK
    return web.Response(text=f"{trouble or 'ready'}\n", status=code)


async def _description(port: Port, _: web.Request) -> web.Response:
    return json_response(await port.services.work.run(lambda: openapi.describe(port.operations)))


ROLES = Endpoint(_roles, ok(Roles))
METRICS = Endpoint(_metrics, ok(str, TEXT))
HEALTH = Endpoint(_health, ok(str, TEXT))
READINESS = Endpoint(_readiness, ok(str, TEXT) | {HTTPStatus.SERVICE_UNAVAILABLE: {TEXT: str}})
DESCRIPTION = Endpoint(_description, ok(Body))
