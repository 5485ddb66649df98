"""A source whose updates arrive on sockets, without a reply."""

import asyncio
import contextlib
import logging
import socket
import time
from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path

from sketchd.formats.text.decoder import TextDecoder
from sketchd.ingest.pipeline import Pipeline
from sketchd.ingest.sources.listeners.connections import Connections, StreamListener
from sketchd.ingest.sources.listeners.datagrams import DatagramListener, TextListener
from sketchd.ingest.sources.listeners.framing import Lines
from sketchd.ingest.sources.listeners.slices import Turns
from sketchd.ingest.sources.listeners.sockets import bind_unix, bound_address
from sketchd.ingest.sources.source import Addresses, Setup, Source

_DRAIN_SECONDS = 1.0  # For datagrams, and as long again for connections.

logger = logging.getLogger(__name__)


class ListeningSource(Source):
    def __init__(self, setup: Setup, turns: Turns | None = None) -> None:
        self.setup, self._turns = setup, turns or Turns()
        self._wake = asyncio.Event()
        self._connections = Connections(setup.allowlist, self._wake, self._turns.stream_bytes)
        self._streams: list[StreamListener] = []
        self._datagrams: list[DatagramListener] = []
        self._readable: dict[DatagramListener, None] = {}
        self._closing = contextlib.ExitStack()
        self._stopping = False

    @abstractmethod
    def bind(self) -> Iterator[tuple[str, str]]:
        """Opens its sockets with `serve` or `add`. Yields each one's flag and address."""

    def bind_file(self, path: str, kind: socket.SocketKind) -> socket.socket:
        bound = bind_unix(path, kind, self.setup.listen.mode())
        self._closing.callback(Path(path).absolute().unlink, missing_ok=True)
        return bound

    def serve(
        self, bound: socket.socket, name: str, decoder: TextDecoder, framing: type[Lines] = Lines
    ) -> str:
        """Returns the address, with port 0 resolved."""
        if bound.type == socket.SOCK_DGRAM:
            return self.add(TextListener(bound, self.setup.allowlist, name, decoder, self._turns))
        self._streams.append(
            StreamListener(self._closing.enter_context(bound), self._connections, name, decoder, framing)
        )
        return bound_address(bound)

    def add(self, listener: DatagramListener) -> str:
        self._datagrams.append(listener)
        return bound_address(self._closing.enter_context(listener.socket))

    @contextlib.contextmanager
    def opened(self) -> Iterator[Addresses]:
        with self._closing:
            addresses: Addresses = {}
            for flag, address in self.bind():
                addresses.setdefault(flag, []).append(address)
            yield addresses

    async def run(self, sink: Pipeline) -> None:
        """When it is cancelled, it first takes in what has already arrived."""
        serving = asyncio.create_task(self._serve(sink))
        try:
            await asyncio.shield(serving)
        finally:
            self._stopping = True
            self._wake.set()
            await serving

    async def _serve(self, sink: Pipeline) -> None:
        loop = asyncio.get_running_loop()
        for stream in self._streams:
            stream.listen()
        for listener in self._datagrams:
            loop.add_reader(listener.socket.fileno(), self._note, listener)
        while await self._wake.wait() and not self._stopping:
            await sink.give_way()
            self._wake.clear()
            readable, self._readable = self._readable, {}
            try:
                # Datagrams go first at every turn, since they cannot wait.
                for listener in readable:
                    await listener.read(sink)
                await self._connections.read_until(time.monotonic() + self._turns.seconds, sink)
            except Exception:
                logger.exception("some input could not be taken in")

        deadline = time.monotonic() + _DRAIN_SECONDS
        for listener in self._datagrams:
            loop.remove_reader(listener.socket.fileno())
            while await listener.read(sink) and time.monotonic() < deadline:
                pass
        for stream in self._streams:
            while stream.accept() and time.monotonic() < deadline:
                pass
            stream.stop_listening()
        await self._connections.close(deadline + _DRAIN_SECONDS, sink)

    def _note(self, listener: DatagramListener) -> None:
        self._readable[listener] = None
        self._wake.set()
