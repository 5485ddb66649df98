"""Writing one field of an update, as `model.fields` lays it out: first its name, and then its value.

Either step may write over the `WORD_PAIR` bytes that follow it, unless its text is in place already.
"""

import numpy as np

from sketchd.model.batch import Bytes
from sketchd.model.fields import KEPT_OF_A_LONG_VALUE, MAX_VALUE_BYTES
from sketchd.native.copying import copy_text
from sketchd.native.hashing import hash_span
from sketchd.native.intrinsics import load_byte
from sketchd.native.jit import borrowing_kernel, inline_kernel

_TILDE = ord("~")
_HEX_DIGITS = np.array(list(b"0123456789abcdef"), np.uint8)


@inline_kernel
def put_name(source: Bytes, start: int, end: int, target: Bytes, field: int) -> int:
    """Starts a field at `field`. Returns where its value goes."""
    target[np.uint64(field)] = end - start
    copy_text(source, start, end - start, target, field + 2)
    return field + 2 + end - start


@inline_kernel
def put_value(source: Bytes, start: int, end: int, target: Bytes, field: int, at: int) -> int:
    """Returns where the field ends."""
    length = end - start
    if length > MAX_VALUE_BYTES:
        length = _put_shortened(source, start, end, target, at)
    else:
        copy_text(source, start, length, target, at)
    target[np.uint64(field + 1)] = length
    return at + length


@borrowing_kernel
def _put_shortened(source: Bytes, start: int, end: int, target: Bytes, at: int) -> int:
    digest, kept = hash_span(source, start, end, np.uint64(0)), KEPT_OF_A_LONG_VALUE
    while kept > KEPT_OF_A_LONG_VALUE - 3 and load_byte(source, start + kept) >> 6 == 2:
        kept -= 1
    copy_text(source, start, kept, target, at)
    target[at + kept] = _TILDE
    for place in range(16):
        target[at + kept + 16 - place] = _HEX_DIGITS[digest >> np.uint64(4 * place) & np.uint64(15)]
    return kept + 17
