"""sFlow v5. A datagram holds samples, and a sample holds records; each has a format and a length.

datagram     version, agent address, sub-agent, sequence, uptime, number of samples
flow sample  sequence, source, rate, pool, drops, input, output, number of records
"""

import numpy as np

from sketchd.formats.flows import links
from sketchd.formats.flows.faults import BAD_LENGTH, NONE, NOT_A_FLOW, count_fault
from sketchd.formats.flows.frames import START, put_frame
from sketchd.formats.flows.headers import TCP, WITH_PORTS
from sketchd.formats.flows.table import (
    ABSENT,
    BYTES,
    DST_AS,
    DST_PORT,
    IN_IF,
    OUT_IF,
    PACKETS,
    PROTOCOL,
    RATE,
    SRC,
    SRC_AS,
    SRC_PORT,
    TCP_FLAGS,
    UNSAMPLED,
    Numbers,
    clear_row,
    read32,
    set_addresses,
)
from sketchd.model.batch import Bytes
from sketchd.native.jit import borrowing_kernel

SFLOW_MAGIC = 5
MIN_SAMPLE_BYTES = 40  # Of a flow sample.

_FLOW_SAMPLE = 1
_EXPANDED_FLOW_SAMPLE = 3
_RAW_HEADER = 1
_IPV4_DATA = 3
_IPV6_DATA = 4
_GATEWAY = 1003

_LINKS_BY_HEADER = {
    1: links.LINK_ETHERNET,
    4: links.LINK_FDDI,
    5: links.LINK_FRAME_RELAY,
    7: links.LINK_PPP,
    11: links.LINK_RAW,
    12: links.LINK_RAW,
    13: links.LINK_MPLS,
    14: links.LINK_PPP,
    15: links.LINK_WIFI,
}
_LINKS = np.array([_LINKS_BY_HEADER.get(header, ABSENT) for header in range(max(_LINKS_BY_HEADER) + 1)])
_NO_INTERFACE = 0x3FFFFFFF


@borrowing_kernel
def address_size(data: Bytes, at: int) -> int:
    """The bytes that follow the address type at `at`, or ABSENT for a type that does not exist."""
    kind = read32(data, at)
    return 0 if kind == 0 else 4 if kind == 1 else 16 if kind == 2 else ABSENT


@borrowing_kernel
def read_sflow(
    data: Bytes, start: int, end: int, flows: Numbers, frames: Numbers, first_row: int, tally: Numbers
) -> tuple[int, int]:
    """Add a datagram's flows from `first_row` on. Returns the next free row, and a fault or NONE.

    A datagram with impossible lengths adds nothing.
    """
    if start + 8 > end or address_size(data, start + 4) == ABSENT:
        return first_row, BAD_LENGTH
    at = start + 24 + address_size(data, start + 4)
    if at > end:
        return first_row, BAD_LENGTH
    row = first_row
    for _ in range(read32(data, at - 4)):
        sample_end = _item_end(data, at, end)
        if sample_end == ABSENT:
            return first_row, BAD_LENGTH
        kind = read32(data, at)
        if kind not in (_FLOW_SAMPLE, _EXPANDED_FLOW_SAMPLE):
            count_fault(tally, NOT_A_FLOW, 0)
        elif _read_sample(data, at + 8, sample_end, kind == _EXPANDED_FLOW_SAMPLE, flows, frames, row):
            return first_row, BAD_LENGTH
        else:
            row += 1
        at = sample_end
    return row, NONE


@borrowing_kernel
def _item_end(data: Bytes, at: int, end: int) -> int:
    """Where the sample or record at `at` ends, or ABSENT if that is past `end`."""
    if at + 8 > end or at + 8 + read32(data, at + 4) > end:
        return ABSENT
    return at + 8 + read32(data, at + 4)


