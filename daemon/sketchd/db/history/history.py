"""History as the database has it: the index of its files, and the batches that wait to be sealed.

A *cut* moves all that the series have made for history into a numbered batch. The journal has each cut at
its place among the updates, and every snapshot begins with one. So a replay makes the same batches, and
those that the index does not call sealed are sealed then: nothing is lost, and nothing counts twice.
"""

import dataclasses
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path

import numpy as np
from msgspec import Struct
from msgspec.structs import astuple, replace

from sketchd.db.budget import SHRINK_TO
from sketchd.db.head.series import LOCAL, Head, settled
from sketchd.db.history.batches import Batch, Home, holes_in_copies, unsealed_of
from sketchd.db.history.blocks import Shelf
from sketchd.db.history.edges import fine_since
from sketchd.db.history.index import EVERY_STREAM, Erasure, Former, Hole, Index, is_among
from sketchd.db.history.unsealed import Unsealed
from sketchd.db.layout import Layout
from sketchd.db.reader.series import SeriesSet
from sketchd.model.batch import Slots
from sketchd.model.changed_keys import ChangedKeys

_SHORTER = "its `history` was shorter then"
_SKIPPED = "the system clock jumped over that span"
_REPEATED = "the system clock was set back, which also left it some that are misdated"
_AGED = "the system clock was ahead, which made that too old"
_EXPIRIES_AT_ONCE = 1000
_ENTRY_BYTES = 100


class HistoryVersion(Struct, frozen=True, eq=False):
    index: Index
    number: int
    batches: tuple[Batch, ...]
    followed_until: dict[str, int]
    """As in the index, with what the batches add."""
    shelf: Shelf


