"""Reads one packet, from its link header to its ports. Only the outermost IP header counts."""

from sketchd.formats.flows.faults import BAD_IP_HEADER, NONE, SHORT_PACKET, UNKNOWN_LINK
from sketchd.formats.flows.table import (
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
from sketchd.native.jit import borrowing_kernel, inline_kernel

NOT_IP = -1  # No flow, and no fault either.

LINK_ETHERNET = 1
LINK_RAW = 101
_LINKS_RAW = (12, 14, LINK_RAW, 228, 229)
_LINKS_LOOPBACK = (0, 108)
_LINK_COOKED = 113
_LINK_COOKED_2 = 276

# What follows a link header, as an EtherType.
_IPV4 = 0x0800
_IPV6 = 0x86DD
_VLANS = (0x8100, 0x88A8, 0x9100)
_MPLS = (0x8847, 0x8848)
_PPPOE = 0x8864
_LARGEST_FRAME_LENGTH = 1500  # Up to here the field is an 802.3 length, and LLC follows.
_UNTOLD = 0x10000  # The IP version nibble must tell.
_OTHER = 0x10001

_PPP_IPV4 = 0x21
_PPP_IPV6 = 0x57

TCP = 6
WITH_PORTS = (TCP, 17, 33, 132, 136)  # UDP, DCCP, SCTP and UDP-Lite start the same way.
_IPV6_FRAGMENT = 44
_IPV6_EXTENSIONS = (0, 43, _IPV6_FRAGMENT, 60)


@borrowing_kernel
def read_packet(data: Bytes, start: int, end: int, link: int, size: int, flows: Numbers, row: int) -> int:
    """Fill a cleared row from `data[start:end]`, the captured part of a frame of `size` bytes.

    Returns NONE, NOT_IP or a fault.
    """
    if link == LINK_ETHERNET:
        type_at, at = start + 12, start + 14
    elif link == _LINK_COOKED:
        type_at, at = start + 14, start + 16
    elif link == _LINK_COOKED_2:
        type_at, at = start, start + 20
    elif link in _LINKS_LOOPBACK:
        type_at, at = -1, start + 4
    elif link in _LINKS_RAW:
        type_at, at = -1, start
    else:
        return UNKNOWN_LINK
    if at > end:
        return SHORT_PACKET
    kind = _UNTOLD if type_at < 0 else read16(data, type_at)
    if kind != _IPV4 and kind != _IPV6:
        kind, at = _skip_wrappers(data, at, end, kind)
        if kind == _OTHER:
            return NOT_IP
    if at >= end:
        return SHORT_PACKET
    version = byte_at(data, at) >> 4
    flows[row, PACKETS] = 1
    flows[row, BYTES] = max(size, end - start) - (at - start)
    if version == 4 and kind != _IPV6:
        return _read_ipv4(data, at, end, flows, row)
    if version == 6 and kind != _IPV4:
        return _read_ipv6(data, at, end, flows, row)
    return NOT_IP if kind == _UNTOLD else BAD_IP_HEADER


@inline_kernel
def _skip_wrappers(data: Bytes, at: int, end: int, kind: int) -> tuple[int, int]:
    """What lies behind VLAN tags, LLC, PPPoE and MPLS labels, and where: at `end` if they are cut off."""
    while kind in _VLANS:
        if at + 4 > end:
            return _UNTOLD, end
        kind, at = read16(data, at + 2), at + 4
    if kind <= _LARGEST_FRAME_LENGTH and at + 8 <= end and read16(data, at) == 0xAAAA:
        is_ether_type = read16(data, at + 2) == 0x0300 and read16(data, at + 4) == 0
        kind, at = read16(data, at + 6) if is_ether_type else _OTHER, at + 8
    if kind == _PPPOE:
        if at + 8 > end:
            return _UNTOLD, end
        carried = read16(data, at + 6)
        return _IPV4 if carried == _PPP_IPV4 else _IPV6 if carried == _PPP_IPV6 else _OTHER, at + 8
    if kind in _MPLS:
        while at + 4 <= end and not byte_at(data, at + 2) & 1:
            at += 4
        return _UNTOLD, at + 4
    return kind if kind in (_IPV4, _IPV6, _UNTOLD) else _OTHER, at


@inline_kernel
def _read_ipv4(data: Bytes, at: int, end: int, flows: Numbers, row: int) -> int:
    if at + 20 > end:
        return SHORT_PACKET
    header_length, length = 4 * (byte_at(data, at) & 0xF), read16(data, at + 2)
    if header_length < 20 or 0 < length < header_length:
        return BAD_IP_HEADER
    if length:  # Segmentation offload leaves it 0.
        flows[row, BYTES] = length
        end = min(end, at + length)
    set_addresses(flows, row, 4, data, at + 12)
    is_later_fragment = read16(data, at + 6) & 0x1FFF
    _read_transport(
        data, end if is_later_fragment else at + header_length, end, byte_at(data, at + 9), flows, row
    )
    return NONE


@inline_kernel
def _read_ipv6(data: Bytes, at: int, end: int, flows: Numbers, row: int) -> int:
    if at + 40 > end:
        return SHORT_PACKET
    payload_length = read16(data, at + 4)
    if payload_length:
        flows[row, BYTES] = 40 + payload_length
        end = min(end, at + 40 + payload_length)
    set_addresses(flows, row, 6, data, at + 8)
    protocol, at = byte_at(data, at + 6), at + 40
    while protocol in _IPV6_EXTENSIONS:
        if at + 8 > end:
            return NONE
        if protocol == _IPV6_FRAGMENT:
            following = end if read16(data, at + 2) >> 3 else at + 8
        else:
            following = at + 8 + 8 * byte_at(data, at + 1)
        protocol, at = byte_at(data, at), following
    _read_transport(data, at, end, protocol, flows, row)
    return NONE


@inline_kernel
def _read_transport(data: Bytes, at: int, end: int, protocol: int, flows: Numbers, row: int) -> None:
    flows[row, PROTOCOL] = protocol
    if at + 4 <= end and protocol in WITH_PORTS:
        flows[row, SRC_PORT] = read16(data, at)
        flows[row, DST_PORT] = read16(data, at + 2)
    if at + 14 <= end and protocol == TCP:
        flows[row, TCP_FLAGS] = byte_at(data, at + 13)
