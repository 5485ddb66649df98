"""A pcap or pcapng capture in, updates out. Each keeps its packet's recorded time."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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
    Interface,
)
from sketchd.formats.flows.faults import BAD_BLOCK, count_fault, new_tally
from sketchd.formats.flows.frames import START, new_frames, put_frame, read_frames
from sketchd.formats.flows.mapper import Mapper
from sketchd.formats.flows.table import (
    ABSENT,
    EXPORTER,
    IMPOSSIBLE_TIME,
    LINE,
    RATE,
    TIME,
    UNSAMPLED,
    Numbers,
    byte_at,
    clear_row,
    join_tables,
    new_table,
    read32,
)
from sketchd.formats.mappings import TUNNEL_HINT, FlowMapping, FlowSettings
from sketchd.model.batch import LATEST_TIME, MAX_SECONDS, NO_TIME, Bytes, Decoded, Rejects
from sketchd.model.durations import SECOND
from sketchd.model.messages import Reject
from sketchd.native.jit import borrowing_kernel, inline_kernel

_LINK_TYPE, _SNAP_LENGTH, _TICKS_PER_SECOND, _OFFSET_SECONDS = range(len(Interface._fields))
_PACKETS_A_CALL = 4096


class _Section(NamedTuple):
    big_endian: bool
    interfaces: Numbers


class _Places(NamedTuple):
    frames: Numbers
    times: Numbers


class CaptureDecoder:
    def __init__(
        self,
        seed: int,
        mappings: Sequence[FlowMapping],
        settings: FlowSettings,
        exporter: str,
        latest: int = LATEST_TIME,
    ) -> None:
        """A packet's time after `latest` is not believed."""
        self._mapper = Mapper(seed, mappings)
        self._settings, self._exporter, self._latest = settings, exporter, latest
        self._framing = Framing()
        self._packets = self._tunnels = 0
        self._places = _Places(new_frames(_PACKETS_A_CALL), np.empty(_PACKETS_A_CALL, np.int64))
        self._tables: list[Numbers] = []
        self._rejects, self._tally = Rejects(), new_tally()

    def feed(self, chunk: bytes | bytearray | memoryview) -> Decoded:
        self._framing.feed(chunk, self._walk)
        return self._take()

    def finish(self) -> Decoded:
        if fault := self._framing.finish():
            self._rejects.add(Reject(line=self._packets + 1, code="bad_capture", reason=fault))
        decoded = self._take()
        if 2 * self._tunnels > self._packets:
            decoded.batch.remarks.hints.append(TUNNEL_HINT)
        self._framing, self._packets, self._tunnels = Framing(), 0, 0
        return decoded

    def _walk(self, buffer: bytes, at: int) -> int:
        data, framing = np.frombuffer(buffer, np.uint8), self._framing
        section = _Section(
            framing.order == ">", np.array(framing.interfaces).reshape(-1, len(Interface._fields))
        )
        locate = _locate_blocks if framing.pcapng else _locate_records
        at, count = locate(data, at, section, self._places)
        flows = new_table(count)
        rows = _start_rows(self._places, self._packets + 1, flows, self._tally)
        frames = self._places.frames[:rows]
        flows, tunnels = read_frames(data, flows[:rows], frames, self._settings, self._tally)
        self._tables.append(flows)
        self._tunnels += tunnels
        self._packets += count
        return at

    def _take(self) -> Decoded:
        flows, rejects, tally = join_tables(self._tables), self._rejects, self._tally
        self._tables, self._rejects, self._tally = [], Rejects(), new_tally()
        return self._mapper.map(flows, [self._exporter], rejects, tally, self._latest)


def warm_up(mappings: Sequence[FlowMapping]) -> None:
    """Compile or load every kernel that captures need under these mappings."""
    pcap = struct.pack("<I36x", 0xA1B2C3D4)
    pcapng = struct.pack("<7I", 0x0A0D0D0A, 16, 0x1A2B3C4D, 16, SIMPLE_PACKET_BLOCK, 12, 12)
    for one_empty_packet in (pcap, pcapng):
        CaptureDecoder(0, mappings, FlowSettings(), "").feed(one_empty_packet)


@borrowing_kernel
def _start_rows(places: _Places, first_line: int, flows: Numbers, tally: Numbers) -> int:
    """One for each packet that was located. Their frames move up to match."""
    frames, row = places.frames, 0
    for packet in range(len(flows)):
        if frames[packet, START] == ABSENT:
            count_fault(tally, BAD_BLOCK, first_line + packet)
            continue
        clear_row(flows, row)
        flows[row, RATE], flows[row, TIME] = UNSAMPLED, places.times[packet]
        flows[row, EXPORTER], flows[row, LINE] = 0, first_line + packet
        for column in range(frames.shape[1]):
            frames[row, column] = frames[packet, column]
        row += 1
    return row


