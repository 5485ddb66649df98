"""The heaviest keys: a mergeable Misra-Gries summary that remembers how much of each key it missed.

Weight here is gross, insertions plus deletions, so the bounds hold whatever is deleted:

- a key that is not listed has had at most `floor`;
- a listed key's sums lack updates that weigh at most `missed`, often 0 for the heaviest.

`floor` never exceeds the total weight divided by the capacity.
"""

from collections.abc import Sequence

import msgspec
import numpy as np

from sketchd.sketches import weights
from sketchd.sketches.arrays import Floats, Hashes, Integers
from sketchd.sketches.narrow import Narrow, narrowed
from sketchd.sketches.table import KeyTable, locate, merge


class Heavy(msgspec.Struct, frozen=True, eq=False):
    table: KeyTable
    held_spared: Floats | Narrow
    """`floor` less `missed`. Stored this way round because it then adds up in a merge."""
    floor: float

    @classmethod
    def exact(cls, table: KeyTable) -> "Heavy":
        """From a table that lists every key."""
        return cls(table, np.zeros(len(table)), 0.0)

    @classmethod
    def merge(cls, parts: Sequence["Heavy"]) -> "Heavy":
        floor, listing = sum(part.floor for part in parts), [part for part in parts if len(part.table)]
        if len(listing) == 1:
            return cls(listing[0].table, listing[0].spared, floor)
        spared = merge([part.table.with_sums(part.spared.reshape(-1, 1)) for part in listing]).sums.ravel()
        return cls(merge([part.table for part in listing]), spared, floor)

    @property
    def spared(self) -> Floats:
        return np.asarray(self.held_spared)

    @property
    def missed(self) -> Floats:
        missed: Floats = self.floor - self.spared
        # Sums of expected counts round differently in a different order.
        missed[missed <= 1e-12 * self.floor] = 0
        return missed

    def packed(self) -> "Heavy":
        return Heavy(self.table.packed(), narrowed(self.held_spared), self.floor)

    def without_times(self) -> "Heavy":
        return Heavy(self.table.with_sums(self.table.held_sums), self.held_spared, self.floor)

    def among(self, hashes: Hashes) -> "Heavy":
        """Only these sorted keys. The floor no longer bounds the others."""
        rows = (locate(hashes, self.table.hashes) >= 0).nonzero()[0]
        return Heavy(self.table.take(rows), self.spared[rows], self.floor)

    def with_floor(self, floor: float) -> "Heavy":
        """A higher bound on the keys that are not listed, which takes nothing from those that are."""
        return Heavy(self.table, self.spared + (floor - self.floor), floor)

    def trimmed(self, capacity: int) -> "Heavy":
        rise, listed = heaviest(weights.gross(self.table.sums) - self.spared, capacity)
        return Heavy(self.table.take(listed), self.spared[listed] + rise, self.floor + rise)


def capacity_for(k: int) -> int:
    return max(k // 4, min(k, 256))


def heaviest(scores: Floats, capacity: int) -> tuple[float, Integers]:
    """The largest score that is left out, or 0, and the indexes of those above it."""
    # Where keys rarely repeat, most scores tie at the bottom and no partition is needed.
    cut = max(float(scores.min()), 0.0) if len(scores) > capacity else 0.0
    above = (scores > cut).nonzero()[0]
    if len(above) > capacity:
        cut = float(np.partition(scores[above], -capacity - 1)[-capacity - 1])
        above = (scores > cut).nonzero()[0]
    return cut, above
