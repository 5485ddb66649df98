"""The headers of pcap and pcapng files, and where their packets start and end.

    pcap     file header (24 bytes), then for each packet:
             seconds, fraction, captured length, original length (4 bytes each), data
    pcapng   blocks: type, length, body, length again. A section header sets the byte order, and
             each interface block after it gives a link type and a unit of time.

Packets are many, so the caller walks them in its own tight loop. `Framing` deals with whatever
such a walk stops at.
"""

import struct
from array import array
from collections.abc import Callable, Iterator
from typing import NamedTuple

from sketchd.model.durations import SECOND

PCAP_RECORD_BYTES = 16
MAX_PACKET_BYTES = 1 << 20  # tcpdump stops at 256 KiB. A larger length is damage.
MAX_BLOCK_BYTES = 1 << 24
MIN_BLOCK_BYTES = 12

OBSOLETE_PACKET_BLOCK = 2
SIMPLE_PACKET_BLOCK = 3
ENHANCED_PACKET_BLOCK = 6
PACKET_BLOCKS = (ENHANCED_PACKET_BLOCK, SIMPLE_PACKET_BLOCK, OBSOLETE_PACKET_BLOCK)
TIMED_BLOCK_HEADER_BYTES = 28

_INTERFACE_BLOCK = 1
_SECTION_MAGIC = b"\x0a\x0d\x0d\x0a"
_SECTION_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_PCAP_HEADER_BYTES = 24
_PCAP_MAGICS = {
    struct.pack(f"{order}I", magic): (order, ticks_per_second)
    for order in "<>"
    for magic, ticks_per_second in ((0xA1B2C3D4, SECOND), (0xA1B23C4D, 1000 * SECOND))
}
_TIME_UNIT_OPTION = 9
_TIME_OFFSET_OPTION = 14
_MAX_PREAMBLE_BYTES = 1 << 18


class Interface(NamedTuple):
    link_type: int
    snap_length: int
    ticks_per_second: int
    offset_seconds: int = 0


class _DamageError(Exception):
    """Nothing marks the start of a packet, so to read on would be to invent some."""


def is_capture(head: bytes) -> bool:
    """Whether a file that starts with these bytes is pcap or pcapng."""
    return head[:4] in _PCAP_MAGICS or head[:4] == _SECTION_MAGIC


