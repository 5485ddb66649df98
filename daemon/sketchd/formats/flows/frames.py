"""Walks frames from their link header to their ports: those of captures, of sFlow and of IPFIX.

A decoder starts a row of the flow table for each, and says in a row of `frames` where it lies.
"""

import numpy as np

from sketchd.formats.flows.faults import NONE, SHORT_PACKET, count_fault
from sketchd.formats.flows.headers import read_ip
from sketchd.formats.flows.layers import ANY_IP, ETHERNET, IPV4, IPV6, LLC, WIFI_SUBFRAME, peek
from sketchd.formats.flows.links import LINK_ETHERNET, enter_link
from sketchd.formats.flows.table import (
    ABSENT,
    DST_PORT,
    LINE,
    PROTOCOL,
    SRC,
    WIDTH,
    Numbers,
    new_table,
    read16,
)
from sketchd.formats.flows.tunnels import enter_tunnel
from sketchd.formats.flows.wifi import SUBFRAME_HEADER_BYTES
from sketchd.formats.flows.wrappers import unwrap
from sketchd.formats.mappings import FlowSettings
from sketchd.model.batch import Bytes
from sketchd.native.jit import borrowing_kernel, inline_kernel

START, _END, _WIRE_END, _LINK = range(4)

_LEAST_SUBFRAME_BYTES = SUBFRAME_HEADER_BYTES + 20  # Of one that gives a flow.


def new_frames(rows: int) -> Numbers:
    return np.empty((rows, 4), np.int64)


@inline_kernel
def put_frame(frames: Numbers, row: int, start: int, captured: int, size: int, link: int) -> None:
    """`start` is ABSENT for a flow that has no frame, and `size` for a frame whose whole size is unknown."""
    frames[row, START], frames[row, _END], frames[row, _LINK] = start, start + captured, link
    frames[row, _WIRE_END] = start + size if size > 0 else ABSENT


def read_frames(
    data: Bytes, started: Numbers, frames: Numbers, settings: FlowSettings, tally: Numbers
) -> tuple[Numbers, int]:
    """The flows, and how many of them are tunnels that were left shut."""
    flows, opens_tunnels = new_table(len(started) + 1), settings.tunnels == "inner"
    first_tally = tally.copy()
    rows, tunnels = _read_frames(data, started, frames, opens_tunnels, flows, tally)
    if rows == len(flows):  # Wi-Fi may pack several packets into a frame.
        flows, tally[:] = new_table(len(flows) + len(data) // _LEAST_SUBFRAME_BYTES), first_tally
        rows, tunnels = _read_frames(data, started, frames, opens_tunnels, flows, tally)
    return flows[:rows], tunnels


@borrowing_kernel
def _read_frames(
    data: Bytes, started: Numbers, frames: Numbers, opens_tunnels: bool, flows: Numbers, tally: Numbers
) -> tuple[int, int]:
    """Stops when `flows` is full."""
    row = tunnels = 0
    for number in range(len(started)):
        at, end, wire_end, link = frames[number]
        layer = ETHERNET
        if at != ABSENT and link != LINK_ETHERNET:
            layer, at = enter_link(data, at, end, link)
        while row < len(flows):
            for column in range(WIDTH):
                flows[row, column] = started[number, column]
            if at == ABSENT:
                row += 1
                break
            fault, is_tunnel, at = _read_packet(data, at, end, wire_end, layer, opens_tunnels, flows, row)
            tunnels += is_tunnel
            # An sFlow agent may have taken the packet apart itself, too.
            if fault == NONE or started[number, SRC] != ABSENT:
                row += 1
            else:
                count_fault(tally, fault, started[number, LINE])
            if at + SUBFRAME_HEADER_BYTES > end:
                break
            layer = WIFI_SUBFRAME
    return row, tunnels


@inline_kernel
def _read_packet(
    data: Bytes, at: int, end: int, wire_end: int, layer: int, opens_tunnels: bool, flows: Numbers, row: int
) -> tuple[int, bool, int]:
    """Returns a fault or NONE, whether it is a tunnel left shut, and the next subframe's start or `end`."""
    following = end
    while at <= end:
        if layer < 0:
            return -layer, False, following
        if layer == ETHERNET and at + 14 <= end:  # The usual step, spared a call.
            layer, at = read16(data, at + 12), at + 14
        elif layer in (IPV4, IPV6, ANY_IP):
            fault, at, end = read_ip(data, at, end, wire_end, layer, flows, row)
            if fault != NONE:
                return fault, False, following
            layer, at = enter_tunnel(data, at, end, flows[row, PROTOCOL], flows[row, DST_PORT])
            if layer == ABSENT or not opens_tunnels:
                return NONE, layer != ABSENT, following
        elif layer == WIFI_SUBFRAME:
            size = SUBFRAME_HEADER_BYTES + peek(data, at + 12, end, 2)
            following, wire_end = at + (size + 3 & ~3), at + size
            layer, at, end = LLC, at + SUBFRAME_HEADER_BYTES, min(end, wire_end)
        else:
            layer, at = unwrap(data, at, end, wire_end, layer)
    return SHORT_PACKET, False, following
