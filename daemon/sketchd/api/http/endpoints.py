"""What each HTTP route does with its request, beside the types that it takes and returns."""

import asyncio
import contextlib
from collections.abc import Callable
from http import HTTPStatus
from typing import Any, get_type_hints

import msgspec
from aiohttp import web

from sketchd.api import operations, prometheus
from sketchd.api.http import transfers
from sketchd.api.http.route import BINARY, JSON, TEXT, Content, Endpoint
from sketchd.api.operations import Body
from sketchd.api.replies import MAX_JSON_BYTES, decode_json, json_response
from sketchd.api.service import Service
from sketchd.api.websocket.session import serve_websocket
from sketchd.formats.lines import BodyDecoder, join_indented_object
from sketchd.ingest.pipeline import MEMORY_IS_FULL
from sketchd.model.batch import Decoder
from sketchd.model.messages import Answer, Imported, Receipt, SketchdError
from sketchd.model.validation import Shape, convert

READY = web.AppKey("ready", asyncio.Event)


class _Capture(msgspec.Struct):
    exporter: str = ""


def from_url(shape: type[Shape], operation: Callable[[Service, Shape], object]) -> Endpoint:
    async def serve(service: Service, request: web.Request) -> web.Response:
        return json_response(operation(service, _parameters(request, shape)))

    return Endpoint(serve, _ok(get_type_hints(operation)["return"]), parameters=shape)


def named_body(shape: type[msgspec.Struct], operation: Callable[[Service, str, Body], object]) -> Endpoint:
    """The operation itself checks the body against `shape`."""

    async def serve(service: Service, request: web.Request) -> web.Response:
        return json_response(operation(service, request.match_info["name"], await _json(service, request)))

    return Endpoint(serve, _ok(get_type_hints(operation)["return"]), body={JSON: shape})


def _ok(shape: object, media_type: str = JSON) -> dict[HTTPStatus, Content]:
    return {HTTPStatus.OK: {media_type: shape}}


async def _post_query(service: Service, request: web.Request) -> web.Response:
    asked = convert(await _json(service, request), operations.Question, "bad_request")
    return json_response(operations.query(service, asked))


async def _post_updates(service: Service, request: web.Request) -> web.Response:
    async with _updates_body(service, request) as body:
        join_indented_object(body)
        return await _upload(service, request, body, BodyDecoder(service.lines), "http")


async def _post_packets(service: Service, request: web.Request) -> web.Response:
    exporter = _parameters(request, _Capture).exporter
    async with _updates_body(service, request) as body:
        decoder = await service.packets.decoder_for(body, exporter)
        return await _upload(service, request, body, decoder, "packets")


async def _post_rejects(service: Service, request: web.Request) -> web.Response:
    reported = convert(await _json(service, request), operations.SenderRejects, "bad_request")
    key = request.headers.get("Idempotency-Key")
    return json_response(await operations.count_rejects(service, reported, key))


async def _metrics(service: Service, _: web.Request) -> web.Response:
    text = prometheus.render_metrics(service.status(), service.registry.watches)
    return web.Response(body=text, headers={"Content-Type": prometheus.CONTENT_TYPE})


async def _healthz(_service: Service, _: web.Request) -> web.Response:
    return web.Response(text="ok\n")


async def _readyz(service: Service, request: web.Request) -> web.Response:
    trouble = service.store.error if service.store else None
    if not request.app[READY].is_set():
        trouble = "starting: reading stored state, and loading or compiling kernels"
    status = HTTPStatus.SERVICE_UNAVAILABLE if trouble else HTTPStatus.OK
    return web.Response(text=f"{trouble or 'ready'}\n", status=status)


_RECEIPTS = _ok(Receipt) | {HTTPStatus.UNPROCESSABLE_ENTITY: {JSON: Receipt}}

UPDATES = Endpoint(_post_updates, _RECEIPTS, body={TEXT: str, JSON: list[Body]}, idempotent=True)
PACKETS = Endpoint(_post_packets, _RECEIPTS, _Capture, body={BINARY: bytes}, idempotent=True)
REJECTS = Endpoint(
    _post_rejects, _ok(operations.Counted), body={JSON: operations.SenderRejects}, idempotent=True
)
POSTED_QUERY = Endpoint(_post_query, _ok(Answer), body={JSON: operations.Question})
EXPORT = Endpoint(transfers.get_export, _ok(bytes, BINARY), transfers.Exporting)
IMPORT = Endpoint(transfers.post_import, _ok(Imported), transfers.Importing, body={BINARY: bytes})
WEBSOCKET = Endpoint(serve_websocket, {HTTPStatus.SWITCHING_PROTOCOLS: {}})
METRICS = Endpoint(_metrics, _ok(str, TEXT))
HEALTH = Endpoint(_healthz, _ok(str, TEXT))
READINESS = Endpoint(_readyz, _ok(str, TEXT) | {HTTPStatus.SERVICE_UNAVAILABLE: {TEXT: str}})


def _updates_body(
    service: Service, request: web.Request
) -> contextlib.AbstractAsyncContextManager[bytearray]:
    if request.content_type == "multipart/form-data":
        # Its part headers would pass for updates.
        raise SketchdError("bad_body", "send the file itself, not a form: with curl, --data-binary @FILE")
    if service.budget.full:
        service.refused["max_memory"] += 1
        raise SketchdError("busy", MEMORY_IS_FULL)
    return service.bodies.reading(request)


async def _upload(
    service: Service, request: web.Request, body: bytearray, decoder: Decoder, source: str
) -> web.Response:
    receipt = await service.uploads.apply(body, decoder, source, request.headers.get("Idempotency-Key"))
    return json_response(receipt, HTTPStatus.UNPROCESSABLE_ENTITY if receipt.rejected else HTTPStatus.OK)


async def _json(service: Service, request: web.Request) -> Any:
    async with service.bodies.reading(request, MAX_JSON_BYTES) as body:
        return decode_json(body.removeprefix(b"\xef\xbb\xbf") or b"{}")


def _parameters(request: web.Request, shape: type[Shape]) -> Shape:
    given = {name: text for name, text in request.query.items() if text or name == "q"}
    return convert(given | request.match_info, shape, "bad_request", from_text=True)
