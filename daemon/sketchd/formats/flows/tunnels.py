"""The step from an IP packet into the one that it carries: GRE, ERSPAN, VXLAN, Geneve and IP in IP."""

from sketchd.formats.flows.layers import ANY_IP, ETHERNET, IPV4, IPV6, MPLS, PPP, peek
from sketchd.formats.flows.table import ABSENT
from sketchd.model.batch import Bytes
from sketchd.native.jit import borrowing_kernel, inline_kernel

_IPV4_IN_IP, _UDP, _IPV6_IN_IP, _GRE = 4, 17, 41, 47
_VXLAN_PORTS = (4789, 8472)  # The second is Linux's default.
_GENEVE_PORT = 6081
_ERSPAN, _ERSPAN_3 = 0x88BE, 0x22EB
_CHECKSUM, _ROUTING, _KEY, _SEQUENCE, _ACKNOWLEDGMENT = 0x8000, 0x4000, 0x2000, 0x1000, 0x0080


@inline_kernel
def enter_tunnel(data: Bytes, at: int, end: int, protocol: int, port: int) -> tuple[int, int]:
    """From the start of an IP packet's payload. The layer is ABSENT if that is no tunnel."""
    if protocol == _UDP:
        if port in _VXLAN_PORTS and peek(data, at + 8, end, 1) & 0x08:
            return ETHERNET, at + 16
        if port == _GENEVE_PORT and peek(data, at + 10, end, 2) in (ETHERNET, IPV4, IPV6):
            return peek(data, at + 10, end, 2), at + 16 + 4 * (peek(data, at + 8, end, 1) & 0x3F)
    elif protocol == _GRE:
        return _gre(data, at, end)
    elif at < end and protocol in (_IPV4_IN_IP, _IPV6_IN_IP):
        return IPV4 if protocol == _IPV4_IN_IP else IPV6, at
    return ABSENT, at


@borrowing_kernel
def _gre(data: Bytes, at: int, end: int) -> tuple[int, int]:
    flags, carried = peek(data, at, end, 2), peek(data, at + 2, end, 2)
    at += 4
    for flag in (_CHECKSUM, _KEY, _SEQUENCE, _ACKNOWLEDGMENT):
        at += 4 if flags & flag else 0
    if flags & _ROUTING:
        return ABSENT, at
    if carried == _ERSPAN:  # Type I has no sequence number, and no header of its own.
        return ETHERNET, at + (8 if flags & _SEQUENCE else 0)
    if carried == _ERSPAN_3:
        last = peek(data, at + 10, end, 2)
        return ANY_IP if last >> 10 & 0x1F == 2 else ETHERNET, at + (20 if last & 1 else 12)
    # PPTP's bare acknowledgments carry nothing.
    is_known = carried in (IPV4, IPV6, ETHERNET, MPLS) or (carried == PPP and at < end)
    return carried if is_known else ABSENT, at
