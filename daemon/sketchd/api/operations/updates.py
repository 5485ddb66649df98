"""Updates and captures in a request's body, and the rejects that a sender reports."""

import contextlib
from collections.abc import Sequence
from http import HTTPStatus

import msgspec
from aiohttp import web

from sketchd.api.http.endpoints import json_of, ok, parameters_of, source_of
from sketchd.api.operation import BINARY, JSON, TEXT, Body, Endpoint, Port
from sketchd.api.operations.requests import Count
from sketchd.api.replies import json_response
from sketchd.db.budget import MEMORY_IS_FULL, REFUSED_LATELY
from sketchd.formats.lines import BodyDecoder, join_indented_object
from sketchd.model.batch import MAX_TEXT_BYTES, Decoder, Rejects
from sketchd.model.messages import Receipt, Reject, SketchdError
from sketchd.model.validation import convert


class _Updates(msgspec.Struct):
    fields: str = ""


class _Capture(msgspec.Struct):
    exporter: str = ""


class SenderRejects(msgspec.Struct):
    counts: dict[str, Count]
    examples: list[Reject] = []
    source: str = "send"


class Counted(msgspec.Struct):
    rejected: int


async def _post_updates(port: Port, request: web.Request) -> web.Response:
    source = source_of(request, "http")  # Now, since a sender may hang up once its body is out.
    fields = [name for names in request.query.getall("fields", []) if names for name in names.split(",")]
    async with _body_of(port, request) as body:
        join_indented_object(body)
        return await _upload(port, request, body, BodyDecoder(port.services.lines), source, fields)


async def _post_packets(port: Port, request: web.Request) -> web.Response:
    exporter = convert(parameters_of(request), _Capture, "bad_request", from_text=True).exporter
    source = source_of(request, "packets")
    async with _body_of(port, request) as body:
        decoder = await port.services.captures.decoder_for(body, exporter)
        return await _upload(port, request, body, decoder, source)


async def _post_rejects(port: Port, request: web.Request) -> web.Response:
    reported, rejects = convert(await json_of(port, request), SenderRejects, "bad_request"), Rejects()
    rejects.counts.update(reported.counts)
    rejects.examples = [
        Reject(line=r.line, code=_cut(r.code), reason=_cut(r.reason), text=_cut(r.text))
        for r in reported.examples[: rejects.room]
    ]
    key, source = request.headers.get("Idempotency-Key"), source_of(request, _cut(reported.source))
    receipt = await port.services.uploads.count_rejects(rejects, source, key)
    return json_response(Counted(receipt.rejected))


def _body_of(port: Port, request: web.Request) -> contextlib.AbstractAsyncContextManager[bytearray]:
    if request.content_type == "multipart/form-data":
        # Its part headers would pass for updates.
        raise SketchdError("bad_body", "send the file itself, not a form: with curl, --data-binary @FILE")
    if port.services.database.budget.full:
        port.services.refused["max_memory"] += 1
        port.services.database.note_loss(REFUSED_LATELY)
        raise SketchdError("busy", MEMORY_IS_FULL)
    return port.bodies.reading(request)


async def _upload(
    port: Port,
    request: web.Request,
    body: bytearray,
    decoder: Decoder,
    source: str,
    fields: Sequence[str] = (),
) -> web.Response:
    key = request.headers.get("Idempotency-Key")
    receipt = await port.services.uploads.apply(body, decoder, source, key, fields)
    return json_response(receipt, HTTPStatus.UNPROCESSABLE_ENTITY if receipt.rejected else HTTPStatus.OK)


def _cut(text: str) -> str:
    return text[:MAX_TEXT_BYTES]


_RECEIPTS = ok(Receipt) | {HTTPStatus.UNPROCESSABLE_ENTITY: {JSON: Receipt}}

UPDATES = Endpoint(_post_updates, _RECEIPTS, _Updates, body={TEXT: str, JSON: list[Body]}, idempotent=True)
PACKETS = Endpoint(_post_packets, _RECEIPTS, _Capture, body={BINARY: bytes}, idempotent=True)
REJECTS = Endpoint(_post_rejects, ok(Counted), body={JSON: SenderRejects}, idempotent=True)