@borrowing_kernel
def _locate_records(data: Bytes, at: int, section: _Section, places: _Places) -> tuple[int, int]:
    """Note where the whole pcap records from `at` on are. Returns their end and their number."""
    big, interfaces = section
    count = 0
    while count < len(places.times) and at + PCAP_RECORD_BYTES <= len(data):
        start, captured = at + PCAP_RECORD_BYTES, _number(data, at + 8, big)
        if captured > MAX_PACKET_BYTES or start + captured > len(data):
            break
        ticks = _number(data, at, big) * interfaces[0, _TICKS_PER_SECOND] + _number(data, at + 4, big)
        size = _number(data, at + 12, big)
        _put_place(
            places, count, start, captured, size, interfaces[0, _LINK_TYPE], _micros(ticks, interfaces, 0)
        )
        at, count = start + captured, count + 1
    return at, count


@borrowing_kernel
def _locate_blocks(data: Bytes, at: int, section: _Section, places: _Places) -> tuple[int, int]:
    """The same for pcapng, up to the first block that holds no packet."""
    big, interfaces = section
    count = 0
    while count < len(places.times) and at + MIN_BLOCK_BYTES <= len(data):
        kind, size = _number(data, at, big), _number(data, at + 4, big)
        if kind not in PACKET_BLOCKS or size % 4 or not MIN_BLOCK_BYTES <= size <= MAX_BLOCK_BYTES:
            break
        if at + size > len(data) or _number(data, at + size - 4, big) != size:
            break
        places.frames[count, START] = ABSENT
        if kind == SIMPLE_PACKET_BLOCK:
            _locate_simple(data, at, at + size - 4, big, interfaces, places, count)
        else:
            _locate_timed(data, at, at + size - 4, big, interfaces, places, count)
        at, count = at + size, count + 1
    return at, count


@inline_kernel
def _locate_simple(
    data: Bytes, at: int, end: int, big: bool, interfaces: Numbers, places: _Places, row: int
) -> None:
    start = at + 12
    if start <= end and len(interfaces):
        size = _number(data, at + 8, big)
        captured = min(size, end - start, interfaces[0, _SNAP_LENGTH] or size)
        _put_place(places, row, start, captured, size, interfaces[0, _LINK_TYPE], NO_TIME)


@inline_kernel
def _locate_timed(
    data: Bytes, at: int, end: int, big: bool, interfaces: Numbers, places: _Places, row: int
) -> None:
    start = at + TIMED_BLOCK_HEADER_BYTES
    if start > end:
        return
    number, high, captured = (
        _number(data, at + 8, big),
        _number(data, at + 12, big),
        _number(data, at + 20, big),
    )
    if _number(data, at, big) != ENHANCED_PACKET_BLOCK:
        number = number >> 16 if big else number & 0xFFFF  # The other half counts drops.
    if number < len(interfaces) and start + captured <= end:
        time = (
            IMPOSSIBLE_TIME
            if high >> 31
            else _micros(high << 32 | _number(data, at + 16, big), interfaces, number)
        )
        _put_place(
            places, row, start, captured, _number(data, at + 24, big), interfaces[number, _LINK_TYPE], time
        )


@inline_kernel
def _put_place(places: _Places, row: int, start: int, captured: int, size: int, link: int, time: int) -> None:
    put_frame(places.frames, row, start, captured, size, link)
    places.times[row] = time


@inline_kernel
def _micros(ticks: int, interfaces: Numbers, number: int) -> int:
    per_second, offset = interfaces[number, _TICKS_PER_SECOND], interfaces[number, _OFFSET_SECONDS]
    seconds, rest = divmod(ticks, per_second)
    if not -offset <= seconds < MAX_SECONDS - offset:
        return IMPOSSIBLE_TIME
    fraction = rest // (per_second // SECOND) if per_second % SECOND == 0 else int(rest / per_second * SECOND)
    return int((seconds + offset) * SECOND + fraction)


@inline_kernel
def _number(data: Bytes, at: int, big_endian: bool) -> int:
    if big_endian:
        return read32(data, at)
    return (
        byte_at(data, at)
        | byte_at(data, at + 1) << 8
        | byte_at(data, at + 2) << 16
        | byte_at(data, at + 3) << 24
    )
