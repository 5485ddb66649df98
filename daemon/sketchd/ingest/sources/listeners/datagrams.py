"""Datagram sockets, drained in bulk so that many datagrams share the overhead of one batch."""

import bisect
import socket
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable

import numpy as np

from sketchd.formats.datagrams import Datagrams
from sketchd.formats.text.decoder import TextDecoder
from sketchd.formats.text.scan import LF
from sketchd.ingest.pipeline import Origin, Pipeline
from sketchd.ingest.sources.listeners.allowlist import Allowlist
from sketchd.ingest.sources.listeners.bulk import SPARE_BYTES, BulkReader
from sketchd.ingest.sources.listeners.senders import plain_host, with_sender
from sketchd.ingest.sources.listeners.slices import SliceSize, Turns
from sketchd.ingest.sources.listeners.sockets import kernel_drops

TURN_DATAGRAMS = 2048

_FLOW_TURNS = Turns(
    datagram_bytes=512 << 10
)  # A burst of flows has more overhead to share than one of lines.


class DatagramListener(ABC):
    def __init__(self, bound: socket.socket, allowlist: Allowlist, source: str, turns: Turns) -> None:
        self.socket = bound
        self._allowlist, self._source, self._turns = allowlist, source, turns
        self._buffer = np.empty(turns.datagram_bytes + turns.largest_datagram + 1, np.uint8)
        self._slice = SliceSize(turns.datagram_bytes)
        self._bulk = BulkReader(bound) if BulkReader.suits(bound) and not allowlist.checks_senders else None
        self._drops = 0

    async def read(self, sink: Pipeline) -> bool:
        """Take one turn. Returns whether there was anything to read."""
        start = time.process_time()
        size = await self._take_in(self._slice.bytes, sink)
        self._slice.took(size, time.process_time() - start)
        # A drop needs a full buffer, so a turn always follows it.
        before, self._drops = self._drops, kernel_drops(self.socket)
        sink.dropped("kernel", (self._drops - before) % (1 << 32))
        return size > 0

    @abstractmethod
    async def _take_in(self, enough: int, sink: Pipeline) -> int:
        """Read and submit datagrams until there are `enough` bytes, or no more. Returns how many bytes."""


class TextListener(DatagramListener):
    """Datagrams of lines. They are decoded as one text, and only a reject is traced back to its own."""

    def __init__(
        self, bound: socket.socket, allowlist: Allowlist, source: str, decoder: TextDecoder, turns: Turns
    ) -> None:
        super().__init__(bound, allowlist, source, turns)
        self._decoder = decoder.fork()

    async def _take_in(self, enough: int, sink: Pipeline) -> int:
        if self._bulk:
            return await self._take_in_bulk(self._bulk, enough, sink)
        return await self._take_in_singly(enough, sink)

    async def _take_in_bulk(self, reader: BulkReader, enough: int, sink: Pipeline) -> int:
        buffer, taken = self._buffer.data, 0
        ends: list[int] = []
        end = first = 0

        def sender(number: int) -> object:
            return reader.sender(first + number)

        for datagram in reader.datagrams(enough, TURN_DATAGRAMS):
            if end >= self._turns.datagram_bytes:  # They turned out larger than the reader expected.
                taken += await self._submit(ends, sender, sink)
                first, ends, end = first + len(ends), [], 0
            start, end = end, end + len(datagram) + 1
            buffer[start : end - 1], buffer[end - 1] = datagram, LF
            ends.append(end)
        return taken + await self._submit(ends, sender, sink)

    async def _take_in_singly(self, enough: int, sink: Pipeline) -> int:
        buffer, receive = self._buffer.data, self.socket.recvfrom_into
        checks_senders = self._allowlist.checks_senders
        ends: list[int] = []
        senders = []
        end = 0
        for _ in range(TURN_DATAGRAMS):
            try:
                size, sender = receive(buffer[end:], self._turns.largest_datagram)
            except BlockingIOError:
                break
            if checks_senders and not self._allowlist.admits(sender):
                continue
            if size == self._turns.largest_datagram:
                sink.dropped("datagram_too_large", 1)
                continue
            buffer[end + size] = LF
            end += size + 1
            ends.append(end)
            senders.append(sender)
            if end >= enough:
                break
        return await self._submit(ends, senders.__getitem__, sink)

    async def _submit(self, ends: list[int], sender: Callable[[int], object], sink: Pipeline) -> int:
        if not ends:
            return 0
        text, newlines = self._buffer[: ends[-1]], None

        def origin(line: int) -> tuple[str, int]:
            nonlocal newlines
            newlines = np.flatnonzero(text == LF) if newlines is None else newlines
            number = bisect.bisect(ends, newlines[line - 1])
            earlier_lines = int(newlines.searchsorted(ends[number - 1])) if number else 0
            return with_sender(self._source, sender(number)), line - earlier_lines

        await sink.submit(self._decoder.decode_whole(text), origin)
        return ends[-1]


class SenderListener(DatagramListener):
    """Datagrams whose meaning depends on who sent them. `take` decodes and submits them."""

    def __init__(
        self,
        bound: socket.socket,
        allowlist: Allowlist,
        source: str,
        take: Callable[[Datagrams, Origin, Pipeline], Awaitable[None]],
    ) -> None:
        super().__init__(bound, allowlist, source, _FLOW_TURNS)
        self._take = take
        self._buffer = np.empty(self._turns.datagram_bytes + SPARE_BYTES, np.uint8)

    async def _take_in(self, enough: int, sink: Pipeline) -> int:
        bulk = self._bulk
        datagrams = bulk.packed(self._buffer, enough, TURN_DATAGRAMS) if bulk else self._read_singly(enough)
        senders = datagrams.senders

        def origin(datagram: int) -> tuple[str, int]:
            """They count from 1. Data that had to wait is of none of them, and has 0."""
            return (with_sender(self._source, senders[datagram - 1]), 1) if datagram else (self._source, 0)

        if senders:
            await self._take(datagrams, origin, sink)
        return len(datagrams.data)

    def _read_singly(self, enough: int) -> Datagrams:
        buffer, receive = self._buffer.data, self.socket.recvfrom_into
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
        if self.socket.family == socket.AF_INET6:
            senders = [(plain_host(host), port) for host, port, *_ in senders]
        return Datagrams(self._buffer[:end], ends, senders)
