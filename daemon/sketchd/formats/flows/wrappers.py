"""The steps between a link header and IP: tags, bridges, LLC, PPP and MPLS, stacked in any order."""

import numpy as np

from sketchd.formats.flows.faults import BAD_HEADER, ENCRYPTED, NOT_IP, UNKNOWN_PROTOCOL
from sketchd.formats.flows.layers import (
    ANY_IP,
    ETHER_TYPE,
    ETHERNET,
    IPV4,
    IPV6,
    LLC,
    MPLS,
    PPP,
    PPPOE,
    WIFI,
    peek,
)
from sketchd.formats.flows.table import ABSENT, Numbers
from sketchd.formats.flows.wifi import enter_wifi
from sketchd.model.batch import Bytes
from sketchd.native.jit import borrowing_kernel

_TRILL, _MACSEC, _NSH, _ARISTA = 0x22F3, 0x88E5, 0x894F, 0xD28B
_LARGEST_FRAME_LENGTH = 1500  # Up to here an EtherType is an 802.3 length, and LLC follows.

# ARP, wake-on-LAN, RARP, AppleTalk, IPX, pause, LACP, PPPoE discovery, EAPOL, PROFINET, GOOSE, LLDP,
# HomePlug, MVRP, PTP, CFM, FCoE, FIP, IEEE 1905 and loop detection.
_WITHOUT_IP = (
    *(0x0806, 0x0842, 0x8035, 0x809B, 0x8137, 0x8808, 0x8809, 0x8863, 0x888E, 0x8892, 0x88B8, 0x88CC),
    *(0x88E1, 0x88F5, 0x88F7, 0x8902, 0x8906, 0x8914, 0x893A, 0x9000),
)
# For each header of one size, what follows it and that size.
_FIXED_HEADERS = {
    **dict.fromkeys((0x8100, 0x88A8, 0x9100, 0x9200, 0x9300), (ETHER_TYPE, 2)),  # VLAN
    0x8926: (ETHER_TYPE, 4),  # VN-Tag
    0x893F: (ETHER_TYPE, 6),  # E-Tag
    0x8909: (ETHER_TYPE, 6),  # Cisco metadata
    **dict.fromkeys((0x892F, 0xF1C1), (ETHER_TYPE, 4)),  # HSR and 802.1CB
    0x8903: (ETHERNET, 2),  # FabricPath
    0x88E7: (ETHERNET, 4),  # Provider backbone bridges
    0x8848: (MPLS, 0),  # Multicast
    PPPOE: (PPP, 6),
    **dict.fromkeys(_WITHOUT_IP, (-NOT_IP, 0)),
}
_FIXED = np.array([(layer, *step) for layer, step in _FIXED_HEADERS.items()])
_IN_PPP = np.array([(0x21, IPV4), (0x57, IPV6), (0x281, MPLS), (0x283, MPLS), (0x53, -ENCRYPTED)])
_IN_NSH = np.array([-UNKNOWN_PROTOCOL, IPV4, IPV6, ETHERNET, _NSH, MPLS])


@borrowing_kernel
def unwrap(data: Bytes, at: int, end: int, wire_end: int, layer: int) -> tuple[int, int]:
    """One step. `wire_end` is where the frame would end if all of it were captured, or ABSENT."""
    first = peek(data, at, end, 2)
    if layer == ETHERNET:
        return peek(data, at + 12, end, 2), at + 14
    if layer == ETHER_TYPE:
        return first, at + 2
    if layer <= _LARGEST_FRAME_LENGTH or layer == LLC:
        return _llc(data, at, end)
    if layer == PPP:
        return _ppp(data, at, end)
    if layer == MPLS:
        if not peek(data, at + 2, end, 1) & 1:
            return MPLS, at + 4
        return _after_labels(data, at + 4, end, wire_end)
    if layer == WIFI:
        return enter_wifi(data, at, end)
    if layer == _TRILL:
        return ETHERNET, at + 6 + 4 * (first >> 6 & 0x1F)
    if layer == _MACSEC:
        return -ENCRYPTED if first & 0x0C00 else ETHER_TYPE, at + (14 if first & 0x2000 else 6)
    if layer == _ARISTA and first == 1:  # A timestamp of 48 or 64 bits.
        return ETHER_TYPE, at + (10 if peek(data, at + 3, end, 1) & 0x20 else 12)
    if layer == _NSH:
        carried = peek(data, at + 3, end, 1)
        following = _IN_NSH[carried if carried < len(_IN_NSH) else 0]
        return (following, at + 4 * (first & 0x3F)) if first & 0x3F else (-BAD_HEADER, at + 4)
    row = _row_of(_FIXED, layer)
    return (-UNKNOWN_PROTOCOL, at) if row == ABSENT else (_FIXED[row, 1], at + _FIXED[row, 2])