class Framing:
    """Follows one capture through its chunks, holding at most one incomplete block."""

    def __init__(self) -> None:
        self.pcapng = False
        self.order = "<"
        self.interfaces = array("q")
        """The fields of each `Interface` in turn, flat so that a kernel can read them."""
        self.preamble = bytearray()
        """The headers in force. Followed by any of the next packets, they are a capture of their own."""
        self.damage: str | None = None
        """Why the rest of the input cannot be read."""
        self._pending = b""
        self._offset = 0

    def interface(self, number: int) -> Interface | None:
        width = len(Interface._fields)
        fields = self.interfaces[number * width : (number + 1) * width]
        return Interface(*fields) if fields else None

    def feed(
        self,
        chunk: bytes | bytearray | memoryview,
        walk: Callable[[bytes, int], int],
    ) -> None:
        """Call `walk(data, at)` for each run of packets. It takes the whole ones and returns their end."""
        if self.damage:
            return
        data, at = self._pending + chunk, 0
        try:
            while size := self._next_size(data, at):
                if self._is_packet(data, at):
                    at = walk(data, at)
                else:
                    self._read_header(data[at : at + size])
                    at += size
        except _DamageError as error:
            self.damage = str(error)
            if self.preamble:
                self.damage = f"the capture is damaged at byte {self._offset + at}: {error}"
        self._pending = b"" if self.damage else data[at:]
        self._offset += at

    def finish(self) -> str | None:
        """What kept the input from ending where a capture may end, if anything."""
        if self._pending:
            inside = "a packet" if self.preamble else "its header"
            return f"the capture is cut off inside {inside}, after {self._offset + len(self._pending)} bytes"
        return self.damage

    def _next_size(self, data: bytes, at: int) -> int:
        """The size of the header, packet or block at `at`, or 0 until all of it has come."""
        left = len(data) - at
        if not self.preamble and left >= 4:
            if not is_capture(data[at : at + 4]):
                raise _DamageError("this is not a pcap or pcapng capture")
            self.pcapng = data.startswith(_SECTION_MAGIC, at)
        if self.pcapng:
            return self._block_size(data, at) if left >= MIN_BLOCK_BYTES else 0
        if left < PCAP_RECORD_BYTES:
            return 0
        size = _PCAP_HEADER_BYTES
        if self.preamble:
            captured = self._number(data, at + 8)
            if captured > MAX_PACKET_BYTES:
                raise _DamageError(f"a packet claims {captured} bytes")
            size = PCAP_RECORD_BYTES + captured
        return size if size <= left else 0

    def _block_size(self, data: bytes, at: int) -> int:
        if data.startswith(_SECTION_MAGIC, at):
            if data[at + 8 : at + 12] not in _SECTION_ORDERS:
                raise _DamageError("a pcapng section has no byte-order mark")
            self.order = _SECTION_ORDERS[data[at + 8 : at + 12]]
        size = self._number(data, at + 4)
        if size % 4 or not MIN_BLOCK_BYTES <= size <= MAX_BLOCK_BYTES:
            raise _DamageError(f"a block claims {size} bytes")
        if at + size > len(data):
            return 0
        if self._number(data, at + size - 4) != size:
            raise _DamageError("a block's two lengths differ")
        return size

    def _is_packet(self, data: bytes, at: int) -> bool:
        return self._number(data, at) in PACKET_BLOCKS if self.pcapng else bool(self.preamble)

    def _read_header(self, header: bytes) -> None:
        if not self.pcapng:
            self.order, ticks_per_second = _PCAP_MAGICS[header[:4]]
            link_type = self._number(header, 20) & 0xFFFF
            self.interfaces.extend(Interface(link_type, self._number(header, 16), ticks_per_second))
        elif header.startswith(_SECTION_MAGIC):
            self.interfaces, self.preamble = array("q"), bytearray()
        elif self._number(header, 0) == _INTERFACE_BLOCK:
            self.interfaces.extend(self._read_interface(header))
        else:
            return
        self.preamble += header
        if len(self.preamble) > _MAX_PREAMBLE_BYTES:
            raise _DamageError(f"a section's headers take more than {_MAX_PREAMBLE_BYTES} bytes")

    def _read_interface(self, block: bytes) -> Interface:
        if len(block) < 20:
            raise _DamageError("an interface block is too short")
        link_type, snap_length = struct.unpack_from(f"{self.order}H2xI", block, 8)
        ticks_per_second, offset_seconds = SECOND, 0
        for code, value in self._options(block[16:-4]):
            if code == _TIME_UNIT_OPTION and len(value) == 1:
                ticks_per_second = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == _TIME_OFFSET_OPTION and len(value) == 8:
                (offset_seconds,) = struct.unpack(f"{self.order}q", value)
        if max(ticks_per_second, abs(offset_seconds)) >= 1 << 62:
            raise _DamageError("an interface has an impossible unit or offset of time")
        return Interface(link_type, snap_length, ticks_per_second, offset_seconds)

    def _options(self, options: bytes) -> Iterator[tuple[int, bytes]]:
        at = 0
        while at + 4 <= len(options):
            code, length = struct.unpack_from(f"{self.order}HH", options, at)
            if code == 0:
                return
            yield code, options[at + 4 : at + 4 + length]
            at += 4 + length + -length % 4

    def _number(self, data: bytes, at: int) -> int:
        return int.from_bytes(data[at : at + 4], "big" if self.order == ">" else "little")
