"""Why a datagram or packet was not counted: a number in a kernel, a reject outside."""

import numpy as np

from sketchd.formats.flows.table import Numbers
from sketchd.model.batch import MAX_DELTA, Rejects
from sketchd.model.messages import Reject

NONE = 0
NOT_FLOWS = 1
BAD_LENGTH = 2
BAD_RECORD = 3
BAD_TEMPLATE = 4
NO_TEMPLATE = 5
SHORT_PACKET = 6
BAD_IP_HEADER = 7
UNKNOWN_LINK = 8
BAD_BLOCK = 9
BAD_TIME = 10
TOO_HEAVY = 11

_DESCRIPTIONS = {
    NOT_FLOWS: ("bad_datagram", "the datagram is not NetFlow v5 or v9, IPFIX or sFlow v5"),
    BAD_LENGTH: ("bad_datagram", "the datagram is cut off, or its lengths are impossible"),
    BAD_RECORD: ("bad_datagram", "a record runs past the end of its set"),
    BAD_TEMPLATE: ("bad_template", "a template is cut off, has a reserved id or describes no bytes"),
    NO_TEMPLATE: ("no_template", "a data set's template did not come; have the exporter send it more often"),
    SHORT_PACKET: ("bad_packet", "the packet ends before its IP addresses do"),
    BAD_IP_HEADER: ("bad_packet", "the packet's IP header is malformed"),
    UNKNOWN_LINK: ("unknown_link_type", "the link type is not Ethernet, raw IP, loopback or Linux cooked"),
    BAD_BLOCK: ("bad_packet", "a packet overruns its block, or names an interface that was not described"),
    BAD_TIME: ("bad_time", "the packet's time is impossible"),
    TOO_HEAVY: ("bad_delta", f"the flow's weight is above {MAX_DELTA}"),
}


def add_fault(rejects: Rejects, fault: int, line: int, text: str = "", count: int = 1) -> None:
    code, reason = _DESCRIPTIONS[fault]
    rejects.add(Reject(line=line, code=code, reason=reason, text=text))
    rejects.counts[code] += count - 1


def add_packet_faults(rejects: Rejects, faults: Numbers, first_line: int) -> None:
    """Given a fault or NONE for each packet. One example stands for each kind of fault."""
    if faults.any():
        for fault, first, count in zip(
            *np.unique(faults, return_index=True, return_counts=True), strict=True
        ):
            if fault != NONE:
                add_fault(rejects, int(fault), first_line + int(first), count=int(count))
