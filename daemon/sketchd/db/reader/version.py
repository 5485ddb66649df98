"""The database as it was at one instant. Nothing that happens later shows in a version.

Taking one copies each series' counters and no sketch. It holds on to summaries and tail pages that the
database has since replaced, so let go of it when you are done.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sketchd.db.blind_spots import BlindSpot, Spans
from sketchd.db.layout import Layout
from sketchd.db.reader.series import SeriesSet, SeriesVersion
from sketchd.db.values import BloomFilter, StreamDefinition
from sketchd.model.messages import SketchdError
from sketchd.model.validation import near_names

if TYPE_CHECKING:
    from sketchd.db.history.history import HistoryVersion
    from sketchd.db.reader.cache import ViewCache

KEY_NAME = "key"


class StreamVersion(StreamDefinition, frozen=True, eq=False):
    layout: Layout
    series: SeriesSet
    label_names: frozenset[str]
    history: "HistoryVersion | None"
    """None if it keeps none."""
    has_expired: bool = False
    """Whether it is gone but for its history."""

    @property
    def field_names(self) -> tuple[str, ...]:
        """What matchers may name besides labels. With any field comes the key, unless its name is taken."""
        fields = self.settings.fields
        return (*fields, KEY_NAME) if fields and KEY_NAME not in (*fields, *self.label_names) else fields


@dataclass(frozen=True, eq=False)
class Version:
    seed: int
    now: int
    """The database's clock."""
    streams: dict[str, StreamVersion]
    missing: dict[str, StreamVersion]
    """Those that were asked for and do not exist, as their first update would make them."""
    other_names: tuple[str, ...]
    """If any is missing, those that it might have been meant for."""
    blooms: dict[str, BloomFilter]
    """Only if they were asked for."""
    warnings: list[str]
    blind_spots: list[BlindSpot]
    downtime: Spans
    views: "ViewCache"

    def existing(self, name: str) -> StreamVersion:
        if name in self.missing:
            raise unknown_stream(name, self.other_names)
        return self.streams[name]

    def all_series(self) -> Iterator[SeriesVersion]:
        for stream in self.streams.values():
            yield from stream.series


def unknown_stream(name: str, known: tuple[str, ...], position: int | None = None) -> SketchdError:
    """Slow where there are many streams, so only for an error that will be raised."""
    near = [f"`{match}`" for match in near_names(name, known, 3)]
    for dash in (place for place, character in enumerate(name[:400]) if character == "-"):
        if name[:dash] in known or name[dash + 1 :] in known:
            near.insert(0, f"`{name[:dash]} - {name[dash + 1 :]}`")
    hint = f"; did you mean {' or '.join(near[:3])}?" if near else ""
    return SketchdError("unknown_stream", f"there is no stream `{name}`{hint}", position)
