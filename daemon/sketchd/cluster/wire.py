"""What goes to the broker and into an export file. Like those of `codec.schema`, these are the format.

Each record is one frame, and the frame's header carries the version.

    broker    Root -> Index -> a Head for each series -> its Body, its panes and the pieces of its tail
    file      gzip of: Export, then for each site a Site and its Streams and Series, then End
"""

import hashlib
from typing import Annotated

from msgspec import Meta

from sketchd.model.messages import SketchdError
from sketchd.storage.codec import schema
from sketchd.storage.codec.schema import Count, Record, Time

Identity = Annotated[str, Meta(pattern=r"^[0-9a-f]{16}\Z")]


class Part(Record, frozen=True, array_like=True):
    """One frame, compressed with zstd and cut into a message for each slot. It never changes."""

    digest: Annotated[int, Meta(ge=0)]
    """XXH3-64 of the compressed bytes."""
    slots: Annotated[tuple[Count, ...], Meta(min_length=1, max_length=1 << 16)]


class Root(Record, frozen=True, kw_only=True, tag="root"):
    """The one message of a site that changes. It is written after every part that it leads to."""

    seed: str
    identity: Identity
    """Of the site's data: it lasts as long as the data directory."""
    run: Identity
    """Of the process."""
    round: Count
    sent: Time
    """On the site's wall clock. Every update from before then is in the parts."""
    now: Time
    late_after: Time
    index: Part | None
    """None until a site's first round has ended, and while the stream has no room for it."""


class Index(Record, frozen=True, tag="index"):
    streams: tuple[schema.Stream, ...]
    heads: tuple[Part, ...]


class Head(Record, frozen=True, kw_only=True, tag="head"):
    """One series at one instant."""

    outline: schema.Series
    """Its tail is only the rows after those in `tail`."""
    body: Part | None
    panes: tuple[Part, ...]
    tail: tuple[Part, ...]


class Body(Record, frozen=True, kw_only=True, tag="body"):
    """What changes at each fold."""

    whole: schema.Summary
    recent: tuple[schema.Rows, ...]
    also: dict[str, schema.MethodSketch]


class Wishes(Record, frozen=True, kw_only=True, tag="wishes"):
    """From a hub to every site. The broker does not store it."""

    all_levels: tuple[str, ...] = ()
    """Streams whose keys are inserted at one site and deleted at another."""
    resend: tuple[str, ...] = ()
    """Sites that have a damaged part."""


class Export(Record, frozen=True, kw_only=True, tag="export"):
    seed: str
    now: Time


class Site(Record, frozen=True, kw_only=True, tag="site"):
    """The first in a file is the daemon that wrote it. Its series follow, each with a `site` label."""

    name: str
    identity: Identity
    as_of: Time


class End(Record, frozen=True, tag="end"):
    series: Count


def seed_mark(seed: int) -> str:
    """Tells seeds apart without spelling one out."""
    return hashlib.blake2b(seed.to_bytes(8, "little"), digest_size=8, person=b"sketchd seed").hexdigest()


def check_seed(mark: str, seed: int) -> None:
    if mark != seed_mark(seed):
        raise SketchdError(
            "conflict", "it has another hash seed, so its sketches cannot be combined; give all one --seed"
        )
