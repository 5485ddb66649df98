"""Which fields each stream declares, in a form that a kernel can check updates against."""

import shlex
from collections.abc import Sequence

import numpy as np

from sketchd.model.batch import Batch, Bytes, Records
from sketchd.model.fields import MAX_FIELD_NAME_BYTES, MAX_FIELDS, fields_in
from sketchd.model.messages import spell
from sketchd.model.validation import nearest
from sketchd.native.columns import lengthened
from sketchd.native.intrinsics import load_byte, load_word
from sketchd.native.jit import inline_kernel, kernel
from sketchd.sketches.arrays import Mask

_NAME_BYTES = MAX_FIELD_NAME_BYTES + 1
_LIST_BYTES, _LAST = MAX_FIELDS * _NAME_BYTES, MAX_FIELDS - 1


class FieldLists:
    """Most streams share a list, so each goes by a number. 0 is the empty one."""

    def __init__(self) -> None:
        self.names: Bytes = np.zeros(_LIST_BYTES, np.uint8)
        """For each list, `MAX_FIELDS` times a name, padded, and one more than its length."""
        self._numbers: dict[tuple[str, ...], int] = {(): 0}

    @property
    def if_any(self) -> Bytes | None:
        """`names`. With None, a kernel is compiled without the check, which slows even plain updates."""
        return self.names if len(self._numbers) > 1 else None

    def number_of(self, names: tuple[str, ...]) -> int:
        if names not in self._numbers:
            start = _LIST_BYTES * self._numbers.setdefault(names, len(self._numbers))
            spelled = b"".join(
                one.ljust(MAX_FIELD_NAME_BYTES) + bytes([len(one) + 1]) for one in map(str.encode, names)
            )
            self.names = lengthened(self.names, start + _LIST_BYTES)
            self.names[start : start + len(spelled)] = list(spelled)
        return self._numbers[names]

    def fitting(self, batch: Batch, names: tuple[str, ...], latest: int) -> Mask:
        """For each series of the batch, whether any of its updates has no other fields than these."""
        number = self.number_of(names)
        return _fitting(batch.records, batch.text, len(batch.table.names), latest, self.names, number)


def fault_in(packed: bytes, stream: str, declared: Sequence[str], exists: bool) -> str:
    names = [spell(name) for name, _ in fields_in(packed)]
    if unknown := [name for name in names if name not in declared]:
        command = shlex.join(["sketchd", "streams", "set", stream, f"fields={','.join(unknown)}"])
        way = f"as with `{command}`" if exists else "in `[[streams]]` or with `POST /v1/updates?fields=`"
        hint = f"add it to the stream's `fields`, {way}"
        hint = f"{guess} If not, {hint}" if (guess := nearest(unknown[0], declared)) else hint
        return f"`{stream}` does not declare the field `{unknown[0]}`; {hint}"
    if twice := [name for name in names if names.count(name) > 1]:
        return f"the field `{twice[0]}` is given twice"
    return f"`{stream}` would have more than {MAX_FIELDS} fields"


@inline_kernel
def are_declared(record: np.void, text: Bytes, names: Bytes, number: int) -> bool:
    """Whether that list has each of its fields, and it has none twice."""
    at = np.int64(record["fields_start"]).item()
    end, place, seen = at + np.int64(record["fields_length"]).item(), 0, 0
    while at < end:
        length, last = load_byte(text, at), place + MAX_FIELDS
        # They mostly come in the order of the list.
        while not _is_name(text, at + 2, length, names, _LIST_BYTES * number + _NAME_BYTES * (place & _LAST)):
            place += 1
            if place == last:
                return False
        if seen & 1 << (place & _LAST):
            return False
        seen, place, at = seen | 1 << (place & _LAST), place + 1, at + 2 + length + load_byte(text, at + 1)
    return True


@inline_kernel
def _is_name(text: Bytes, at: int, length: int, names: Bytes, start: int) -> bool:
    if load_byte(names, start + MAX_FIELD_NAME_BYTES) != length + 1:
        return False
    if length <= 8 and at + 8 <= len(text):
        return bool((load_word(text, at) ^ load_word(names, start)) << np.uint64(64 - 8 * length) == 0)
    differing = 0
    for offset in range(length):
        differing |= load_byte(text, at + offset) ^ load_byte(names, start + offset)
    return differing == 0


@kernel
def _fitting(records: Records, text: Bytes, series: int, latest: int, names: Bytes, number: int) -> Mask:
    found = np.zeros(series, np.bool_)
    for index in range(len(records)):
        record = records[index]
        if record["time"] <= latest and not found[record["series"]]:
            found[record["series"]] = are_declared(record, text, names, number)
    return found
