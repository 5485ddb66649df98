"""The database as it was at one instant. Nothing that happens later shows in a version.

Taking one copies each series' counters and no sketch. It holds on to summaries and tail pages that the
database has since replaced, so let go of it when you are done.
"""

import difflib
from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TYPE_CHECKING

import msgspec

from sketchd.db.head.series import Series, settled
from sketchd.db.head.tails import PAGE_BYTES, TAIL, FrozenTails, Lease, TailState
from sketchd.db.layout import Layout
from sketchd.db.panes import recent
from sketchd.db.panes.folded import Folded
from sketchd.db.sites import Provenance
from sketchd.db.values import BloomFilter, StreamDefinition
from sketchd.model.batch import Labels, Rows
from sketchd.model.messages import SketchdError, StreamInfo
from sketchd.native.caching import cached_property
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.methods.base import Sketch
from sketchd.sketches.tape import rows_on
from sketchd.work.pacing import paced

if TYPE_CHECKING:
    from sketchd.db.reader.cache import ViewCache


class SeriesVersion(msgspec.Struct, frozen=True, eq=False, dict=True):
    stream: str
    labels: Labels
    number: int
    """What the journal calls it."""
    identity: int
    """No other series has it, not even a later one of the same name."""
    revision: int
    """Differs once anything but the end of the tail has changed."""
    provenance: Provenance
    k_limit: int | None
    last_seen: tuple[int, int] | None
    _latest: Folded | Future[Folded]
    _tails: FrozenTails
    _place: int
    _lease: Lease

    @classmethod
    def of(cls, series: Series, tails: FrozenTails, place: int, lease: Lease) -> "SeriesVersion":
        identity = series.stream, series.labels, series.slot, series.identity, series.revision
        details = series.provenance, series.k_limit, series.last_seen
        return cls(*identity, *details, series.latest, tails, place, lease)

    @cached_property
    def state(self) -> TailState:
        return self._tails.state(self._place)

    @cached_property
    def folded(self) -> Folded:
        """Waits for a fold that was under way."""
        return settled(self._latest)

    @property
    def bytes(self) -> int:
        return self.folded.bytes + self.state.pages * PAGE_BYTES + TAIL.itemsize

    @property
    def rows_kept(self) -> int:
        return sum(len(piece.records) for piece in self.folded.recent) + self.state.rows

    def tail(self, part: slice = slice(None)) -> Rows:
        """A copy."""
        return rows_on(self._tails.tape, self._tails.picks([self._place])[part])

    def latest_rows(self, count: int) -> list[Rows]:
        return recent.latest([*self.folded.recent, self.tail(slice(-count, None))], count)

    def method_sketch(self, name: str) -> Sketch:
        """With the tail in it. It is the same object each time."""
        if name not in self._methods:
            tail = self._tails.tape, self._tails.picks([self._place])
            self._methods.setdefault(name, self.folded.method_after(name, self.state.updates, *tail))
        return self._methods[name]

    @cached_property
    def _methods(self) -> dict[str, Sketch]:
        return {}

    @staticmethod
    def tails_of(series: "list[SeriesVersion]") -> Chunk:
        """Of series from one version of one stream. It is no copy, so hold on to them."""
        tails = series[0]._tails
        return Chunk(tails.tape, tails.picks([one._place for one in series]))


class StreamVersion(StreamDefinition, frozen=True, eq=False):
    layout: Layout
    series: dict[Labels, SeriesVersion]
    bloom_bytes: int

    @property
    def bytes(self) -> int:
        return self.bloom_bytes + sum(series.bytes for series in paced(self.series.values()))

    def describe(self) -> StreamInfo:
        updates = deletions = uncertain = grouped = 0
        names: set[str] = set()
        for series in paced(self.series.values()):
            state = series.state
            updates, deletions = updates + state.updates, deletions + state.deletions
            uncertain, grouped = uncertain | state.uncertain, grouped | state.grouped
            names.update(name for name, _ in series.labels)
        return StreamInfo(
            name=self.name,
            series=len(self.series),
            updates=updates,
            bytes=self.bytes,
            settings=msgspec.json.decode(msgspec.json.encode(self.settings)),
            deletions=deletions,
            labels=sorted(names),
            uncertain=bool(uncertain),
            grouped=bool(grouped),
        )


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
    views: "ViewCache"

    def all_series(self) -> Iterator[SeriesVersion]:
        for stream in self.streams.values():
            yield from stream.series.values()


def unknown_stream(name: str, known: tuple[str, ...], position: int | None = None) -> SketchdError:
    """Slow where there are many streams, so only for an error that will be raised."""
    near = [f"`{match}`" for match in difflib.get_close_matches(name, paced(known), n=3)]
    for dash in (place for place, character in enumerate(name[:400]) if character == "-"):
        if name[:dash] in known or name[dash + 1 :] in known:
            near.insert(0, f"`{name[:dash]} - {name[dash + 1 :]}`")
    hint = f"; did you mean {' or '.join(near[:3])}?" if near else ""
    return SketchdError("unknown_stream", f"there is no stream `{name}`{hint}", position)
