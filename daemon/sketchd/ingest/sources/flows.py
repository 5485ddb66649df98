"""NetFlow, IPFIX and sFlow, over UDP and through the daemon's mappings."""

import asyncio
import logging
import socket
import time
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec

from sketchd.formats.datagrams import Datagrams
from sketchd.formats.flows import decoder as flows
from sketchd.formats.flows.exporters import Exporters
from sketchd.ingest.pipeline import Origin, Pipeline
from sketchd.ingest.sources.listeners import bulk
from sketchd.ingest.sources.listeners.datagrams import SenderListener
from sketchd.ingest.sources.listeners.listening import ListeningSource
from sketchd.ingest.sources.listeners.sockets import bind_network
from sketchd.ingest.sources.source import Setup
from sketchd.storage.checkpoints import Checkpoint

_CLOCK_STANDS = (
    "flows arrive, but nothing has moved the event clock, so windows and alerts stand still; "
    'set flow_time = "export", which sFlow lacks, or use the wall clock'
)

logger = logging.getLogger(__name__)


class FlowSource(ListeningSource):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.decoder = flows.FlowDecoder(setup.database.seed, setup.mappings, setup.flows)
        self._has_logged_clock = False

    def checkpoints(self) -> Mapping[str, Checkpoint]:
        return {"templates": _Templates(self.decoder.exporters)}

    def warm_up(self) -> None:
        if self.setup.listen.addresses("flows"):
            flows.warm_up(self.setup.mappings)
            bulk.warm_up()

    def bind(self) -> Iterator[tuple[str, str]]:
        for address in self.setup.listen.addresses("flows"):
            bound = bind_network(address, socket.SOCK_DGRAM)
            yield "flows", self.add(SenderListener(bound, self.setup.allowlist, "flows", self._take))

    async def run(self, sink: Pipeline) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(super().run(sink))
            while True:
                # Flow data that waited in vain for its template.
                sink.rejected(self.decoder.expire(time.monotonic()), "flows")
                await asyncio.sleep(1)

    async def _take(self, datagrams: Datagrams, origin: Origin, sink: Pipeline) -> None:
        database = self.setup.database
        decoded = self.decoder.feed(datagrams, now=time.monotonic(), latest=database.latest_time)
        receipt = await sink.submit(decoded, origin)
        self.setup.remarks.note(decoded.batch.remarks)
        if receipt.accepted and database.clock == "event" and not database.now:
            sink.warn(None, _CLOCK_STANDS)  # It lapses when the clock moves.
            if not self._has_logged_clock:
                self._has_logged_clock = True
                logger.warning(_CLOCK_STANDS)


class _Templates:
    """All of them under one key, since they rarely change."""

    def __init__(self, exporters: Exporters) -> None:
        self._exporters = exporters
        self._revision = 0

    def changes(self) -> Iterator[tuple[str, dict[str, Any]]]:
        if self._revision != self._exporters.revision:
            self._revision = self._exporters.revision
            yield "all", self._exporters.export()

    def restore(self, values: Mapping[str, bytes]) -> None:
        if "all" in values:
            self._exporters.restore(msgspec.json.decode(values["all"]))
