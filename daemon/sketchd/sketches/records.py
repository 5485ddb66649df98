"""Updates with their fields."""

from sketchd.model.batch import Bytes
from sketchd.model.fields import MAX_FIELD_NAME_BYTES, MAX_FIELDS, MAX_VALUE_BYTES
from sketchd.native.intrinsics import load_byte
from sketchd.native.jit import inline_kernel


@inline_kernel
def are_well_formed(text: Bytes, at: int, end: int) -> bool:
    """Whether these bytes, which come from a file, are the fields of an update."""
    for _ in range(MAX_FIELDS):
        if at + 2 <= end:
            name, value = load_byte(text, at), load_byte(text, at + 1)
            if not 0 < name <= MAX_FIELD_NAME_BYTES or value > MAX_VALUE_BYTES:
                return False
            at += 2 + name + value
    return at == end
