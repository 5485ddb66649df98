"""What a firewall has reported of each open connection.

Cisco's ASA sends updates, each with the traffic since the last, and then a teardown with all of it.
So a teardown counts only what its updates did not, and so does an update that it overtook.

A row is a connection's hash and four counters. While it is open, they are the sums of its updates.
Once it is torn down, the hash is negated and they are what the teardown added. A connection is in
one of the rows that follow the place of its hash. If all of those are open, the first gives way.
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
    """Take from a record's counters what others of its connection have reported."""
    event = slots[EVENT]
    if event not in (_CREATED, _DELETED, _UPDATED):
        return
    key = _hash(origin, slots)
    row = _row_for(connections, key)
    held = connections[row, 0]
    is_open, is_late = held == key, held == -key and event == _UPDATED
    if event == _CREATED or (event == _DELETED and held > 0 and not is_open):
        connections[row, 0] = 0 if abs(held) == key else held
        return
    is_repeat = is_late or (is_open and event == _DELETED)
    slots[MARKS] |= REPEATED if is_repeat else CROWDED_OUT if held > 0 and not is_open else 0
    left = 0
    for column, slot in enumerate(_COUNTERS, 1):
        before, given = connections[row, column] if is_open or is_late else 0, max(slots[slot], 0)
        repeated = min(before, given) if is_repeat else 0
        slots[slot] -= repeated
        if event == _DELETED:
            connections[row, column] = given - repeated
        else:
            connections[row, column] = before - repeated if is_late else min(before + given, _LARGEST_SUM)
        left |= connections[row, column]
    connections[row, 0] = key if event == _UPDATED and not is_late else -key if left else 0


@borrowing_kernel
def _hash(origin: int, slots: Numbers) -> int:
    mixed = np.uint64(origin)
    for slot in _IDENTITY:
        mixed = (mixed ^ np.uint64(slots[slot] + 1)) * _ODD
        mixed ^= mixed >> np.uint64(32)
    return 1 + np.int64(mixed >> np.uint64(2)).item()


@borrowing_kernel
def _row_for(connections: Numbers, key: int) -> int:
    """Its own, or else one that is not open, or else the one that gives way."""
    best = key % len(connections)
    for step in range(_CHOICES):
        row = (key + step) % len(connections)
        if abs(connections[row, 0]) == key:
            return row
        if connections[best, 0] > 0 >= connections[row, 0]:
            best = row
    return best
