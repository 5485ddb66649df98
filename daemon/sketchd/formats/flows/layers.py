"""What the walk through a frame may meet next.

A *layer* is an EtherType, or one of the names below. Each step of the walk returns the next layer and
where it starts, or a negated fault to end the walk. A step reads with `peek`, and then moves past all
that it read. So one test, after the step, finds any header that was cut off.
"""

from sketchd.formats.flows.table import byte_at
from sketchd.model.batch import Bytes
from sketchd.native.jit import inline_kernel

IPV4 = 0x0800
IPV6 = 0x86DD
ETHERNET = 0x6558
PPP = 0x880B
PPPOE = 0x8864
MPLS = 0x8847
LLC = 0x8870

ANY_IP = 0x10000  # The version nibble must tell.
ETHER_TYPE = 0x10001  # Two bytes that name the next layer.
WIFI = 0x10002
WIFI_SUBFRAME = 0x10003  # One of several packets in a frame.


@inline_kernel
def peek(data: Bytes, at: int, end: int, size: int) -> int:
    """A big-endian number. Bytes past `end` read as zeros."""
    number = 0
    for place in range(at, at + size):
        number = number << 8 | (byte_at(data, place) if place < end else 0)
    return number


@inline_kernel
def peek_little(data: Bytes, at: int, end: int, size: int) -> int:
    number = 0
    for place in range(min(at + size, end) - 1, at - 1, -1):
        number = number << 8 | byte_at(data, place)
    return number
