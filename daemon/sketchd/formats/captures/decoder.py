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
from sketchd.formats.flows.faults import BAD_BLOCK, BAD_TIME, NONE, add_packet_faults
from sketchd.formats.flows.headers import read_packet
from sketchd.formats.flows.mapper import Mapper
from sketchd.formats.flows.table import (
    EXPORTER,
    LINE,
    RATE,
    TIME,
    Numbers,
    byte_at,
    clear_row,
    join_tables,
    new_table,
    read32,
)
from sketchd.formats.mappings import FlowMapping
from sketchd.model.batch import MAX_SECONDS, NO_TIME, Bytes, Decoded, Rejects
from sketchd.model.durations import SECOND
from sketchd.model.messages import Reject
from sketchd.native.jit import borrowing_kernel, inline_kernel

_LINK_TYPE, _SNAP_LENGTH, _TICKS_PER_SECOND, _OFFSET_SECONDS = range(len(Interface._fields))
_IMPOSSIBLE_TIME = -2
_PACKETS_A_CALL = 4096

# The columns that locate a packet.
_START, _END, _SIZE, _LINK, _MICROS = range(5)


class _Section(NamedTuple):
    big_endian: bool
    interfaces: Numbers


class CaptureDecoder:
    def __init__(self, seed: int, mappings: Sequence[FlowMapping], exporter: str) -> None:
        self._mapper = Mapper(seed, mappings)
        self._exporter = exporter
        self._framing = Framing()
        self._packets = 0
        self._places = np.empty((_PACKETS_A_CALL, 5), np.int64)
        self._tables: list[Numbers] = []
        self._rejects = Rejects()

    def feed(self, chunk: bytes | bytearray | memoryview) -> Decoded:
        self._framing.feed(chunk, self._walk)
        return self._take()

    def finish(self) -> Decoded:
        if fault := self._framing.finish():
            self._rejects.add(Reject(line=self._packets + 1, code="bad_capture", reason=fault))
        self._framing, self._packets = Framing(), 0
        return self._take()

    def _walk(self, buffer: bytes, at: int) -> int:
        data, framing = np.frombuffer(buffer, np.uint8), self._framing
        section = _Section(
            framing.order == ">", np.array(framing.interfaces).reshape(-1, len(Interface._fields))
        )
        locate = _locate_blocks if framing.pcapng else _locate_records
        at, count = locate(data, at, section, self._places)
        flows, faults = new_table(count), np.zeros(count, np.int64)
        self._tables.append(flows[: _read_packets(data, self._places, self._packets + 1, flows, faults)])
        add_packet_faults(self._rejects, faults, self._packets + 1)
        self._packets += count
        return at

    def _take(self) -> Decoded:
        tables, rejects = self._tables, self._rejects
        self._tables, self._rejects = [], Rejects()
        return self._mapper.map(join_tables(tables), [self._exporter], rejects)


def warm_up(mappings: Sequence[FlowMapping]) -> None:
    """Compile or load every kernel that captures need under these mappings."""
    pcap = struct.pack("<I36x", 0xA1B2C3D4)
    pcapng = struct.pack("<7I", 0x0A0D0D0A, 16, 0x1A2B3C4D, 16, SIMPLE_PACKET_BLOCK, 12, 12)
    for one_empty_packet in (pcap, pcapng):
        CaptureDecoder(0, mappings, "").feed(one_empty_packet)


@borrowing_kernel
def _read_packets(data: Bytes, places: Numbers, first_line: int, flows: Numbers, faults: Numbers) -> int:
    row = 0
    for packet in range(len(faults)):
        start, end, time = places[packet, _START], places[packet, _END], places[packet, _MICROS]
        clear_row(flows, row)
        if start > end:
            outcome = BAD_BLOCK
        elif time == _IMPOSSIBLE_TIME:
            outcome = BAD_TIME
        else:
            outcome = read_packet(data, start, end, places[packet, _LINK], places[packet, _SIZE], flows, row)
        if outcome == NONE:
            flows[row, RATE] = 1
            flows[row, TIME] = time
            flows[row, EXPORTER] = 0
            flows[row, LINE] = first_line + packet
            row += 1
        faults[packet] = max(outcome, NONE)
    return row


@borrowing_kernel
def _locate_records(data: Bytes, at: int, section: _Section, places: Numbers) -> tuple[int, int]:
    """Note where the whole pcap records from `at` on are. Returns their end and their number."""
    big, interfaces = section
    count = 0
    while count < len(places) and at + PCAP_RECORD_BYTES <= len(data):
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
def _locate_blocks(data: Bytes, at: int, section: _Section, places: Numbers) -> tuple[int, int]:
    """The same for pcapng, up to the first block that holds no packet."""
    big, interfaces = section
    count = 0
    while count < len(places) and at + MIN_BLOCK_BYTES <= len(data):
        kind, size = _number(data, at, big), _number(data, at + 4, big)
        if kind not in PACKET_BLOCKS or size % 4 or not MIN_BLOCK_BYTES <= size <= MAX_BLOCK_BYTES:
            break
        if at + size > len(data) or _number(data, at + size - 4, big) != size:
            break
        _put_place(places, count, 0, -1, 0, 0, 0)
        if kind == SIMPLE_PACKET_BLOCK:
            _locate_simple(data, at, at + size - 4, big, interfaces, places, count)
        else:
            _locate_timed(data, at, at + size - 4, big, interfaces, places, count)
        at, count = at + size, count + 1
    return at, count


@inline_kernel
def _locate_simple(
    data: Bytes, at: int, end: int, big: bool, interfaces: Numbers, places: Numbers, row: int
) -> None:
    start = at + 12
    if start <= end and len(interfaces):
        size = _number(data, at + 8, big)
        captured = min(size, end - start, interfaces[0, _SNAP_LENGTH] or size)
        _put_place(places, row, start, captured, size, interfaces[0, _LINK_TYPE], NO_TIME)


@inline_kernel
def _locate_timed(
    data: Bytes, at: int, end: int, big: bool, interfaces: Numbers, places: Numbers, row: int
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
            _IMPOSSIBLE_TIME
            if high >> 31
            else _micros(high << 32 | _number(data, at + 16, big), interfaces, number)
        )
        _put_place(
            places, row, start, captured, _number(data, at + 24, big), interfaces[number, _LINK_TYPE], time
        )


@inline_kernel
def _put_place(places: Numbers, row: int, start: int, captured: int, size: int, link: int, time: int) -> None:
    places[row, _START], places[row, _END], places[row, _SIZE] = start, start + captured, size
    places[row, _LINK], places[row, _MICROS] = link, time


@inline_kernel
def _micros(ticks: int, interfaces: Numbers, number: int) -> int:
    per_second, offset = interfaces[number, _TICKS_PER_SECOND], interfaces[number, _OFFSET_SECONDS]
    seconds, rest = divmod(ticks, per_second)
    if not -offset <= seconds < MAX_SECONDS - offset:
        return _IMPOSSIBLE_TIME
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
