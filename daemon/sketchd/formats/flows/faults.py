"""Why a datagram, record or packet gave no update: a number in a kernel, a reject or a skip outside."""

import numpy as np

from sketchd.formats.flows.table import Numbers
from sketchd.model.batch import MAX_DELTA, Rejects, Remarks
from sketchd.model.messages import Reject
from sketchd.native.jit import inline_kernel

NONE = 0
NOT_FLOWS = 1
BAD_LENGTH = 2
BAD_RECORD = 3
BAD_TEMPLATE = 4
NO_TEMPLATE = 5
SHORT_PACKET = 6
BAD_HEADER = 7
UNKNOWN_LINK = 8
BAD_BLOCK = 9
TOO_HEAVY = 10

# Healthy input has these too, so they are no rejects.
NOT_IP = 11
ENCRYPTED = 12
UNKNOWN_PROTOCOL = 13
BAD_CHECKSUM = 14
NOT_A_FLOW = 15
MISSING_KEY = 16
FILTERED = 17
NO_WEIGHT = 18
REPEATED_TEARDOWN = 19

_SKIPS = {
    NOT_IP: "not_ip",
    ENCRYPTED: "encrypted",
    UNKNOWN_PROTOCOL: "unknown_protocol",
    BAD_CHECKSUM: "bad_checksum",
    NOT_A_FLOW: "not_a_flow",
    MISSING_KEY: "missing_key",
    FILTERED: "filtered",
    NO_WEIGHT: "no_weight",
    REPEATED_TEARDOWN: "repeated_teardown",
}
_DESCRIPTIONS = {
    NOT_FLOWS: ("bad_datagram", "the datagram is not NetFlow v5 or v9, IPFIX or sFlow v5"),
    BAD_LENGTH: ("bad_datagram", "the datagram is cut off, or its lengths are impossible"),
    BAD_RECORD: ("bad_datagram", "a record runs past the end of its set"),
    BAD_TEMPLATE: ("bad_template", "a template is cut off, has a reserved id or describes no bytes"),
    NO_TEMPLATE: ("no_template", "a data set's template did not come; have the exporter send it more often"),
    SHORT_PACKET: ("bad_packet", "the packet ends before its IP addresses do"),
    BAD_HEADER: ("bad_packet", "the packet's IP header, or one before it, is malformed"),
    UNKNOWN_LINK: ("unknown_link_type", "the link type is not one that sketchd reads"),
    BAD_BLOCK: ("bad_packet", "a packet overruns its block, or names an interface that was not described"),
    TOO_HEAVY: ("bad_delta", f"the flow's weight is above {MAX_DELTA}"),
}


def add_fault(rejects: Rejects, fault: int, line: int, text: str = "", count: int = 1) -> None:
    code, reason = _DESCRIPTIONS[fault]
    rejects.add(Reject(line=line, code=code, reason=reason, text=text))
    rejects.counts[code] += count - 1


def new_tally() -> Numbers:
    """For each fault, how often it was met and the first line with it."""
    return np.zeros((max(_SKIPS) + 1, 2), np.int64)


@inline_kernel
def count_fault(tally: Numbers, fault: int, line: int) -> None:
    if not tally[fault, 0]:
        tally[fault, 1] = line
    tally[fault, 0] += 1


def report_tally(tally: Numbers, rejects: Rejects, remarks: Remarks) -> None:
    """One example stands for each kind of reject."""
    for fault, (count, line) in enumerate(tally.tolist()):
        if count and fault in _SKIPS:
            remarks.skipped[_SKIPS[fault]] = count
        elif count:
            add_fault(rejects, fault, line, count=count)
