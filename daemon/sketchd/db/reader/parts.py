"""The sketches that a window of some series is made of."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from sketchd.db.panes.folded import Folded
from sketchd.db.reader.edges import TimeSpan
from sketchd.sketches.arrays import Floats
from sketchd.sketches.field_samples import Pieces
from sketchd.sketches.heavy import Heavy
from sketchd.sketches.levels import Levels
from sketchd.sketches.summary import Plan
from sketchd.sketches.table import KeyTable
from sketchd.sketches.texts import Texts

POOLED = 16
"""Times k, the most keys that a view takes from the samples of its parts, unless they have every key."""
MOST_EXACT_RECORDS = 1 << 20
"""Past so many, even parts that have every record are sampled."""


class Sketches(Protocol):
    """What a reader needs of a `Summary`. History has its own kind, which reads each from the disk."""

    @property
    def plan(self) -> Plan: ...
    @property
    def first(self) -> int: ...
    @property
    def last(self) -> int: ...
    @property
    def has_deletions(self) -> bool: ...
    @property
    def sample(self) -> KeyTable: ...
    @property
    def pooled_sample(self) -> KeyTable: ...
    @property
    def timeline(self) -> KeyTable: ...
    @property
    def totals(self) -> Floats: ...
    @property
    def pairs(self) -> KeyTable: ...
    @property
    def buckets(self) -> KeyTable: ...
    @property
    def levels(self) -> tuple[Levels, ...]: ...
    @property
    def texts(self) -> tuple[Texts, ...]: ...
    @property
    def heavy_keys(self) -> Heavy: ...
    @property
    def field_samples(self) -> Pieces: ...
    def ams_sketch(self, width: int) -> Floats: ...


class Part(NamedTuple):
    owner: int
    """The place of its series."""
    summary: Sketches
    is_cut: bool
    """Whether an edge of the window goes through it."""


def parts_of(owner: int, folded: Folded, span: TimeSpan) -> Iterator[Part]:
    start, end = span
    if span.is_from_the_start and folded.whole.last < end:
        if folded.whole.last >= 0:
            yield Part(owner, folded.whole, False)
        return
    if span.is_from_the_start and folded.forgotten_until >= 0:
        # The early panes are gone, so this is the whole less the later ones.
        yield Part(owner, folded.whole, False)
        for pane in folded.panes:
            if pane.last >= end:
                yield Part(owner, pane.negated(), False)
            if pane.first < end <= pane.last:
                yield Part(owner, pane, True)
        return
    for pane in folded.panes:
        if pane.last >= start and pane.first < end:
            yield Part(owner, pane, pane.first < start or pane.last >= end)


def inner_and_edges(parts: list[Part]) -> tuple[list[Sketches], list[Sketches]]:
    return [one.summary for one in parts if not one.is_cut], [one.summary for one in parts if one.is_cut]
