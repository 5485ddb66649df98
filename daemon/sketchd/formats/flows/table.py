"""The table that every format fills: a row for each flow record or packet, all of it int64.

An address is four 32-bit words, of which IPv4 has only the first. So no value is negative, and -1
can stand for a word or a column that the source did not give.
"""

import numpy as np
from numpy.typing import NDArray

from sketchd.model.batch import Bytes
from sketchd.native.jit import inline_kernel

Numbers = NDArray[np.int64]
Flags = NDArray[np.bool_]

ABSENT = -1
ADDRESS_WORDS = 4

SRC = 0
DST = 4
SRC_PORT = 8
DST_PORT = 9
PROTOCOL = 10
TCP_FLAGS = 11
SRC_AS = 12
DST_AS = 13
IN_IF = 14
OUT_IF = 15
PACKETS = 16
BYTES = 17
RATE = 18  # How many packets each sampled one stands for, in millionths.
TIME = 19  # As in a batch, where ABSENT is NO_TIME.
EXPORTER = 20  # An index into the names that come with the table.
LINE = 21  # The number of the datagram in its burst, or of the packet in its capture.
MARKS = 22
WIDTH = 23

UNSAMPLED = 10**6
IMPOSSIBLE_TIME = 1 << 62

# The bits of MARKS.
REPLY = 1  # The reverse direction of the row before. Only weighted mappings count it.
REPEATED = 2  # A teardown whose counters had come in updates, or the reverse.
SAMPLED = 4
UNTIMELY = 8
RUNNING_TOTAL = 16
RATE_IN_DOUBT = 32
CROWDED_OUT = 64  # To remember this connection, another was forgotten.

COLUMNS = {
    "src": SRC,
    "dst": DST,
    "src_port": SRC_PORT,
    "dst_port": DST_PORT,
    "protocol": PROTOCOL,
    "tcp_flags": TCP_FLAGS,
    "src_as": SRC_AS,
    "dst_as": DST_AS,
    "in_if": IN_IF,
    "out_if": OUT_IF,
}
OPPOSITES = (
    *((SRC + word, DST + word) for word in range(ADDRESS_WORDS)),
    *((SRC_PORT, DST_PORT), (SRC_AS, DST_AS), (IN_IF, OUT_IF)),
)
"""The columns that change places in a reply."""


def new_table(rows: int) -> Numbers:
    return np.empty((rows, WIDTH), np.int64)


def join_tables(tables: list[Numbers]) -> Numbers:
    """Copies nothing in the usual case, where only one has rows."""
    filled = [table for table in tables if len(table)]
    return filled[0] if len(filled) == 1 else np.concatenate([new_table(0), *filled])


@inline_kernel
def byte_at(data: Bytes, at: int) -> int:
    # An unsigned index spares numba its test for a negative one.
    return np.int64(data[np.uint64(at)])  # type: ignore[return-value]


@inline_kernel
def read16(data: Bytes, at: int) -> int:
    """Numbers on the wire are big-endian."""
    return byte_at(data, at) << 8 | byte_at(data, at + 1)


@inline_kernel
def read32(data: Bytes, at: int) -> int:
    return read16(data, at) << 16 | read16(data, at + 2)


@inline_kernel
def clear_row(flows: Numbers, row: int) -> None:
    for column in range(WIDTH):
        flows[row, column] = ABSENT
    flows[row, MARKS] = 0


@inline_kernel
def is_ipv4(flows: Numbers, row: int, column: int) -> bool:
    return bool(flows[row, column + 1] == ABSENT)


@inline_kernel
def set_addresses(flows: Numbers, row: int, version: int, data: Bytes, at: int) -> None:
    """From a source address at `at` with the destination right behind it, as every header has them."""
    words = 1 if version == 4 else ADDRESS_WORDS
    for word in range(ADDRESS_WORDS):
        flows[row, SRC + word] = read32(data, at + 4 * word) if word < words else ABSENT
        flows[row, DST + word] = read32(data, at + 4 * (words + word)) if word < words else ABSENT