@borrowing_kernel
def _read_sample(
    data: Bytes, start: int, end: int, expanded: bool, flows: Numbers, frames: Numbers, row: int
) -> int:
    at = start + (44 if expanded else 32)
    if at > end:
        return BAD_LENGTH
    clear_row(flows, row)
    frames[row, START] = ABSENT
    flows[row, RATE] = UNSAMPLED * max(1, read32(data, start + (12 if expanded else 8)))
    flows[row, IN_IF] = _interface(data, start + (24 if expanded else 20), expanded)
    flows[row, OUT_IF] = _interface(data, start + (32 if expanded else 24), expanded)
    outcome = NONE
    for _ in range(read32(data, at - 4)):
        record_end = _item_end(data, at, end)
        if record_end == ABSENT:
            return BAD_LENGTH
        kind, wanted = read32(data, at), flows[row, SRC] == ABSENT
        if kind == _RAW_HEADER and wanted and frames[row, START] == ABSENT:
            outcome = _locate_frame(data, at + 8, record_end, frames, row)
        elif kind in (_IPV4_DATA, _IPV6_DATA) and wanted:
            outcome = _read_ip_data(data, at + 8, record_end, 4 if kind == _IPV4_DATA else 6, flows, row)
        elif kind == _GATEWAY:
            _read_gateway(data, at + 8, record_end, flows, row)
        if outcome == BAD_LENGTH:
            break
        at = record_end
    return outcome


@borrowing_kernel
def _interface(data: Bytes, at: int, expanded: bool) -> int:
    """An interface's index. Other formats give a reason for a discard, or a number of interfaces."""
    word = read32(data, at)
    kind, index = (word, read32(data, at + 4)) if expanded else (word >> 30, word & _NO_INTERFACE)
    return index if kind == 0 and index != _NO_INTERFACE else ABSENT


@borrowing_kernel
def _locate_frame(data: Bytes, at: int, end: int, frames: Numbers, row: int) -> int:
    if at + 16 > end or at + 16 + read32(data, at + 12) > end:
        return BAD_LENGTH
    protocol = read32(data, at)
    link = _LINKS[protocol] if protocol < len(_LINKS) else ABSENT
    put_frame(frames, row, at + 16, read32(data, at + 12), read32(data, at + 4) - read32(data, at + 8), link)
    return NONE


@borrowing_kernel
def _read_ip_data(data: Bytes, at: int, end: int, version: int, flows: Numbers, row: int) -> int:
    """A packet that the agent took apart itself."""
    ports_at = at + (16 if version == 4 else 40)
    if ports_at + 16 > end:
        return BAD_LENGTH
    protocol = read32(data, at + 4) & 0xFF
    set_addresses(flows, row, version, data, at + 8)
    flows[row, PACKETS] = 1
    flows[row, BYTES] = read32(data, at)
    flows[row, PROTOCOL] = protocol
    if protocol in WITH_PORTS:
        flows[row, SRC_PORT] = read32(data, ports_at) & 0xFFFF
        flows[row, DST_PORT] = read32(data, ports_at + 4) & 0xFFFF
    if protocol == TCP:
        flows[row, TCP_FLAGS] = read32(data, ports_at + 8) & 0xFF
    return NONE


@borrowing_kernel
def _read_gateway(data: Bytes, at: int, end: int, flows: Numbers, row: int) -> None:
    """Next hop, the router's AS, the source's, its peer's, then the path that ends in the destination's."""
    if at + 4 > end or address_size(data, at) == ABSENT:
        return
    at += 4 + address_size(data, at)
    if at + 16 > end:
        return
    flows[row, SRC_AS] = read32(data, at + 4)
    destination, segments = read32(data, at), read32(data, at + 12)
    at += 16
    for _ in range(segments):
        if at + 8 > end or at + 8 + 4 * read32(data, at + 4) > end:
            return
        hops = read32(data, at + 4)
        at += 8 + 4 * hops
        if hops:
            destination = read32(data, at - 4)
    flows[row, DST_AS] = destination
