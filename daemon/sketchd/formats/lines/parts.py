"""The parts that an update has in both spellings. Each setter returns a fault."""

import numpy as np

from sketchd.formats.text import faults
from sketchd.model.batch import MAX_TEXT_BYTES, Bytes
from sketchd.native.decimals import parse_decimal
from sketchd.native.hashing import hash_span
from sketchd.native.jit import inline_kernel

TEXT_FORM, JSON_FORM = 0, 1
"""The forms of a name's Spelling."""


@inline_kernel
def set_probability(record: np.void, text: Bytes, start: int, end: int) -> int:
    p = parse_decimal(text, start, end)
    record["p"] = p
    return faults.NONE if 0 < p <= 1 else faults.BAD_PROBABILITY


@inline_kernel
def set_group(record: np.void, text: Bytes, start: int, end: int, seed: np.uint64) -> int:
    """An empty group is no group."""
    if end > start:
        record["group_hash"] = hash_span(text, start, end, seed)
        record["group_start"], record["group_length"] = start, min(end - start, MAX_TEXT_BYTES)
    return faults.NONE