class History:
    def __init__(self, folder: Path, head: Head, home_of: Callable[[int], Home], seed: int) -> None:
        """`home_of` takes the number of a stream."""
        self._head, self._home_of = head, home_of
        self.shelf = Shelf(folder, seed, head.budget)
        self.index = Index()
        self.batches: tuple[Batch, ...] = ()
        self.number = 0
        """That of the next cut. Batches made before then have it too."""
        self.former: dict[str, Former] = {}
        self.changed_former = ChangedKeys()
        self.longest = 0
        """The `history` of the stream that keeps most."""

    def version(self) -> HistoryVersion:
        followed = self.index.followed_until
        for batch in self.batches:
            followed = followed | batch.followed if batch.followed else followed
        return HistoryVersion(self.index, self.number, self.batches, followed, self.shelf)

    @property
    def waiting(self) -> int:
        """About how many entries the batches have."""
        return sum(batch.entries for batch in self.batches)

    @property
    def uncut(self) -> int:
        """The same for what the next cut makes ready to seal, tails aside."""
        return self._head.uncut

    @property
    def is_overdue(self) -> bool:
        """Whether what is yet to be sealed takes much of a memory that is short."""
        budget = self._head.budget
        return budget.is_above(SHRINK_TO) and (self.uncut + self.waiting) * _ENTRY_BYTES > budget.limit / 10

    def has_news(self) -> bool:
        """Whether a cut would do anything."""
        is_awaited = any(erasure.number > self.number for erasure in self.index.erasures)
        return is_awaited or bool(self.batches) or len(self._with_news()) > 0

    def coarse_until(self, stream: str, now: int) -> int:
        early = self.index.coarse_until
        return max(fine_since(now), early.get(stream, 0), early.get("", 0))

    def cut(self) -> None:
        self._take(self._with_news())
        self.number, self._head.uncut = self.number + 1, 0

    def renumber(self, number: int) -> None:
        """For recovery, which learns the number of the next cut only as it goes."""
        self.batches = tuple(
            dataclasses.replace(batch, number=number) if batch.number == self.number else batch
            for batch in self.batches
        )
        self.number = number

    def end(self, slots: Slots, now: int) -> None:
        """Before these series are removed."""
        self._take(slots[self._head.facts["provenance"][slots] == LOCAL], now)

    def follow(self, site: str, streams: list[SeriesSet], until: int) -> None:
        """Makes steps of what these copies have, from where the last call ended."""
        span = self.version().followed_until.get(site, 0), until
        for series in streams:
            if series.columns.layout.history:
                batch = Batch.of(self.number, series, copied=span)
                self._add(dataclasses.replace(batch, followed={site: until}))
                self.note(holes_in_copies(series, *span))

    def adopt(self, stream: str, slots: Slots) -> None:
        """For series that had no history so far. Their panes and their tails become its start."""
        head, forgotten = self._head, -1
        slots = slots[head.facts["provenance"][slots] == LOCAL]
        head.facts["sealed"][slots] = head.tails.states["updates"][slots] - head.tails.states["rows"][slots]
        for slot in slots[head.latest[slots].nonzero()[0]].tolist():
            folded = settled(head.latest[slot])
            head.latest[slot] = replace(folded, unsealed=Unsealed(others=folded.panes))
            head.facts["has_unsealed"][slot], forgotten = True, max(forgotten, folded.forgotten_until)
        if forgotten >= 0:
            self.note([Hole.of(stream, 0, forgotten + 1, "it kept no history then")])

    def erase(self, erasure: Erasure) -> None:
        erasures = self.index.erasures
        last = erasures[-1] if erasures else Erasure(-1, None)
        if (
            last.streams
            and erasure.streams
            and astuple(replace(last, streams=None)) == astuple(replace(erasure, streams=None))
        ):
            last.streams.update(erasure.streams)
        else:
            erasures += (erasure,)
        self.index = replace(self.index, erasures=erasures)

    def forget(self, stream: str) -> None:
        """A later stream of this name lacks nothing of it."""
        named = [hole.streams for hole in self.index.holes if isinstance(hole.streams, dict)]
        for streams in named:
            streams.pop(stream, None)
        holes = tuple(hole for hole in self.index.holes if hole.streams)
        early = {name: until for name, until in self.index.coarse_until.items() if name != stream}
        self.index = replace(self.index, holes=holes, coarse_until=early)
        self.set_former(stream, None)

    def note(self, holes: Iterable[Hole]) -> None:
        """Those with one cause become one, if they have the same span or else the same streams and touch."""
        for hole in holes:
            kept, last = [], next(reversed(self.index.holes), None)
            if (
                last
                and astuple(last)[1:] == astuple(hole)[1:]
                and isinstance(last.streams, dict)
                and isinstance(hole.streams, dict)
            ):
                last.streams.update(hole.streams)
                self.index = replace(self.index)
                continue
            for other in self.index.holes:
                is_alike = (other.cause, other.streams) == (hole.cause, hole.streams)
                if is_alike and other.start <= hole.end and hole.start <= other.end:
                    hole = replace(hole, start=min(hole.start, other.start), end=max(hole.end, other.end))
                else:
                    kept.append(other)
            self.index = replace(self.index, holes=(*kept, hole))

    def set_former(self, stream: str, former: Former | None) -> None:
        if self.former.pop(stream, None) or former:
            self.changed_former.add(stream)
        if former:
            self.former[stream] = former

    def note_settings(self, stream: str, old: Layout, new: Layout, has_series: bool, now: int) -> None:
        files = (file for file in self.index.files if is_among(stream, file.streams))
        has_any = old != new and (has_series or stream in self.former or any(files))
        next_number = self.number + 1
        if not has_any:
            return
        if (old.step.numeric, old.step.lean) != (new.step.numeric, new.step.lean):
            self.erase(Erasure(next_number, {stream}, now))
            self.note([Hole.of(stream, 0, now, "it had other settings then")])
        elif new.history < old.history:
            self.erase(Erasure(next_number, {stream}, now - new.history))
            self.note([Hole.of(stream, 0, now - new.history, _SHORTER)])
        elif new.history > old.history > 0:
            self.note([Hole.of(stream, 0, now - old.history, _SHORTER)])

    def note_skip(self, start: int, end: int) -> None:
        self.note([Hole(EVERY_STREAM, start, end, _SKIPPED)])

    def note_rewind(self, aged_to: int, now: int) -> list[Hole]:
        """Returns the spans that it has updates in, and that are now to come again."""
        index = self.index
        # What the clock skipped is still to come.
        holes = (replace(one, end=min(one.end, now)) if one.cause == _SKIPPED else one for one in index.holes)
        followed = {site: min(until, now) for site, until in index.followed_until.items()}
        self.index = replace(
            index, holes=tuple(one for one in holes if one.start < one.end), followed_until=followed
        )
        spans = [Hole(EVERY_STREAM, file.first, file.last + 1, _REPEATED) for file in index.files]
        spans += [hole for batch in self.batches for hole in batch.as_holes(_REPEATED)]
        spans = [replace(one, start=max(one.start, now)) for one in spans if one.end > now]
        self.note([*spans, Hole(EVERY_STREAM, 0, min(aged_to - self.longest, now), _AGED)])
        return sorted(spans, key=lambda one: one.start)

    def discard_sealed(self, number: int) -> None:
        self.batches = tuple(batch for batch in self.batches if batch.number > number)

    def shed(self, most_entries: int, cause: str) -> None:
        """Gives up the oldest batches, so that memory does not fill while nothing can be written."""
        while self.waiting > most_entries:
            self.note(self.batches[0].as_holes(cause))
            self.batches = self.batches[1:]

    def tidy(self, now: int) -> None:
        """Forgets what no longer bears on any file."""
        index, oldest = self.index, min((batch.number for batch in self.batches), default=self.number)
        erasures = tuple(
            one for one in index.erasures if one.number > oldest or any(map(one.touches, index.files))
        )
        holes = tuple(hole for hole in index.holes if hole.end > now - self.longest)
        early = {stream: until for stream, until in index.coarse_until.items() if until > fine_since(now)}
        if (erasures, holes, early) != (index.erasures, index.holes, index.coarse_until):
            self.index = replace(index, erasures=erasures, holes=holes, coarse_until=early)
        for stream, former in list(islice(self.former.items(), _EXPIRIES_AT_ONCE)):
            if former.until < now:
                self.set_former(stream, None)

    def _with_news(self) -> Slots:
        head = self._head
        is_ahead = head.column("sealed") != head.tails.states["updates"][: head.tails.slots]
        return np.flatnonzero(head.are_local() & (is_ahead | head.column("has_unsealed"))).astype(np.int32)

    def _add(self, batch: Batch) -> None:
        self.batches += (batch,)
        self._head.uncut += batch.entries

    def _take(self, slots: Slots, ended_at: int | None = None) -> None:
        head = self._head
        if len((batch := self._batch(slots, ended_at)).facts):
            self._add(batch)
        for slot in slots[head.facts["has_unsealed"][slots]].tolist():
            # No change of its revision, since neither a snapshot nor a site has this part.
            head.latest[slot] = replace(settled(head.latest[slot]), unsealed=None)
            head.weigh(slot)
        head.facts["sealed"][slots], head.facts["has_unsealed"][slots] = (
            head.tails.states["updates"][slots],
            False,
        )

    def _batch(self, slots: Slots, ended_at: int | None = None) -> Batch:
        head = self._head
        homes = {number: self._home_of(number) for number in np.unique(head.stream_of[slots]).tolist()}
        homes = {number: home for number, home in homes.items() if home.layout.history}
        slots = slots[np.isin(head.stream_of[slots], [*homes])]
        slots = slots[head.stream_of[slots].argsort(kind="stable")]
        head.holders.add(tails := head.tails.freeze(slots))
        columns = head.facts.take(slots), unsealed_of(head.latest.take(slots)), head.stream_of.take(slots)
        return Batch(self.number, tails, *columns, homes, ended_at)
