"""802.11 frames: control, duration, three addresses, sequence, then what the control bits add."""

from sketchd.formats.flows.faults import ENCRYPTED, NOT_IP
from sketchd.formats.flows.layers import LLC, WIFI_SUBFRAME, peek
from sketchd.model.batch import Bytes
from sketchd.native.jit import borrowing_kernel

SUBFRAME_HEADER_BYTES = 14  # Two addresses and a length.

_DATA_MASK, _DATA, _QOS = 0x4F, 0x08, 0x80
_FOUR_ADDRESSES, _PROTECTED, _HT_CONTROL = 0x03, 0x40, 0x80
_AGGREGATE = 0x80
_SNAP = 0xAAAA0300
_MOST_UNANNOUNCED_BYTES = 28


@borrowing_kernel
def enter_wifi(data: Bytes, start: int, end: int) -> tuple[int, int]:
    kind, flags = peek(data, start, end, 1), peek(data, start + 1, end, 1)
    if kind & _DATA_MASK != _DATA:
        return -NOT_IP, start + 2
    at = start + (30 if flags & _FOUR_ADDRESSES == _FOUR_ADDRESSES else 24)
    layer, lead = LLC, 0
    if kind & _QOS:
        if peek(data, at, end, 1) & _AGGREGATE:
            layer, lead = WIFI_SUBFRAME, SUBFRAME_HEADER_BYTES
        at += 6 if flags & _HT_CONTROL else 2
    # Padding, a mesh header and the nonce of a frame that the card decrypted may all come first.
    # Not every link type tells of them, so look for the header that every packet starts with.
    for body in range(at, at + _MOST_UNANNOUNCED_BYTES + 1, 2):
        if peek(data, body + lead, end, 5) == _SNAP << 8:
            return layer, body
    return -ENCRYPTED if flags & _PROTECTED else -NOT_IP, at
