"""Datagram sockets, drained in bulk so that many datagrams share the overhead of one batch."""

import asyncio
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

import numpy as np

from sketchd.formats.datagrams import Datagrams
from sketchd.formats.text.decoder import TextDecoder
from sketchd.formats.text.scan import LF
from sketchd.ingest.pipeline import Pipeline
from sketchd.ingest.sources.listeners.allowlist import Allowlist
from sketchd.ingest.sources.listeners.bulk import BulkReader
from sketchd.ingest.sources.listeners.slices import SliceSize
from sketchd.ingest.sources.listeners.sockets import kernel_drops
from sketchd.model.batch import Decoded

TURN_BYTES = 256 << 10
TURN_DATAGRAMS = 2048
# UDP stops at 64 KiB, but a Unix datagram can be as large as its sender's buffer.
MAX_DATAGRAM_BYTES = 256 << 10

DatagramDecoder = Callable[[Datagrams], Iterable[Decoded]]


class DatagramListener(ABC):
    def __init__(self, bound: socket.socket, pipeline: Pipeline, allowlist: Allowlist, source: str) -> None:
        self._allowlist = allowlist
        self._socket = bound
        self._pipeline = pipeline
        self._source = source
        self._buffer = np.empty(TURN_BYTES + MAX_DATAGRAM_BYTES + 1, np.uint8)
        self._slice = SliceSize(TURN_BYTES)
        self._drops = 0
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(bound.fileno(), self.read)

    def read(self) -> bool:
        """Take one turn. Returns whether there was anything to read."""
        start = time.process_time()
        size = self._take_in(self._slice.bytes)
        self._slice.took(size, time.process_time() - start)
        # A drop needs a full buffer, so a turn always follows it.
        before, self._drops = self._drops, kernel_drops(self._socket)
        self._pipeline.dropped("kernel", (self._drops - before) % (1 << 32))
        return size > 0

    def close(self) -> None:
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    @abstractmethod
    def _take_in(self, enough: int) -> int:
        """Read and submit datagrams until there are `enough` bytes, or no more. Returns how many bytes."""


class TextListener(DatagramListener):
    """Datagrams of lines. Senders are asked for only to be checked, since each costs a Python object."""

    def __init__(
        self,
        bound: socket.socket,
        pipeline: Pipeline,
        allowlist: Allowlist,
        source: str,
        decoder: TextDecoder,
    ) -> None:
        super().__init__(bound, pipeline, allowlist, source)
        self._decoder = decoder.fork()
        self._bulk = BulkReader(bound) if BulkReader.suits(bound) and not allowlist.checks_senders else None

    def _take_in(self, enough: int) -> int:
        return self._take_in_bulk(self._bulk, enough) if self._bulk else self._take_in_singly(enough)

    def _take_in_bulk(self, reader: BulkReader, enough: int) -> int:
        buffer, taken = self._buffer.data, 0
        ends: list[int] = []
        end = 0
        for datagram in reader.datagrams(enough, TURN_DATAGRAMS):
            if end >= TURN_BYTES:  # They turned out larger than the reader expected.
                taken, ends, end = taken + self._submit(ends), [], 0
            start, end = end, end + len(datagram) + 1
            buffer[start : end - 1], buffer[end - 1] = datagram, LF
            ends.append(end)
        return taken + self._submit(ends)

    def _take_in_singly(self, enough: int) -> int:
        buffer, receive = self._buffer.data, self._socket.recv_into
        checks_senders = self._allowlist.checks_senders
        ends: list[int] = []
        end = 0
        for _ in range(TURN_DATAGRAMS):
            try:
                if checks_senders:
                    size, sender = self._socket.recvfrom_into(buffer[end:], MAX_DATAGRAM_BYTES)
                    if not self._allowlist.admits(sender):
                        continue
                else:
                    size = receive(buffer[end:], MAX_DATAGRAM_BYTES)
            except BlockingIOError:
                break
            if size == MAX_DATAGRAM_BYTES:
                self._pipeline.dropped("datagram_too_large", 1)
                continue
            buffer[end + size] = LF
            end += size + 1
            ends.append(end)
            if end >= enough:
                break
        return self._submit(ends)

    def _submit(self, ends: list[int]) -> int:
        if not ends:
            return 0
        self._pipeline.submit(self._decoder.decode_inputs(self._buffer[: ends[-1]], ends), self._source)
        return ends[-1]


class FlowListener(DatagramListener):
    """Datagrams whose meaning depends on who sent them."""

    def __init__(
        self,
        bound: socket.socket,
        pipeline: Pipeline,
        allowlist: Allowlist,
        source: str,
        decode: DatagramDecoder,
    ) -> None:
        super().__init__(bound, pipeline, allowlist, source)
        self._decode = decode

    def _take_in(self, enough: int) -> int:
        buffer, receive = self._buffer.data, self._socket.recvfrom_into
        ends: list[int] = []
        senders = []
        end = 0
        for _ in range(TURN_DATAGRAMS):
            try:
                size, sender = receive(buffer[end:])
            except BlockingIOError:
                break
            if not self._allowlist.admits(sender):
                continue
            end += size
            ends.append(end)
            senders.append(sender)
            if end >= enough:
                break
        if self._socket.family == socket.AF_INET6:
            senders = [
                (host.removeprefix("::ffff:") if "." in host else host, port) for host, port, *_ in senders
            ]
        if ends:
            for decoded in self._decode(Datagrams(self._buffer[:end], ends, senders)):
                self._pipeline.submit(decoded, self._source)
        return end
