"""Which fields each stream declares, in a form that a kernel can check updates against."""

import shlex
from collections.abc import Sequence

import numpy as np

from sketchd.model.batch import Batch, Bytes, Records
from sketchd.model.fields import MAX_FIELDS, fields_in
from sketchd.model.messages import spell
from sketchd.model.validation import nearest
from sketchd.native.columns import lengthened
from sketchd.native.hashing import hash_key, hash_span
from sketchd.native.intrinsics import load_byte
from sketchd.native.jit import inline_kernel, kernel
from sketchd.sketches.arrays import Hashes, Mask


class FieldLists:
    """Most streams share a list, so each goes by a number. 0 is the empty one."""

    def __init__(self) -> None:
        self.hashes: Hashes = np.zeros(MAX_FIELDS, np.uint64)
        """Of the names, `MAX_FIELDS` for each list."""
        self._numbers: dict[tuple[str, ...], int] = {(): 0}

    def number_of(self, names: tuple[str, ...]) -> int:
        if names not in self._numbers:
            start = MAX_FIELDS * self._numbers.setdefault(names, len(self._numbers))
            self.hashes = lengthened(self.hashes, start + MAX_FIELDS)
            self.hashes[start : start + len(names)] = [hash_key(name.encode(), 0) for name in names]
        return self._numbers[names]

    def fitting(self, batch: Batch, names: tuple[str, ...], latest: int) -> Mask:
        """For each series of the batch, whether any of its updates has no other fields than these."""
        number = self.number_of(names)
        return _fitting(batch.records, batch.text, len(batch.table.names), latest, self.hashes, number)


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
def are_declared(record: np.void, text: Bytes, hashes: Hashes, number: int) -> bool:
    """Whether that list has each of its fields, and it has none twice."""
    at = np.int64(record["fields_start"]).item()
    end, place, seen = at + np.int64(record["fields_length"]).item(), 0, 0
    while at < end:
        middle, tries = at + 2 + load_byte(text, at), 0
        name = hash_span(text, at + 2, middle, np.uint64(0))
        while hashes[np.uint64(MAX_FIELDS * number + place)] != name and tries < MAX_FIELDS:
            place, tries = (place + 1) % MAX_FIELDS, tries + 1
        if tries == MAX_FIELDS or seen & 1 << place:
            return False
        # They mostly come in the order of the list.
        seen, place, at = seen | 1 << place, (place + 1) % MAX_FIELDS, middle + load_byte(text, at + 1)
    return True


@kernel
def _fitting(records: Records, text: Bytes, series: int, latest: int, hashes: Hashes, number: int) -> Mask:
    found = np.zeros(series, np.bool_)
    for index in range(len(records)):
        record = records[index]
        if record["time"] <= latest and not found[record["series"]]:
            found[record["series"]] = are_declared(record, text, hashes, number)
    return found
