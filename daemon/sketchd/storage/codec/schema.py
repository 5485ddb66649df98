"""What is stored of sketches, series and streams.

These structs are the format, and no live class is. Field names and tags are in users' files for
good: never rename one or change what it means. To add one, give it a default and raise
`frames.VERSION`. Times are microseconds since the epoch.
"""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from sketchd.db.settings import MAX_K, MIN_K, KeyBytes
from sketchd.model.batch import MAX_SECONDS
from sketchd.model.durations import SECOND
from sketchd.native.hashing import HASH_RANGE

END_OF_TIME = MAX_SECONDS * SECOND

Count = Annotated[int, Meta(ge=0, le=1 << 62)]
Time = Annotated[int, Meta(ge=0, le=END_OF_TIME)]
K = Annotated[int, Meta(ge=MIN_K, le=MAX_K)]
Labels = tuple[tuple[str, str], ...]


class Record(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True, gc=False):
    """A field that has its default is left out, so a default can never change either."""


class Column(Record, frozen=True, array_like=True):
    """Its numbers are `base + step * offsets`."""

    base: int
    step: int
    type: Literal["u8", "i8", "u16", "i16", "u32", "i64", "f64"] | None = None
    """None if it is constant, or has the offsets of the column before."""


class Array(Record, frozen=True, array_like=True):
    type: Literal["u8", "u32", "u64", "i64", "f64"]
    shape: tuple[Annotated[int, Meta(ge=0, lt=1 << 32)], ...]
    data: memoryview
    """Little-endian, with the last index moving fastest."""
    columns: tuple[Column, ...] = ()
    """If there are any, `data` is their offsets, one column after another. Since format 2."""


class Table(Record, frozen=True):
    hashes: Array
    sums: Array
    maxima: Array
    threshold: Annotated[int, Meta(ge=1, le=HASH_RANGE)] = HASH_RANGE


class Heavy(Record, frozen=True):
    table: Table | None
    spared: Array
    floor: float


class Levels(Record, frozen=True, tag="levels"):
    cells: Array
    sparse: Table | None = None
    stale: Count = 0
    """How many of the densest tables are unknown. `cells` starts after them."""
    text_cells: Array | None = None
    """Beside `cells`, where `key_bytes` is over 15. Since format 2."""


class Texts(Record, frozen=True):
    hashes: Array
    offsets: Array
    text: Array
    borrowed: Count = 0
    """How many of the first hashes of its summary's sample come before `hashes`. Since format 2."""


class FieldTable(Record, frozen=True):
    """The hashes of its `rows` repeat. Each row's texts lie in `text` in the order of `names`."""

    rows: Table | None
    names: tuple[str, ...]
    lengths: Array
    text: Array


class FieldSamples(Record, frozen=True):
    by_key: FieldTable
    by_weight: FieldTable | None = None
    unit: float = 0.0


class Summary(Record, frozen=True, kw_only=True, tag="summary"):
    """A table that is left out has no rows, and has missed none."""

    k: K
    whole: bool = False
    lean: bool = False
    numeric: bool = False
    deletion_proof: bool = False
    key_bytes: KeyBytes = 15
    """Since format 2."""
    span: tuple[Time, Time] | None = None
    """The times of its first and last update."""
    has_deletions: bool = False
    sample: Table | None = None
    timeline: Table | None = None
    heavy: Heavy | None = None
    ams: Array | None = None
    pairs: Table | None = None
    buckets: Table | None = None
    levels: tuple[Levels, ...] = ()
    texts: tuple[Texts, ...] = ()
    fields: tuple[FieldSamples, ...] = ()
    """Since format 2."""


class Rows(Record, frozen=True, tag="rows"):
    count: Count
    data: memoryview
    """As `rows` packs them."""


class MethodSketch(Record, frozen=True):
    """One of the sketches that a stream lists in `also`. Its stream's settings fix the shapes."""

    arrays: dict[str, Array]
    numbers: dict[str, int]


class Counters(Record, frozen=True, kw_only=True):
    """Over a series' whole life."""

    updates: Count
    deletions: Count
    uncertain: Count
    grouped: Count
    span: tuple[Time, Time] | None


class Series(Record, frozen=True, kw_only=True, tag="series"):
    stream: str
    labels: Labels
    counters: Counters
    whole: Summary
    panes: tuple[Summary, ...]
    forgotten_until: Time | None
    recent: tuple[Rows, ...]
    tail: Rows
    fold_at: Annotated[int, Meta(ge=1, le=1 << 24)]
    """How many rows the tail takes before it folds."""
    seen: tuple[Count, Time] | None
    """Since when it has had this many updates, for `expire_after`."""
    k_limit: K | None = None
    also: dict[str, MethodSketch] = {}
    also_fed: Count = 0
    """How many of its updates those have had."""
    remote: bool = False
    """Whether it is a copy of a series of the site that its `site` label names."""
    incomplete: bool = False
    """Whether a fold failed, so that its sketches lack some of its updates. Since format 2."""


class Sketches(Record, frozen=True, kw_only=True, tag="sketches"):
    """What a series in a snapshot has beyond its tail, with the fields of `Series`. Since format 2."""

    summaries: Annotated[tuple[Count, ...], Meta(min_length=1)]
    """The offsets of its whole, and then of its panes."""
    forgotten_until: Time | None
    recent: tuple[Rows, ...]
    also: dict[str, MethodSketch] = {}
    also_fed: Count = 0
    incomplete: bool = False


class Stream(Record, frozen=True, kw_only=True, tag="stream"):
    name: str
    settings: dict[str, Any]
    """All of them, so that no later default or config file changes what the sketches mean.

    Only a `key_bytes` of 15 and an empty list of `fields` are left out, as in format 1.
    """
    kind: Literal["", "set", "counter", "gauge", "timer"]
    declared: dict[str, Any] | None
    has_bloom: bool
    has_history: bool = False
    """Whether its updates go into history. Since format 2."""
    had_series: bool = False
    """Whether it has ever had any. Since format 2."""
    fields_since: tuple[tuple[str, Time], ...] = ()
    """For each field that it gained later, when. Since format 2."""
    emptied_at: Time = 0
    """When its source last removed all its series. Since format 2."""


class Bloom(Record, frozen=True, kw_only=True, tag="bloom"):
    stream: str
    probes: Annotated[int, Meta(ge=1, le=2048)]
    keys: Count
    bits: Array
