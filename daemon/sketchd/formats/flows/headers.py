"""Reads an IP header, and the ports and flags behind it."""

from sketchd.formats.flows.faults import BAD_HEADER, NONE, NOT_IP, SHORT_PACKET
from sketchd.formats.flows.layers import ANY_IP, IPV4, IPV6
from sketchd.formats.flows.table import (
    ABSENT,
    BYTES,
    DST_PORT,
    PACKETS,
    PROTOCOL,
    SRC_PORT,
    TCP_FLAGS,
    Numbers,
    byte_at,
    read16,
    set_addresses,
)
from sketchd.model.batch import Bytes
from sketchd.native.jit import inline_kernel

TCP = 6
WITH_PORTS = (TCP, 17, 33, 132, 136)  # UDP, DCCP, SCTP and UDP-Lite start the same way.
_IPV6_FRAGMENT = 44
_IPV6_EXTENSIONS = (0, 43, _IPV6_FRAGMENT, 60)


@inline_kernel
def read_ip(
    data: Bytes, at: int, end: int, wire_end: int, layer: int, flows: Numbers, row: int
) -> tuple[int, int, int]:
    """Returns a fault or NONE, and the span of the payload. A later fragment's is empty."""
    if at >= end:
        return SHORT_PACKET, at, end
    version = byte_at(data, at) >> 4
    if not ((version == 4 and layer != IPV6) or (version == 6 and layer != IPV4)):
        return NOT_IP if layer == ANY_IP else BAD_HEADER, at, end
    header_length = 4 * (byte_at(data, at) & 0xF) if version == 4 else 40
    if at + (20 if version == 4 else 40) > end:
        return SHORT_PACKET, at, end
    length = read16(data, at + (2 if version == 4 else 4))
    length += 40 if length and version == 6 else 0
    if header_length < 20 or 0 < length < header_length:
        return BAD_HEADER, at, end
    length = length or max(wire_end, end) - at  # Segmentation offload leaves it 0.
    flows[row, PACKETS], flows[row, BYTES], end = 1, length, min(end, at + length)
    set_addresses(flows, row, version, data, at + (12 if version == 4 else 8))
    if version == 4:
        protocol, at = byte_at(data, at + 9), end if read16(data, at + 6) & 0x1FFF else at + header_length
    else:
        protocol, at = _skip_extensions(data, at + 40, end, byte_at(data, at + 6))
    _read_transport(data, at, end, protocol, flows, row)
    return NONE, at, end


@inline_kernel
def _skip_extensions(data: Bytes, at: int, end: int, protocol: int) -> tuple[int, int]:
    while protocol in _IPV6_EXTENSIONS:
        if at + 8 > end:
            return ABSENT, end
        if protocol == _IPV6_FRAGMENT:
            following = end if read16(data, at + 2) >> 3 else at + 8
        else:
            following = at + 8 + 8 * byte_at(data, at + 1)
        protocol, at = byte_at(data, at), following
    return protocol, at


@inline_kernel
def _read_transport(data: Bytes, at: int, end: int, protocol: int, flows: Numbers, row: int) -> None:
    flows[row, PROTOCOL] = protocol
    flows[row, SRC_PORT] = flows[row, DST_PORT] = flows[row, TCP_FLAGS] = ABSENT
    if at + 4 <= end and protocol in WITH_PORTS:
        flows[row, SRC_PORT] = read16(data, at)
        flows[row, DST_PORT] = read16(data, at + 2)
    if at + 14 <= end and protocol == TCP:
        flows[row, TCP_FLAGS] = byte_at(data, at + 13)
