"""Reading requests' bodies, each within a limit and all of them within another."""

import asyncio
import contextlib
import zlib
from collections import Counter
from collections.abc import AsyncIterator

from aiohttp import web

from sketchd.db.budget import MemoryBudget
from sketchd.formats.inflating import GZIP_MAGIC, Inflater
from sketchd.model.messages import SketchdError

SLICE_BYTES = 1 << 17
SMALL_BODY_BYTES = 1 << 16
SILENCE_SECONDS = 60.0
_BUSY_ABOVE = 1.15  # Bodies, snapshots and history each keep to a share of the limit, but can come together.


class Bodies:
    """There is room for the largest body and a thirty-second of the budget, so one slow sender holds up
    nobody. A small body always gets in."""

    def __init__(self, max_bytes: int, budget: MemoryBudget, refused: Counter[str]) -> None:
        self.max_bytes = max_bytes
        self._budget = budget
        self._refused = refused

    @contextlib.asynccontextmanager
    async def reading(self, request: web.Request, limit: int | None = None) -> AsyncIterator[bytearray]:
        """The whole body, inflated. Nothing is applied before it is all here, so a retry is always safe.

        `limit` takes the place of `max_body_bytes`.
        """
        self._check_size(request.content_length or 0, limit)
        body, held = bytearray(), 0
        try:
            async for piece in _decoded(request):
                self._check_size(max(held + len(piece), request.content.total_bytes), limit)
                self._check_room(held, len(piece))
                body += piece
                held += len(piece)
                self._budget.body_bytes += len(piece)
            yield body
        finally:
            self._budget.body_bytes -= held
            # A refusal's traceback would keep the body until the next collection of cycles.
            with contextlib.suppress(BufferError):
                body.clear()

    def _check_size(self, size: int, limit: int | None) -> None:
        if limit is not None and size > limit:
            raise SketchdError("too_large", f"the body is over {limit} bytes, the limit on JSON or a form")
        if limit is None and size > self.max_bytes:
            self._refused["max_body_bytes"] += 1
            message = f"the body is over {self.max_bytes} bytes, the limit `max_body_bytes`"
            raise SketchdError("too_large", message)

    def _check_room(self, held: int, more: int) -> None:
        budget = self._budget
        is_filled = budget.body_bytes + more > self.max_bytes + budget.limit // 32
        if held + more > SMALL_BODY_BYTES and (is_filled or budget.is_above(_BUSY_ABOVE)):
            self._refused["max_memory"] += 1
            cause = "other bodies fill their share of" if is_filled else "the daemon is far past"
            raise SketchdError("busy", f"{cause} `max_memory`; try again")


async def _decoded(request: web.Request) -> AsyncIterator[bytes]:
    encoding = request.headers.get("Content-Encoding", "identity").lower()
    if encoding not in ("identity", "gzip", "x-gzip", "deflate"):
        raise SketchdError(
            "bad_body", f"the Content-Encoding {encoding!a} is not supported; use gzip or none"
        )
    piece = await next_piece(request)
    if len(piece) == 1:
        piece += await next_piece(request)
    if piece and (encoding != "identity" or piece.startswith(GZIP_MAGIC)):
        async for inflated in _inflate(piece, request):
            yield inflated
        return
    while piece:
        yield piece
        piece = await next_piece(request)


async def next_piece(request: web.Request) -> bytes:
    try:
        async with asyncio.timeout(SILENCE_SECONDS):
            return await request.content.read(SLICE_BYTES)
    except (ConnectionError, TimeoutError, web.RequestPayloadError):
        raise SketchdError("bad_body", "the body was cut off, so none of it was applied") from None


async def _inflate(piece: bytes, request: web.Request) -> AsyncIterator[bytes]:
    """With a turn for everything else after each step."""
    inflater = Inflater(4 * SLICE_BYTES)
    while piece:
        try:
            for step in inflater.feed(piece):
                yield step
                await asyncio.sleep(0)
        except zlib.error as error:
            raise SketchdError("bad_body", f"the body is not valid gzip ({error})") from None
        piece = await next_piece(request)
    if not inflater.is_complete:
        raise SketchdError("bad_body", "the gzip body is cut off, so none of it was applied")
