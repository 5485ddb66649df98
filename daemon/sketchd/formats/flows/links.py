"""The first step into a frame: past the header of its link type, as pcap numbers those."""

import numpy as np

from sketchd.formats.flows.faults import BAD_CHECKSUM, BAD_HEADER, NOT_IP, UNKNOWN_LINK
from sketchd.formats.flows.layers import (
    ANY_IP,
    ETHER_TYPE,
    ETHERNET,
    LLC,
    MPLS,
    PPP,
    PPPOE,
    WIFI,
    peek,
    peek_little,
)
from sketchd.model.batch import Bytes
from sketchd.native.jit import borrowing_kernel

LINK_ETHERNET = 1
LINK_PPP = 9
LINK_FDDI = 10
LINK_RAW = 101
LINK_WIFI = 105
LINK_FRAME_RELAY = 107
LINK_MPLS = 219

_COOKED, _COOKED_2 = 113, 276
_PFLOG, _NFLOG = 117, 239
_PRISM, _RADIOTAP, _AVS = 119, 127, 163
_PPI, _PKTAP = 192, 258

# For each header of one size, what follows it and that size.
_FIXED_HEADERS = {
    LINK_ETHERNET: (ETHERNET, 0),
    **dict.fromkeys((12, 14, LINK_RAW, 228, 229), (ANY_IP, 0)),
    **dict.fromkeys((0, 108), (ANY_IP, 4)),  # BSD loopback
    109: (ANY_IP, 12),  # BSD's IPsec interface
    226: (ANY_IP, 24),  # Solaris ipnet
    **dict.fromkeys((LINK_PPP, 50), (PPP, 0)),
    204: (PPP, 1),  # After a direction
    51: (PPPOE, 0),
    **dict.fromkeys((104, 112), (ETHER_TYPE, 2)),  # Cisco HDLC
    242: (ETHER_TYPE, 40),  # InfiniBand
    LINK_FDDI: (LLC, 13),
    **dict.fromkeys((11, 100, 106), (LLC, 0)),  # ATM
    LINK_WIFI: (WIFI, 0),
    LINK_MPLS: (MPLS, 0),
}
_FIXED = np.array([_FIXED_HEADERS.get(link, (-UNKNOWN_LINK, 0)) for link in range(max(_FIXED_HEADERS) + 1)])

_DEVICE_RADIOTAP = 803
_AVS_MAGIC = 0x8021100
_NFLOG_PAYLOAD = 9
_NLPIDS_IP = (0x03CC, 0x038E)


@borrowing_kernel
def enter_link(data: Bytes, at: int, end: int, link: int) -> tuple[int, int]:
    if link in (_PPI, _PKTAP):  # Each names the link type that follows it.
        size = peek_little(data, at + 2, end, 2) if link == _PPI else peek_little(data, at, end, 4)
        link, at = peek_little(data, at + (4 if link == _PPI else 8), end, 4), at + max(size, 8)
    if link in (_COOKED, _COOKED_2):
        device_at, type_at, size = (2, 14, 16) if link == _COOKED else (8, 0, 20)
        if peek(data, at + device_at, end, 2) != _DEVICE_RADIOTAP:
            return peek(data, at + type_at, end, 2), at + size
        link, at = _RADIOTAP, at + size
    if link == _RADIOTAP:
        return _radiotap(data, at, end)
    if link in (_PRISM, _AVS):
        is_avs = peek(data, at, end, 4) >> 4 == _AVS_MAGIC
        return WIFI, at + (peek(data, at + 4, end, 4) if is_avs else 144)
    if link == _NFLOG:
        return _nflog(data, at, end)
    if link == _PFLOG:
        return ANY_IP, at + (peek(data, at, end, 1) + 3 & ~3)
    if link == LINK_FRAME_RELAY:
        return (ANY_IP, at + 4) if peek(data, at + 2, end, 2) in _NLPIDS_IP else (ETHER_TYPE, at + 2)
    if 0 <= link < len(_FIXED):
        return _FIXED[link, 0], at + _FIXED[link, 1]
    return -UNKNOWN_LINK, at


@borrowing_kernel
def _radiotap(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """Version, padding, length, words that say which fields are present, and the fields: a time, flags."""
    size, present, at = peek_little(data, start + 2, end, 2), peek(data, start + 4, end, 1), 8
    while peek(data, start + at - 1, end, 1) & 0x80:
        at += 4
    if size < at:
        return -BAD_HEADER, start + at
    if present & 1:
        at = (at + 7 & ~7) + 8
    is_garbled = present & 2 and peek(data, start + at, end, 1) & 0x40
    return -BAD_CHECKSUM if is_garbled else WIFI, start + size


@borrowing_kernel
def _nflog(data: Bytes, start: int, end: int) -> tuple[int, int]:
    """A family, then attributes of length, type and value, in the byte order of the host that wrote them."""
    at = start + 4
    # The first type is a small number, which shows the order.
    is_big = peek(data, at + 2, end, 1) == 0
    while at < end:
        size = peek(data, at, end, 2) if is_big else peek_little(data, at, end, 2)
        kind = peek(data, at + 2, end, 2) if is_big else peek_little(data, at + 2, end, 2)
        if size < 4:
            return -BAD_HEADER, at + 4
        if kind == _NFLOG_PAYLOAD:
            return ANY_IP, at + 4
        at += size + 3 & ~3
    return -NOT_IP, at - 3  # The last attribute may lack its padding.
