"""Brings flow datagrams and posted captures through the daemon's mappings."""

import asyncio
import time
from collections.abc import Iterator, Sequence

from sketchd.formats.captures import decoder as captures
from sketchd.formats.captures.framing import is_capture
from sketchd.formats.datagrams import Datagrams
from sketchd.formats.flows import decoder as flows
from sketchd.formats.mappings import FlowMapping
from sketchd.ingest.pipeline import Pipeline
from sketchd.model.batch import MAX_NAME_BYTES, Decoded, Decoder
from sketchd.model.durations import DAY, to_seconds
from sketchd.model.messages import SketchdError

SAMPLED_WARNING = (
    "some flows were sampled: keys that the exporter did not sample are missing, "
    "and only packet and byte weights are scaled up"
)
# A whole stream holds its sampled flows for good, so the warning must stay as long.
_SAMPLED_WARNING_SECONDS = to_seconds(36_500 * DAY)


class PacketIntake:
    def __init__(self, pipeline: Pipeline, mappings: Sequence[FlowMapping]) -> None:
        self._pipeline = pipeline
        self._mappings = mappings
        self._flows = flows.FlowDecoder(pipeline.engine.seed, mappings)
        self.exporters = self._flows.exporters
        self._captures_compiled: asyncio.Task[None] | None = None

    def warm_up_flows(self) -> None:
        flows.warm_up(self._mappings)

    def decode_flows(self, datagrams: Datagrams) -> Iterator[Decoded]:
        """For the flows listener, which submits what this yields before it asks for more."""
        yield self._flows.feed(datagrams, now=time.monotonic())
        for stream in self._flows.sampled_streams:
            self._pipeline.caution(stream, SAMPLED_WARNING, lasting=_SAMPLED_WARNING_SECONDS)

    def expire(self) -> None:
        """Count the flow data that waited in vain for its template. Call about once a second."""
        self._pipeline.rejected(self._flows.expire(time.monotonic()), "flows")

    async def decoder_for(self, body: bytes | bytearray, exporter: str) -> Decoder:
        """A decoder for one posted capture."""
        if not is_capture(bytes(body[:4])):
            raise SketchdError("bad_body", "the body is not a pcap or pcapng capture")
        if len(exporter.encode()) > MAX_NAME_BYTES:
            raise SketchdError("bad_argument", f"the exporter's name is longer than {MAX_NAME_BYTES} bytes")
        # Most daemons never see a capture, so the first one pays for compiling, beside the event loop.
        if self._captures_compiled is None:
            self._captures_compiled = asyncio.create_task(asyncio.to_thread(captures.warm_up, self._mappings))
        await asyncio.shield(self._captures_compiled)
        return captures.CaptureDecoder(self._pipeline.engine.seed, self._mappings, exporter)
