"""The table that every format fills: a row for each flow record or packet, all of it int64.

An address is four 32-bit words, of which IPv4 uses the first. So no value is negative, and -1 can
stand for a column that the source did not give.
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
IP_VERSION = 8
SRC_PORT = 9
DST_PORT = 10
PROTOCOL = 11
TCP_FLAGS = 12
SRC_AS = 13
DST_AS = 14
IN_IF = 15
OUT_IF = 16
PACKETS = 17
BYTES = 18
RATE = 19  # One packet in this many was sampled.
TIME = 20  # As in a batch, where ABSENT is NO_TIME.
EXPORTER = 21  # An index into the names that come with the table.
LINE = 22  # The number of the datagram in its burst, or of the packet in its capture.
WIDTH = 23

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


@inline_kernel
def set_addresses(flows: Numbers, row: int, version: int, data: Bytes, at: int) -> None:
    """From a source address at `at` with the destination right behind it, as every header has them."""
    flows[row, IP_VERSION] = version
    words = 1 if version == 4 else ADDRESS_WORDS
    for word in range(words):
        flows[row, SRC + word] = read32(data, at + 4 * word)
        flows[row, DST + word] = read32(data, at + 4 * (words + word))
