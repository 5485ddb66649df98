"""Streams and series as plain values: what the database takes in whole, and what it tells its journal."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import msgspec
import numpy as np

from sketchd.db.panes.folded import Folded
from sketchd.db.settings import StreamSettings
from sketchd.model.batch import Labels, Rows
from sketchd.sketches import bloom
from sketchd.sketches.arrays import Hashes

_WORDS_SAMPLED = 1 << 14  # Enough to know the share of set bits within a thousandth.

FieldsSince = tuple[tuple[str, int], ...]
"""The fields that a stream gained when it already had updates, and when."""


class StreamDefinition(msgspec.Struct, frozen=True, eq=False):
    name: str
    settings: StreamSettings
    kind: str
    """The StatsD type of its first update, if it had one."""
    declared: dict[str, Any] | None
    """What `declare` was given. It takes the place of the config file's rule."""
    has_bloom: bool
    has_history: bool
    had_series: bool
    fields_since: FieldsSince
    emptied_at: int
    """Only history has what it held before then."""


class SeriesContents(NamedTuple):
    labels: Labels
    remote: bool
    """Whether it is a copy of another site's series."""
    folded: Folded | None
    tail: Rows
    fold_at: int
    counters: dict[str, int]
    """The fields of a tail's state that cover the series' whole life."""
    k_limit: int | None
    last_seen: tuple[int, int] | None


@dataclass(frozen=True, eq=False)
class BloomFilter:
    bits: Hashes
    probes: int
    keys: int

    @property
    def false_positives(self) -> float:
        """The chance that it holds a key that never came."""
        return float((np.bitwise_count(self.bits[:_WORDS_SAMPLED]).mean() / 64) ** self.probes)

    def holds(self, key_hash: int) -> bool:
        return bloom.holds(self.bits, np.array([[0, len(self.bits), self.probes, 0]]), 0, np.uint64(key_hash))
