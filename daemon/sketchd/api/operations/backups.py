"""`GET /v1/backup`."""

import asyncio
import contextlib
import logging

from aiohttp import web

from sketchd.api.http.bodies import SILENCE_SECONDS
from sketchd.api.http.endpoints import ok
from sketchd.api.operation import BINARY, Endpoint, Port
from sketchd.model.messages import SketchdError

logger = logging.getLogger(__name__)


async def _get_backup(port: Port, request: web.Request) -> web.StreamResponse:
    if not port.services.store:
        raise SketchdError(
            "no_data_dir",
            "this daemon has no data directory, so there is nothing to back up; "
            "`sketchd export` saves its sketches",
        )
    with contextlib.closing(await port.services.store.backup()) as backup:
        response = web.StreamResponse(headers={"Content-Type": BINARY})
        # With the length, any HTTP client can tell a download that was cut off.
        response.content_length, pieces = backup.packed()
        try:
            await response.prepare(request)
            while (
                request.method == "GET" and (piece := await asyncio.to_thread(next, pieces, None)) is not None
            ):
                # A client that stalls would keep old files on the disk for good.
                async with asyncio.timeout(SILENCE_SECONDS):
                    await response.write(piece)
        except (OSError, SketchdError) as error:
            logger.warning("a backup was cut off: %s", str(error) or "its client stopped reading")
            if request.transport:
                request.transport.abort()
        return response


BACKUP = Endpoint(_get_backup, ok(bytes, BINARY))
