"""`GET /v1/export` and `POST /v1/import`. Neither holds the whole file in memory."""

import asyncio
import contextlib
import tempfile
from typing import IO

import msgspec
from aiohttp import web

from sketchd.api.http.bodies import next_piece
from sketchd.api.http.endpoints import ok
from sketchd.api.operation import BINARY, Endpoint, Port
from sketchd.api.replies import json_response
from sketchd.model.messages import Imported, SketchdError
from sketchd.model.validation import convert


class Exporting(msgspec.Struct, frozen=True):
    site: str | None = None


class Importing(msgspec.Struct, frozen=True):
    restore: bool = False


async def _get_export(port: Port, request: web.Request) -> web.StreamResponse:
    asked = convert(dict(request.query), Exporting, "bad_request", from_text=True)
    blocks = await port.services.cluster.export(asked.site)
    response = web.StreamResponse(headers={"Content-Type": BINARY})
    with contextlib.suppress(ConnectionError):
        await response.prepare(request)
        async for block in blocks:
            await response.write(block)
    return response


async def _post_import(port: Port, request: web.Request) -> web.Response:
    asked = convert(dict(request.query), Importing, "bad_request", from_text=True)
    cluster, store = port.services.cluster, port.services.store
    try:
        with tempfile.TemporaryFile(dir=store.folder if store else None) as file:
            await _spool(request, file, cluster.settings.max_import_bytes)
            # Reading a series takes a few times its size.
            largest = port.services.database.budget.limit // 4
            imported = await cluster.import_file(file, largest, restore=asked.restore)
    except OSError as error:
        raise SketchdError(
            "storage_failed", f"cannot keep the file while it is read: {error.strerror}"
        ) from None
    return json_response(imported)


async def _spool(request: web.Request, file: IO[bytes], limit: int) -> None:
    while piece := await next_piece(request):
        if file.tell() + len(piece) > limit:
            raise SketchdError("too_large", f"the file is over {limit} bytes, the limit `max_import_bytes`")
        await asyncio.to_thread(file.write, piece)


EXPORT = Endpoint(_get_export, ok(bytes, BINARY), Exporting)
IMPORT = Endpoint(_post_import, ok(Imported), Importing, body={BINARY: bytes})
