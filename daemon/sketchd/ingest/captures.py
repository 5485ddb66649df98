"""Brings posted captures through the daemon's mappings."""

import asyncio
from collections.abc import Sequence

from sketchd.db.database import Database
from sketchd.formats.captures import decoder as captures
from sketchd.formats.captures.framing import is_capture
from sketchd.formats.mappings import FlowMapping, FlowSettings
from sketchd.model.batch import MAX_NAME_BYTES, Decoder
from sketchd.model.messages import SketchdError


class CaptureDecoders:
    def __init__(self, database: Database, mappings: Sequence[FlowMapping], settings: FlowSettings) -> None:
        self._database, self._mappings, self._settings = database, mappings, settings
        self._compiled: asyncio.Task[None] | None = None

    async def decoder_for(self, body: bytes | bytearray, exporter: str) -> Decoder:
        """A decoder for one posted capture."""
        if not is_capture(bytes(body[:4])):
            raise SketchdError("bad_body", "the body is not a pcap or pcapng capture")
        if len(exporter.encode()) > MAX_NAME_BYTES:
            raise SketchdError("bad_argument", f"the exporter's name is longer than {MAX_NAME_BYTES} bytes")
        # Most daemons never see a capture, so the first one pays for compiling, beside the event loop.
        if self._compiled is None:
            self._compiled = asyncio.create_task(asyncio.to_thread(captures.warm_up, self._mappings))
        await asyncio.shield(self._compiled)
        seed, latest = self._database.seed, self._database.latest_time
        return captures.CaptureDecoder(seed, self._mappings, self._settings, exporter, latest)
