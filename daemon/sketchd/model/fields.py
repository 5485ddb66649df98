"""The fields of an update, as batches, tails and the journal hold them: one after another, in any order.

    | length of the name u8 | length of the value u8 | name | value |

An empty value is no value. Names travel with each update, so a stream's list can grow, and two sites' lists
need not agree. The limits let the longest update fit one page of a tail.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import xxhash

from sketchd.model.messages import SketchdError

MAX_FIELDS = 16
MAX_FIELD_NAME_BYTES = 32
MAX_VALUE_BYTES = 180
MAX_FIELDS_BYTES = MAX_FIELDS * (2 + MAX_FIELD_NAME_BYTES + MAX_VALUE_BYTES)
KEPT_OF_A_LONG_VALUE = MAX_VALUE_BYTES - 17

_NAME = re.compile(r'[^\s\x00-\x1f\x7f-\x9f",=\\\ud800-\udfff]+')
_TAKEN = {"p": "the probability", "t": "the time", "g": "the group"}


def check_field_names(names: Sequence[str]) -> None:
    """Raises ValueError, with the cause."""
    for name, uses in Counter(names).items():
        if name in _TAKEN:
            raise ValueError(
                f"a field cannot be called `{name}`, since `{name}=` on a line is {_TAKEN[name]}"
            )
        if not _NAME.fullmatch(name) or len(name.encode()) > MAX_FIELD_NAME_BYTES:
            raise ValueError(
                f"a field cannot be called {name[:80]!r}: a name is 1 to {MAX_FIELD_NAME_BYTES} bytes, "
                "without spaces, commas, quotes, backslashes or `=`"
            )
        if uses > 1:
            raise ValueError(f"the field `{name}` is listed twice")
    if len(names) > MAX_FIELDS:
        raise ValueError(f"a stream has at most {MAX_FIELDS} fields, and `{names[MAX_FIELDS]}` is one more")


def declarable(names: Sequence[str], code: str) -> tuple[str, ...]:
    """The names that a sender gave, or an error with this code."""
    try:
        check_field_names(names)
    except ValueError as error:
        raise SketchdError(code, str(error)) from None
    return tuple(names)


def shortened(value: bytes) -> bytes:
    """A long value keeps its start, up to a whole character, then `~` and a digest that tells it apart."""
    if len(value) <= MAX_VALUE_BYTES:
        return value
    end = KEPT_OF_A_LONG_VALUE
    while end > KEPT_OF_A_LONG_VALUE - 3 and value[end] >> 6 == 2:
        end -= 1
    return b"%s~%016x" % (value[:end], xxhash.xxh64_intdigest(value) >> 3)


def fields_in(packed: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 0
    while at < len(packed):
        middle = at + 2 + packed[at]
        name, at = packed[at + 2 : middle], middle + packed[at + 1]
        yield name, packed[middle:at]
