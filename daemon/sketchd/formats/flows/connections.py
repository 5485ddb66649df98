"""What a firewall has reported of each open connection.

Cisco's ASA sends updates, each with the traffic since the last, and then a teardown with all of it.
So a teardown counts only what its updates did not.

A row is a connection's hash, or 0 if it is free, and the sums of its four counters. A connection is
in one of the rows that follow the place of its hash. If all are taken, the first gives way.
"""

import numpy as np

from sketchd.formats.flows.slots import CONNECTION, DST_6, EVENT, REPLY_BYTES, REPLY_PACKETS, SRC_6
from sketchd.formats.flows.table import (
    BYTES,
    CROWDED_OUT,
    DST,
    DST_PORT,
    MARKS,
    PACKETS,
    REPEATED,
    SRC,
    SRC_PORT,
    Numbers,
)
from sketchd.native.jit import borrowing_kernel

CONNECTIONS = 1 << 20

_CREATED, _DELETED, _UPDATED = 1, 2, 5
_COUNTERS = (PACKETS, BYTES, REPLY_PACKETS, REPLY_BYTES)
_IDENTITY = (CONNECTION, SRC, DST, SRC_PORT, DST_PORT, SRC_6 + 3, DST_6 + 3)
_CHOICES = 16
_LARGEST_SUM = 1 << 61
_ODD = np.uint64(0x9E3779B97F4A7C15)


def new_connections(count: int) -> Numbers:
    """It takes memory only where it is written to."""
    return np.zeros((count, 1 + len(_COUNTERS)), np.int64)


@borrowing_kernel
def settle(connections: Numbers, origin: int, slots: Numbers) -> None:
    """Note an update's counters, or take from a teardown's what was noted."""
    event = slots[EVENT]
    if event not in (_CREATED, _DELETED, _UPDATED):
        return
    key = _hash(origin, slots)
    row = _row_for(connections, key)
    is_known = connections[row, 0] == key
    if event == _UPDATED:
        slots[MARKS] |= CROWDED_OUT if connections[row, 0] and not is_known else 0
        connections[row, 0] = key
        for column, slot in enumerate(_COUNTERS, 1):
            before = connections[row, column] if is_known else 0
            connections[row, column] = min(before + max(slots[slot], 0), _LARGEST_SUM)
    elif is_known:
        connections[row, 0] = 0
        if event == _DELETED:
            slots[MARKS] |= REPEATED
            for column, slot in enumerate(_COUNTERS, 1):
                slots[slot] -= min(connections[row, column], max(slots[slot], 0))


@borrowing_kernel
def _hash(origin: int, slots: Numbers) -> int:
    mixed = np.uint64(origin)
    for slot in _IDENTITY:
        mixed = (mixed ^ np.uint64(slots[slot] + 1)) * _ODD
        mixed ^= mixed >> np.uint64(32)
    return 1 + np.int64(mixed >> np.uint64(2)).item()


@borrowing_kernel
def _row_for(connections: Numbers, key: int) -> int:
    """Its own, or else a free one, or else the one that gives way."""
    best = key % len(connections)
    for step in range(_CHOICES):
        row = (key + step) % len(connections)
        if connections[row, 0] == key:
            return row
        if connections[best, 0] and not connections[row, 0]:
            best = row
    return best
