"""The records of a data directory. Like those of `codec.schema`, they are the format.

journal    Origin, then Commits
snapshot   Origin, Contents, then each Bloom and each Series that the Contents list, in any order
"""

from typing import Annotated, Literal

from msgspec import Meta

from sketchd.storage.codec import schema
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
    """A journal's first commit, or the first that a snapshot lacks. It is in the file's name too."""


class Numbered(Record, frozen=True, kw_only=True, tag="named"):
    """From here to the end of the file, rows with this number belong to this series. It may be new."""

    number: SeriesNumber
    stream: str
    labels: schema.Labels
    k_limit: schema.K | None = None


class Removed(Record, frozen=True, tag="removed"):
    number: SeriesNumber


class Incomplete(Record, frozen=True, tag="incomplete"):
    """A fold of this series failed. Since format 2."""

    number: SeriesNumber


class Dropped(Record, frozen=True, tag="dropped"):
    stream: str


Change = schema.Rows | schema.Stream | schema.Series | Numbered | Incomplete | Removed | Dropped


class Commit(Record, frozen=True, kw_only=True, tag="commit"):
    """All that happened between two turns of the event loop. It is recovered whole or not at all."""

    number: Count
    synced: Count
    """Every commit below this number was on the disk when this one was made."""
    now: Time
    changes: tuple[Change, ...] = ()
    entries: EntryChanges | None = None


class Contents(Record, frozen=True, kw_only=True, tag="contents"):
    now: Time
    streams: tuple[schema.Stream, ...]
    series: tuple[Numbered, ...]
    entries: Entries


def apply_entries(entries: Entries, changes: EntryChanges) -> None:
    for checkpoint, changed in changes.items():
        kept = entries.setdefault(checkpoint, {})
        for key, value in changed.items():
            if value is None:
                kept.pop(key, None)
            else:
                kept[key] = value
