"""Cuts a capture into small captures, each complete with its headers.

The daemon then keeps nothing between two posts, so any of them can be retried, across a restart
too. The sender reads only lengths and times, which plain Python does fast enough. Blocks that hold
no packet, decryption secrets among them, stay behind.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from sketchd.formats.captures.framing import (
    ENHANCED_PACKET_BLOCK,
    MAX_BLOCK_BYTES,
    MAX_PACKET_BYTES,
    MIN_BLOCK_BYTES,
    PACKET_BLOCKS,
    PCAP_RECORD_BYTES,
    SIMPLE_PACKET_BLOCK,
    TIMED_BLOCK_HEADER_BYTES,
    Framing,
)
from sketchd.model.batch import MAX_SECONDS


class Piece(NamedTuple):
    body: bytes
    packets: int
    time: float | None
    """When it starts, if its packets tell."""


class CaptureSplitter:
    def __init__(self, span: float | None = None) -> None:
        """With `span`, a piece ends before a packet recorded that many seconds after its first."""
        self._span = span
        self._framing = Framing()
        self._pieces: list[Piece] = []
        self._preamble = b""
        self._runs: list[bytes] = []
        self._packets = 0
        self._time: float | None = None

    @property
    def damaged(self) -> bool:
        """Whether the rest of the input is beyond reading."""
        return self._framing.damage is not None

    def feed(self, chunk: bytes) -> list[Piece]:
        """The packets that this chunk completes."""
        self._framing.feed(chunk, self._walk)
        self._close_piece()
        pieces, self._pieces = self._pieces, []
        return pieces

    def finish(self) -> str | None:
        """A warning, if the capture was cut off or damaged."""
        return self._framing.finish()

    def _walk(self, data: bytes, start: int) -> int:
        ends = list((self._block_ends if self._framing.pcapng else self._record_ends)(data, start))
        if self._span is None:
            if self._time is None:
                self._time = self._time_of(data[start : ends[0]])
            self._add(data[start : ends[-1]], len(ends))
            return ends[-1]
        for end in ends:
            self._add_timed(data[start:end], self._span)
            start = end
        return start

    def _record_ends(self, data: bytes, at: int) -> Iterator[int]:
        read_length = struct.Struct(f"{self._framing.order}8xI").unpack_from
        size = len(data)
        while at + PCAP_RECORD_BYTES <= size:
            (captured,) = read_length(data, at)
            at += PCAP_RECORD_BYTES + captured
            if at > size or captured > MAX_PACKET_BYTES:
                return
            yield at

    def _block_ends(self, data: bytes, at: int) -> Iterator[int]:
        read_head = struct.Struct(f"{self._framing.order}II").unpack_from
        while at + MIN_BLOCK_BYTES <= len(data):
            kind, size = read_head(data, at)
            if kind not in PACKET_BLOCKS or size % 4 or not MIN_BLOCK_BYTES <= size <= MAX_BLOCK_BYTES:
                return
            if data[at + 4 : at + 8] != data[at + size - 4 : at + size]:
                return
            at += size
            yield at

    def _add_timed(self, packet: bytes, span: float) -> None:
        time = self._time_of(packet)
        if time is not None and self._time is not None and time >= self._time + span:
            self._close_piece()
        if self._time is None:
            self._time = time
        self._add(packet, 1)

    def _add(self, run: bytes, packets: int) -> None:
        preamble = self._framing.preamble
        if preamble != self._preamble:
            # Either more interfaces of the section that the piece is in, or a new section.
            self._runs.append(bytes(preamble.removeprefix(self._preamble)))
            self._preamble = bytes(preamble)
        self._runs.append(run)
        self._packets += packets

    def _time_of(self, packet: bytes) -> float | None:
        order = self._framing.order
        if self._framing.pcapng:
            (kind,) = struct.unpack_from(f"{order}I", packet)
            if kind == SIMPLE_PACKET_BLOCK or len(packet) < TIMED_BLOCK_HEADER_BYTES:
                return None
            layout = "8xIII" if kind == ENHANCED_PACKET_BLOCK else "8xH2xII"
            number, high, low = struct.unpack_from(order + layout, packet)
            seconds, ticks = 0, high << 32 | low
        else:
            number, (seconds, ticks) = 0, struct.unpack_from(f"{order}II", packet)
        interface = self._framing.interface(number)
        if interface is None:
            return None
        time = float(interface.offset_seconds + seconds + ticks / interface.ticks_per_second)
        return time if 0 <= time < MAX_SECONDS else None  # A paced replay would wait for ever.

    def _close_piece(self) -> None:
        if self._packets:
            self._pieces.append(Piece(b"".join(self._runs), self._packets, self._time))
        self._preamble, self._runs, self._packets, self._time = b"", [], 0, None
