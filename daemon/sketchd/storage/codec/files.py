"""The records of a data directory. Like those of `codec.schema`, they are the format.

journal    Origin, then Commits
snapshot   Origin, then sections: each has Blocks, the Parts that they need, and last a State
           In format 1: Origin, Contents, then each Bloom and each Series that the Contents list
synced     Synced
"""

from typing import Annotated, Literal

import numpy as np
from msgspec import Meta
from numpy.typing import NDArray

from sketchd.db.settings import MAX_K, MIN_K
from sketchd.storage.codec import schema
from sketchd.storage.codec.arrays import load_array
from sketchd.storage.codec.frames import require
from sketchd.storage.codec.schema import Count, Record, Time

SeriesNumber = Annotated[int, Meta(ge=0, lt=1 << 28)]

Entries = dict[str, dict[bytes, bytes]]
"""What the server keeps beside the engine: JSON values, by checkpoint and key."""
EntryChanges = dict[str, dict[bytes, bytes | None]]
"""None removes a key."""


class Origin(Record, frozen=True, kw_only=True, tag="origin"):
    seed: Annotated[int, Meta(ge=0)]
    clock: Literal["wall", "event"]
    commit: Count
    """A journal's first commit, which is in its name too, or that of a snapshot's first section."""


class Numbered(Record, frozen=True, kw_only=True, tag="named"):
    """From here on, rows with this number belong to this series. It may be new."""

    number: SeriesNumber
    stream: str
    labels: schema.Labels
    k_limit: schema.K | None = None


class Added(Record, frozen=True, tag="added"):
    """New series, each with its number. Since format 2."""

    stream: str
    numbers: schema.Array
    labels: tuple[schema.Labels, ...]


class Removed(Record, frozen=True, tag="removed"):
    number: SeriesNumber


class RemovedMany(Record, frozen=True, tag="removed_many"):
    """Of one stream. Since format 2."""

    numbers: schema.Array


class Renumbered(Record, frozen=True, tag="renumbered"):
    """Since format 2, in which numbers hold from one file to the next."""

    earlier: schema.Array
    """For each new number, that which its series had so far, or -1."""


class Incomplete(Record, frozen=True, tag="incomplete"):
    """A fold of this series failed. Since format 2."""

    number: SeriesNumber


class Dropped(Record, frozen=True, tag="dropped"):
    stream: str


class Cut(Record, frozen=True, tag="cut"):
    """All that history has not had yet becomes the batch of this number. Since format 2."""

    number: Count
    sealed: Annotated[int, Meta(ge=-1, le=1 << 62)]
    """The batches up to this one are in its files."""


class Rewound(Record, frozen=True, tag="rewound"):
    """The clock and the local series go back by this much. Since format 2."""

    by: Annotated[int, Meta(ge=0, le=schema.END_OF_TIME, multiple_of=1_000_000)]


Change = (
    schema.Rows
    | schema.Stream
    | schema.Series
    | Added
    | Numbered
    | Incomplete
    | Removed
    | RemovedMany
    | Renumbered
    | Dropped
    | Cut
    | Rewound
)


class Commit(Record, frozen=True, kw_only=True, tag="commit"):
    """All that happened between two turns of the event loop. It is recovered whole or not at all."""

    number: Count
    synced: Count
    """Every commit below this number was on the disk when this one was made."""
    now: Time
    changes: tuple[Change, ...] = ()
    entries: EntryChanges | None = None


class Synced(Record, frozen=True, tag="synced"):
    """Since format 2."""

    commit: Count
    """Every commit below this one has been on the disk."""


class Contents(Record, frozen=True, kw_only=True, tag="contents"):
    now: Time
    streams: tuple[schema.Stream, ...]
    series: tuple[Numbered, ...]
    entries: Entries


class Parts(Record, frozen=True, tag="parts"):
    """The frames in the next so many bytes are read only where an offset leads to them."""

    length: Annotated[bytes, Meta(min_length=8, max_length=8)]
    """Little-endian. Of fixed width, since the offsets among those frames depend on it."""

    @classmethod
    def of(cls, size: int) -> "Parts":
        return cls(size.to_bytes(8, "little"))

    @property
    def size(self) -> int:
        return int.from_bytes(self.length, "little")


MOST_BLOCK_SERIES = 4096
_ANY = 1 << 62
BLOCK_COLUMNS = {
    "id": (1, _ANY),  # Within the file. Those of a stream are in the order in which they came.
    "number": (0, (1 << 28) - 1),  # In the journal.
    "sketches": (0, _ANY),  # The offset of its `Sketches`, or 0 if it has only a tail.
    "remote": (0, 1),
    "k_limit": (0, MAX_K),
    "most_rows": (1, 1 << 24),  # How many updates its tail takes before it folds.
    "rows": (0, 1 << 24),  # How many the tail has,
    "added": (0, 1 << 24),  # and how many of those are in this block. Earlier blocks have the others.
    "updates": (0, _ANY),
    "deletions": (0, _ANY),
    "uncertain": (0, _ANY),
    "grouped": (0, _ANY),
    "first_time": (0, _ANY),
    "last_time": (-1, schema.END_OF_TIME),
    "seen_updates": (-1, _ANY),
    "seen_at": (0, schema.END_OF_TIME),
}
"""Each with its least and its greatest value."""
BLOCK = np.dtype([(name, np.int64) for name in BLOCK_COLUMNS])


class Block(Record, frozen=True, tag="block"):
    """Series that are new or have changed. It takes the place of what earlier blocks say of them."""

    series: schema.Array
    """A row for each, of `BLOCK_COLUMNS`."""
    arrivals: Count
    """The offset of its `Arrivals`."""


class Arrivals(Record, frozen=True, tag="arrivals"):
    names: tuple[tuple[str, schema.Labels], ...]
    """The stream and the labels of each series that is new."""
    rows: schema.Rows
    """The added updates. Here a series goes by its row in the block."""


class State(Record, frozen=True, kw_only=True, tag="state"):
    """Ends a section. With all before it, that gives the state after every commit below this one."""

    commit: Count
    now: Time
    streams: tuple[schema.Stream, ...]
    """Those that are new or have changed since the section before."""
    dropped: tuple[str, ...] = ()
    blooms: tuple[Count, ...]
    """Their offsets."""
    removed: schema.Array
    """The ids of the series that have gone since the section before."""
    entries: Entries


def load_block(block: Block) -> NDArray[np.void]:
    table = load_array(block.series, "i64", 2, most=MOST_BLOCK_SERIES * len(BLOCK_COLUMNS))
    least, greatest = np.transpose(list(BLOCK_COLUMNS.values()))
    require(
        table.shape[1] == len(least) and ((least <= table) & (table <= greatest)).all(),
        "a block is malformed",
    )
    series = table.view(BLOCK)[:, 0]
    tails_fit = (series["added"] <= series["rows"]) & (series["rows"] < series["most_rows"])
    require(tails_fit.all(), "a tail is longer than its limit")
    require(((series["k_limit"] == 0) | (series["k_limit"] >= MIN_K)).all(), "a block is malformed")
    return series


def apply_entries(entries: Entries, changes: EntryChanges) -> None:
    for checkpoint, changed in changes.items():
        kept = entries.setdefault(checkpoint, {})
        for key, value in changed.items():
            if value is None:
                kept.pop(key, None)
            else:
                kept[key] = value
