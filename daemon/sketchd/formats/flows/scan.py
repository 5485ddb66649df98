"""The first pass over a burst of datagrams: tell the formats apart, and check their lengths.

    NetFlow v5  version, count, 20 more bytes, then records of 48 bytes
    NetFlow v9  version, count, uptime, time, sequence, domain, then sets
    IPFIX       version, length, time, sequence, domain, then sets
    set         id, length, then templates (ids below 256) or the records of template `id`

sFlow needs no template, so it is read on the spot. The others leave a list of sets.
"""

from typing import NamedTuple

import numpy as np

from sketchd.formats.flows.faults import BAD_LENGTH, NONE, NOT_FLOWS
from sketchd.formats.flows.frames import new_frames
from sketchd.formats.flows.sflow import MIN_SAMPLE_BYTES, SFLOW_MAGIC, address_size, read_sflow
from sketchd.formats.flows.table import LINE, Numbers, new_table, read16, read32
from sketchd.model.batch import Bytes
from sketchd.model.durations import SECOND
from sketchd.native.jit import borrowing_kernel

NETFLOW_5 = 5
NETFLOW_9 = 9
IPFIX = 10

_V5_HEADER_BYTES = 24
_V5_RECORD_BYTES = 48
_V9_HEADER_BYTES = 20
_IPFIX_HEADER_BYTES = 16
_SET_HEADER_BYTES = 4


class DatagramScan(NamedTuple):
    sets: Numbers
    """Rows of datagram, version, domain, id, start, end, export time. For v5 the id is the sampling rate."""
    samples: Numbers
    """The flows of the sFlow datagrams, still without their EXPORTER."""
    frames: Numbers
    """For each of those, its sampled frame."""
    agent_sizes: Numbers
    """For each datagram, the size of the agent address at its byte 8. It is 0 unless it gave samples."""
    faults: Numbers
    """For each datagram, a fault or NONE."""


def scan(data: Bytes, ends: Numbers, tally: Numbers) -> DatagramScan:
    size = int(ends[-1]) if len(ends) else 0
    found = DatagramScan(
        sets=np.empty((size // _SET_HEADER_BYTES, 7), np.int64),
        samples=new_table(size // MIN_SAMPLE_BYTES + 1),
        frames=new_frames(size // MIN_SAMPLE_BYTES + 1),
        agent_sizes=np.zeros(len(ends), np.int64),
        faults=np.zeros(len(ends), np.int64),
    )
    sets, samples = _scan(data, ends, found, tally)
    # Copies free the room for the worst case, which the steps that follow then use again.
    return found._replace(
        sets=found.sets[:sets].copy(),
        samples=found.samples[:samples].copy(),
        frames=found.frames[:samples].copy(),
    )


@borrowing_kernel
def _scan(data: Bytes, ends: Numbers, found: DatagramScan, tally: Numbers) -> tuple[int, int]:
    sets = samples = 0
    for datagram in range(len(ends)):
        start, end = ends[datagram - 1] if datagram else 0, ends[datagram]
        first_set, first_sample = sets, samples
        version = read16(data, start) if start + 4 <= end else -1
        if version == NETFLOW_5:
            sets, fault = _scan_v5(data, start, end, found.sets, sets)
        elif version == NETFLOW_9:
            sets, fault = _scan_sets(data, start, start + _V9_HEADER_BYTES, end, found.sets, sets)
        elif version == IPFIX:
            sets, fault = _scan_ipfix(data, start, end, found.sets, sets)
        elif version == 0 and read32(data, start) == SFLOW_MAGIC:
            samples, fault = read_sflow(data, start, end, found.samples, found.frames, samples, tally)
        else:
            fault = NOT_FLOWS
        found.faults[datagram] = fault
        if fault != NONE:
            sets = first_set
        for row in range(first_set, sets):
            found.sets[row, 0] = datagram
        for row in range(first_sample, samples):
            found.samples[row, LINE] = datagram + 1
            found.agent_sizes[datagram] = address_size(data, start + 4)
    return sets, samples


@borrowing_kernel
def _scan_v5(data: Bytes, start: int, end: int, sets: Numbers, row: int) -> tuple[int, int]:
    first = start + _V5_HEADER_BYTES
    last = first + _V5_RECORD_BYTES * read16(data, start + 2)
    if last > end:
        return row, BAD_LENGTH
    time = read32(data, start + 8) * SECOND + min(read32(data, start + 12) // 1000, SECOND - 1)
    _put_set(sets, row, (NETFLOW_5, 0, read16(data, start + 22) & 0x3FFF, first, last, time))
    return row + 1, NONE


@borrowing_kernel
def _scan_ipfix(data: Bytes, start: int, end: int, sets: Numbers, row: int) -> tuple[int, int]:
    """A datagram may hold several messages, and padding after them."""
    fault = NONE
    while fault == NONE and start + 4 <= end and read16(data, start) == IPFIX:
        message_end = start + read16(data, start + 2)
        if message_end > end:
            return row, BAD_LENGTH
        row, fault = _scan_sets(data, start, start + _IPFIX_HEADER_BYTES, message_end, sets, row)
        start = message_end
    return row, fault


@borrowing_kernel
def _scan_sets(data: Bytes, header: int, at: int, end: int, sets: Numbers, row: int) -> tuple[int, int]:
    if at > end:
        return row, BAD_LENGTH
    version, time, domain = read16(data, header), read32(data, at - 12) * SECOND, read32(data, at - 4)
    while at + _SET_HEADER_BYTES <= end:
        length = read16(data, at + 2)
        if length < _SET_HEADER_BYTES or at + length > end:
            # Some exporters fill the rest of a datagram with zeros.
            return row, NONE if is_zero(data, at, end) else BAD_LENGTH
        _put_set(sets, row, (version, domain, read16(data, at), at + _SET_HEADER_BYTES, at + length, time))
        row += 1
        at += length
    return row, NONE


@borrowing_kernel
def _put_set(sets: Numbers, row: int, values: tuple[int, ...]) -> None:
    for column, value in enumerate(values, 1):
        sets[row, column] = value


@borrowing_kernel
def is_zero(data: Bytes, start: int, end: int) -> bool:
    while start < end and not data[start]:
        start += 1
    return start == end
