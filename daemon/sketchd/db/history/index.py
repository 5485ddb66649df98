"""Which files history has, and what it is known to lack. It is stored, so its field names never change."""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from sketchd.model.batch import Labels
from sketchd.model.times import format_time

FOREVER = 1 << 62

Kind = Literal["updates", "steps"]
Streams = tuple[str, str]
"""All whose names sort from the one to the other."""
EVERY_STREAM: Streams = "", "\U0010ffff"


class File(msgspec.Struct, frozen=True, eq=False, kw_only=True, weakref=True):
    """It stays on the disk for as long as anybody holds this."""

    name: Annotated[str, Meta(pattern=r"^[0-9T-]+\.(updates|steps)\.parquet\Z")]
    kind: Kind
    number: int
    """It has heeded the erasures up to this one."""
    first: int
    last: int
    late_to: int
    expires: int
    """When some of it is next too old."""
    coarse: bool
    tier: int
    """0 as it was sealed, 1 if merged while its hour went on, 2 if after that, and 3 if with other hours."""
    streams: Streams
    largest: dict[str, int]
    """About how many bytes some of those have in it."""
    entries: int
    bytes: int
    footer: int
    """A checksum of its metadata. Its pages have their own."""


class Erasure(msgspec.Struct, frozen=True, eq=False):
    """What files and batches with a lower number hold of these series, from before this time, is gone."""

    number: int
    streams: set[str] | None
    """None is every stream. It grows where one change of the config file bears on many."""
    before: int = FOREVER
    labels: Labels = ()

    def covers(self, stream: str) -> bool:
        return self.streams is None or stream in self.streams

    def matches(self, labels: Labels) -> bool:
        held = dict(labels)
        return all(held.get(name, "") == value for name, value in self.labels)

    def touches(self, file: File) -> bool:
        if file.number >= self.number or file.first >= self.before:
            return False
        return self.streams is None or any(is_among(one, file.streams) for one in tuple(self.streams))


class Hole(msgspec.Struct, frozen=True):
    """A span in which some updates of these streams may be missing."""

    streams: Streams | dict[str, None]
    """Or just these, which may grow as those of an erasure do."""
    start: int
    end: int
    cause: str

    @classmethod
    def of(cls, stream: str, start: int, end: int, cause: str) -> "Hole":
        return cls({stream: None}, start, end, cause)

    def covers(self, stream: str) -> bool:
        return stream in self.streams if isinstance(self.streams, dict) else is_among(stream, self.streams)

    def describe(self) -> str:
        span = f"from {format_time(self.start)} to" if self.start else "before"
        return f"may lack updates {span} {format_time(self.end)}, since {self.cause}"


class Former(msgspec.Struct, frozen=True):
    """A stream whose series have all expired."""

    settings: dict[str, Any]
    until: int
    """When the last of its history will."""
    fields_since: tuple[tuple[str, int], ...] = ()


class Index(msgspec.Struct, frozen=True, eq=False, kw_only=True):
    files: tuple[File, ...] = ()
    erasures: tuple[Erasure, ...] = ()
    holes: tuple[Hole, ...] = ()
    coarse_until: dict[str, int] = {}
    """By stream, where `max_history` made steps coarse early. The empty name is every stream."""
    followed_until: dict[str, int] = {}
    """By site, the time before which the panes of its series have become steps."""
    sealed: int = -1
    """The batches up to this number are in the files."""


def damage_in(file: File) -> Hole:
    return Hole(file.streams, file.first, file.last + 1, "a file of it was damaged")


def is_among(stream: str, streams: Streams) -> bool:
    return streams[0] <= stream <= streams[1]
