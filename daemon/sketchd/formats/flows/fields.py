"""Writes the fields that a mapping gives each flow."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from sketchd.formats.fields import put_name, put_value
from sketchd.formats.flows.filters import Series
from sketchd.formats.flows.spelling import PART_BYTES, SpelledParts
from sketchd.formats.flows.table import ABSENT, Numbers
from sketchd.formats.mappings import Parts
from sketchd.model.batch import Bytes
from sketchd.native.copying import WORD_PAIR
from sketchd.native.jit import borrowing_kernel

Bounds = NDArray[np.uint32]
"""Where each flow's fields start in the text, and then where the last one's end."""


class FlowFields:
    def __init__(self, fields: Sequence[tuple[str, Parts]], spellings: Mapping[Parts, int]) -> None:
        self.names = tuple(name for name, _ in fields)
        self.most_bytes = sum(2 + len(name.encode()) + PART_BYTES * len(parts) for name, parts in fields)
        """For one flow."""
        names, plan = bytearray(), []
        for name, parts in fields:
            plan.append((len(names), len(names) + len(name.encode()), spellings[parts]))
            names += name.encode()
        self._names, self._plan = np.frombuffer(names + bytes(WORD_PAIR), np.uint8), np.array(plan, np.int64)

    def write(self, spelled: SpelledParts, series: Series, text: Bytes, at: int, bounds: Bounds) -> int:
        """For the flows that have a series. Returns where the text now ends."""
        return _write(self._names, self._plan, spelled, series, text, at, bounds)


@borrowing_kernel
def _write(
    names: Bytes, plan: Numbers, spelled: SpelledParts, series: Series, text: Bytes, at: int, bounds: Bounds
) -> int:
    """A row of `plan` is the span of a field's name, and the number of its spelling."""
    bounds[0] = at
    for row in range(len(series)):
        for field in range(0 if series[row] == ABSENT else len(plan)):
            spelling = np.uint64(plan[field, 2])
            start, length = spelled.starts[spelling, row], spelled.lengths[spelling, row]
            if length:
                value_at = put_name(names, plan[field, 0], plan[field, 1], text, at)
                at = put_value(text, start, start + length, text, at, value_at)
        bounds[row + 1] = at
    return at
