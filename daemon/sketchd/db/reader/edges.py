"""What a window holds of a pane that its edge cuts.

A table knows each key's first and last time. A key with both inside the window counts in full, and one
that ends before or starts after it does not count. For any other, the bounds cover every placement of
its updates, and the value in between takes them to have come when the pane's other updates did.
"""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import msgspec
import numpy as np

from sketchd.db.reader.merging import merged
from sketchd.model.durations import SECOND
from sketchd.native.jit import inline_kernel, kernel
from sketchd.sketches import weights
from sketchd.sketches.arrays import Floats, Hashes, Integers
from sketchd.sketches.table import LAST_TIME, NEGATED_FIRST_TIME, NO_LIMIT, KeyTable, count_below
from sketchd.sketches.weights import CERTAIN, K1, K2, K3


class TimeSpan(NamedTuple):
    """Holds its start and leaves out its end."""

    start: int
    end: int

    @property
    def is_from_the_start(self) -> bool:
        """Whether it is the whole stream, as it stood at `end`."""
        return self.start == ALL_TIME.start


class LastUpdates(NamedTuple):
    rows: int


Extent = TimeSpan | LastUpdates
ALL_TIME = TimeSpan(-1, 1 << 62)

_LEAST_SHARE = 1e-9


class Edge(NamedTuple):
    """A table of a pane that a window cuts, and the timeline of that pane."""

    keys: KeyTable
    timeline: KeyTable

    def shares_in(self, span: TimeSpan) -> Floats:
        """How much of each row is in the span. It is 1 only if all of it is, and 0 only if none is."""
        slots = self.timeline
        sizes = np.ascontiguousarray(weights.gross(slots.sums))
        return _shares(self.keys.maxima, slots.hashes, slots.maxima, sizes, *span)

    def below(self, threshold: int) -> "Edge":
        return Edge(self.keys.take(slice(self.keys.hashes.searchsorted(np.uint64(threshold)))), self.timeline)

    def cut(self, span: TimeSpan) -> KeyTable:
        return cut(self.keys, self.shares_in(span), span)


class Bounds(NamedTuple):
    """A row for each field and a column for each key. All three are one array if nothing is in doubt."""

    low: Floats
    mid: Floats
    high: Floats


class BoundedTable(msgspec.Struct, frozen=True, eq=False):
    table: KeyTable
    """Its sums are net fields. If `ragged`, each field has three columns: low, mid and high."""
    ragged: bool = False

    @classmethod
    def of(
        cls,
        inside: KeyTable,
        edges: Sequence[Edge],
        span: TimeSpan,
        piece_rows: int,
        limit: int = NO_LIMIT,
    ) -> "BoundedTable":
        """`inside` is all that lies wholly in the span."""
        fields = weights.net(inside.sums)
        if not edges:
            return cls(msgspec.structs.replace(inside, held_sums=fields))
        parts = (edge.below(inside.threshold).cut(span) for edge in edges)
        sure = msgspec.structs.replace(inside, held_sums=fields.repeat(3, axis=1))
        return cls(merged(chain([sure], parts), piece_rows, limit), ragged=True)

    @property
    def hashes(self) -> Hashes:
        return self.table.hashes

    def at(self, hashes: Hashes) -> Bounds:
        """Keys that the table lacks get 0."""
        columns = (
            np.ascontiguousarray(self.table.sums.T) if hashes is self.hashes else self.table.sums_at(hashes)
        )
        if not self.ragged or len(columns) < 3:
            return Bounds(columns, columns, columns)
        return Bounds(columns[0::3], columns[1::3], columns[2::3])


def cut(edge: KeyTable, shares: Floats, span: TimeSpan) -> KeyTable:
    """The keys that may have updates in the span, with three columns for each field."""
    bounds, touched = _cut(*weights.inserted_and_deleted(edge.sums), edge.maxima, shares, *span)
    return KeyTable(edge.hashes[touched], bounds, edge.maxima.take(touched, axis=0), edge.threshold)


@inline_kernel
def _is_blurred(times: Integers, row: int, start: int, end: int) -> bool:
    """History rounds times outwards to whole seconds. That matters where an edge is in one of those two."""
    first, after = -times[row, NEGATED_FIRST_TIME], times[row, LAST_TIME] + 1
    in_first = first < start < first + SECOND or first < end < first + SECOND
    in_last = after - SECOND < start < after or after - SECOND < end < after
    return bool(first % SECOND == 0 and after % SECOND == 0 and (in_first or in_last))


@inline_kernel
def _weight_before(time: int, seconds: Hashes, slots: Integers, sizes: Floats, earlier: Floats) -> float:
    slot = max(count_below(seconds, np.uint64(time // SECOND + 1)) - 1, 0)
    first, last = -slots[slot, NEGATED_FIRST_TIME], slots[slot, LAST_TIME]
    return float(earlier[slot] + sizes[slot] * min(max((time - first) / (last - first + 1), 0.0), 1.0))


@kernel
def _shares(times: Integers, seconds: Hashes, slots: Integers, sizes: Floats, start: int, end: int) -> Floats:
    shares, earlier = np.zeros(len(times)), np.zeros(len(sizes))
    for slot in range(1, len(sizes)):
        earlier[slot] = earlier[slot - 1] + sizes[slot - 1]
    for row in range(len(times)):
        first, after = -times[row, NEGATED_FIRST_TIME], times[row, LAST_TIME] + 1
        if first >= start and after <= end:
            shares[row] = 1.0
        elif after > start and first < end:
            inside = whole = 0.0
            if len(sizes):
                inside = _weight_before(min(after, end), seconds, slots, sizes, earlier)
                inside -= _weight_before(max(first, start), seconds, slots, sizes, earlier)
                whole = _weight_before(after, seconds, slots, sizes, earlier)
                whole -= _weight_before(first, seconds, slots, sizes, earlier)
            shares[row] = min(max(inside / whole if whole > 0 else 0.5, _LEAST_SHARE), 1 - _LEAST_SHARE)
    return shares


@kernel
def _cut(
    inserted: Floats, deleted: Floats, times: Integers, shares: Floats, start: int, end: int
) -> tuple[Floats, Integers]:
    touched = shares.nonzero()[0]
    fields = inserted.shape[1]
    bounds = np.empty((len(touched), 3 * fields))
    for place, row in enumerate(touched):
        share = shares[row]
        for field in range(fields):
            net = inserted[row, field] - deleted[row, field]
            if share == 1:
                low = high = net
            elif field < K3:
                low, high = -deleted[row, field], inserted[row, field]
            else:  # These have either sign, and never outweigh the variance.
                high = inserted[row, K2] + deleted[row, K2]
                low = -high
            bounds[place, 3 * field], bounds[place, 3 * field + 2] = low, high
            bounds[place, 3 * field + 1] = np.rint(net * share) if field == CERTAIN else net * share
        plain = deleted[row, CERTAIN] == 0 and (fields == 1 or inserted[row, K1] + deleted[row, K1] == 0)
        if share < 1 and plain and not _is_blurred(times, int(row), start, end):
            # The first and the last update each weigh at least 1, and their times are known.
            ends_inside = int(-times[row, NEGATED_FIRST_TIME] >= start) + int(times[row, LAST_TIME] < end)
            between = inserted[row, CERTAIN] - 2
            bounds[place, 0] = ends_inside
            bounds[place, 1] = ends_inside + np.rint(between * share)
            bounds[place, 2] = ends_inside + between
    return bounds, touched