@borrowing_kernel
def _row_of(table: Numbers, key: int) -> int:
    for row in range(len(table)):
        if table[row, 0] == key:
            return row
    return ABSENT


@borrowing_kernel
def _llc(data: Bytes, at: int, end: int) -> tuple[int, int]:
    head, owner = peek(data, at, end, 3), peek(data, at + 3, end, 3)
    if head != 0xAAAA03:
        return IPV4 if head == 0x060603 else -NOT_IP, at + 3
    if owner == 0 or owner == 0xF8:
        return ETHER_TYPE, at + 6
    is_bridged = owner == 0x0080C2 and peek(data, at + 6, end, 2) in (1, 7)
    return (ETHERNET, at + 10) if is_bridged else (-NOT_IP, at + 8)


@borrowing_kernel
def _ppp(data: Bytes, at: int, end: int) -> tuple[int, int]:
    """The address and control bytes may be left out, and so may a protocol's leading zero."""
    first = peek(data, at, end, 2)
    if first == 0x0F00 or first == 0x8F00:  # Cisco HDLC shares a link type with it.
        return ETHER_TYPE, at + 2
    at += 2 if first == 0xFF03 else 0
    size = 1 if peek(data, at, end, 1) & 1 else 2
    protocol = peek(data, at, end, size)
    row = _row_of(_IN_PPP, protocol)
    if row != ABSENT:
        return _IN_PPP[row, 1], at + size
    return -NOT_IP if protocol >= 0x4000 else -UNKNOWN_PROTOCOL, at + size


@borrowing_kernel
def _after_labels(data: Bytes, at: int, end: int, wire_end: int) -> tuple[int, int]:
    """MPLS does not say what it carries, and a pseudowire's first MAC address may start as IP does."""
    version, ether_type = peek(data, at, end, 1) >> 4, peek(data, at + 12, end, 2)
    if ether_type in (IPV4, IPV6) and _is_surely_ip(data, at + 14, end, wire_end):
        return ETHERNET, at
    if _is_surely_ip(data, at, end, wire_end):
        return ANY_IP, at
    if version == 0 and _is_ether_type(peek(data, at + 16, end, 2)):  # After a control word.
        return ETHERNET, at + 4
    if _is_ether_type(ether_type):
        return ETHERNET, at
    # A trailer or a wrong size spoils the proof. Settle for a checksum left to the card, or for a
    # source in a range that is in use.
    source = peek(data, at + 8, end, 1)
    is_likely = not peek(data, at + 10, end, 2) if version == 4 else source >> 5 == 1 or source >= 0xFC
    return (ANY_IP, at) if version in (4, 6) and is_likely else (-UNKNOWN_PROTOCOL, at + 1)


@borrowing_kernel
def _is_ether_type(number: int) -> bool:
    return number in (IPV4, IPV6, MPLS) or _row_of(_FIXED, number) != ABSENT


@borrowing_kernel
def _is_surely_ip(data: Bytes, at: int, end: int, wire_end: int) -> bool:
    """By a length that ends with the frame or before its checksum, or by the header's own checksum."""
    first = peek(data, at, end, 1)
    if not (0x45 <= first <= 0x4F or first >> 4 == 6):
        return False
    total = 0
    for word in range(at, at + 4 * (first & 0xF) if first >> 4 == 4 else at, 2):
        total += peek(data, word, end, 2)
    length = peek(data, at + 2, end, 2) if first >> 4 == 4 else 40 + peek(data, at + 4, end, 2)
    return wire_end - at - length in (0, 4) or (total > 0 and total % 0xFFFF == 0)
