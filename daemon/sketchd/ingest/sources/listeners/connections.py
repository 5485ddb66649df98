"""TCP and Unix stream sockets.

A connection holds no buffer of its own, only its unfinished line. What has not been read yet stays
in the kernel, which slows the sender down, so nothing is dropped. Connections that have data take
turns, and all of them together keep the event loop for only a short while at a time.
"""

import asyncio
import contextlib
import logging
import mmap
import socket
import time
from collections import OrderedDict
from dataclasses import dataclass

from sketchd.formats.text.decoder import TextDecoder
from sketchd.ingest.pipeline import Pipeline
from sketchd.ingest.sources.listeners.allowlist import Allowlist
from sketchd.ingest.sources.listeners.framing import Lines, WebRequestError
from sketchd.ingest.sources.listeners.senders import with_process, with_sender
from sketchd.ingest.sources.listeners.slices import SliceSize
from sketchd.model.batch import Rejects

_ACCEPTS_IN_A_TURN = 128
_ACCEPT_PAUSE_SECONDS = 1.0

log = logging.getLogger(__name__)


@dataclass(eq=False, slots=True)
class _Connection:
    socket: socket.socket
    framing: Lines
    decoder: TextDecoder
    source: str
    slice: SliceSize


class Connections:
    """The open connections of one source. `wake` is set while some have data."""

    def __init__(self, allowlist: Allowlist, wake: asyncio.Event, slice_bytes: int) -> None:
        self._allowlist, self._wake = allowlist, wake
        self._buffer = memoryview(mmap.mmap(-1, slice_bytes, access=mmap.ACCESS_COPY))
        self._open: set[_Connection] = set()
        self._readable: OrderedDict[_Connection, None] = OrderedDict()

    def turns_away(self, accepted: socket.socket, peer: object, source: str) -> bool:
        """Few senders read, so the log has the cause too."""
        objection = self._allowlist.objection(peer)
        if objection:
            log.warning("refused a connection (%s): %s", source, objection)
            with accepted, contextlib.suppress(OSError):
                accepted.send(f"sketchd: {objection}\n".encode(), socket.MSG_DONTWAIT)
        return objection is not None

    def add(self, accepted: socket.socket, framing: Lines, decoder: TextDecoder, source: str) -> None:
        accepted.setblocking(False)
        connection = _Connection(accepted, framing, decoder, source, SliceSize(len(self._buffer)))
        self._open.add(connection)
        self._allowlist.open_connections += 1
        asyncio.get_running_loop().add_reader(accepted.fileno(), self._queue, connection)

    async def read_until(self, deadline: float, sink: Pipeline) -> None:
        """Those left over keep their place. They are still readable, so they ask for the next turn."""
        while self._readable:
            connection, _ = self._readable.popitem(last=False)
            if await self._read(connection, sink):
                self._readable[connection] = None
            if time.monotonic() >= deadline:
                break

    async def close(self, deadline: float, sink: Pipeline) -> None:
        """Take in what has arrived, until `deadline` on the monotonic clock, and close them all."""
        self._readable = OrderedDict.fromkeys(self._open)
        await self.read_until(deadline, sink)
        for connection in list(self._open):
            await self._end(connection, sink, cleanly=False)

    def _queue(self, connection: _Connection) -> None:
        self._readable[connection] = None
        self._wake.set()

    async def _read(self, connection: _Connection, sink: Pipeline) -> bool:
        """Take in one slice. Returns whether there may be more."""
        try:
            size = connection.socket.recv_into(self._buffer, connection.slice.bytes)
        except BlockingIOError:
            return False
        except OSError:
            await self._end(connection, sink, cleanly=False)
            return False
        if size == 0:
            await self._end(connection, sink, cleanly=connection.framing.may_end)
            return False
        try:
            lines = connection.framing.unwrap(self._buffer[:size])
        except WebRequestError as error:
            self._forget(connection)
            rejects = Rejects()
            rejects.add(error.reject)
            sink.rejected(rejects, connection.source)
            return False
        start = time.process_time()
        await sink.submit(connection.decoder.feed(lines), connection.source)
        connection.slice.took(size, time.process_time() - start)
        return True

    async def _end(self, connection: _Connection, sink: Pipeline, *, cleanly: bool) -> None:
        # Closing comes last, so a sender that waits for it knows that everything has been counted.
        try:
            if cleanly:
                await sink.submit(connection.decoder.finish(), connection.source)
            else:
                sink.rejected(connection.decoder.abandon(), connection.source)
        finally:
            self._forget(connection)

    def _forget(self, connection: _Connection) -> None:
        asyncio.get_running_loop().remove_reader(connection.socket.fileno())
        connection.socket.close()
        self._open.remove(connection)
        self._allowlist.open_connections -= 1
        self._readable.pop(connection, None)


class StreamListener:
    """Accepts connections, and gives each its own fork of the decoder."""

    def __init__(
        self,
        bound: socket.socket,
        connections: Connections,
        source: str,
        decoder: TextDecoder,
        framing: type[Lines],
    ) -> None:
        self._socket = bound
        self._connections = connections
        self._source = source
        self._decoder = decoder
        self._framing = framing
        self._pause: asyncio.TimerHandle | None = None

    def accept(self) -> bool:
        """Take one turn. Returns whether more connections may be waiting."""
        for _ in range(_ACCEPTS_IN_A_TURN):
            try:
                accepted, peer = self._socket.accept()
            except BlockingIOError:
                return False
            except ConnectionError:
                continue
            except OSError as error:
                # Out of descriptors, most likely. The socket stays readable, so the loop would spin.
                log.warning("cannot accept a %s connection: %s", self._source, error.strerror)
                self.stop_listening()
                self._pause = asyncio.get_running_loop().call_later(_ACCEPT_PAUSE_SECONDS, self.listen)
                return False
            if isinstance(peer, tuple):
                accepted.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # Finds peers that vanished.
                source = with_sender(self._source, peer)
            else:
                source = with_process(self._source, accepted)
            if not self._connections.turns_away(accepted, peer, source):
                self._connections.add(accepted, self._framing(), self._decoder.fork(), source)
        return True

    def listen(self) -> None:
        asyncio.get_running_loop().add_reader(self._socket.fileno(), self.accept)

    def stop_listening(self) -> None:
        if self._pause:
            self._pause.cancel()
        asyncio.get_running_loop().remove_reader(self._socket.fileno())
