"""One stream as history has it: its files, the batches on their way there, and what its series have since.

It gives series that look like live ones, with raw updates and summaries for any span. So views, stacks and
every estimator read the past with no code of their own.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchd.db.head.series import FACTS, LOCAL
from sketchd.db.head.tails import TAIL, FrozenTails
from sketchd.db.history.batches import Batch, holes_in_copies
from sketchd.db.history.blocks import Block, StepBlock, UpdateBlock, blocks_of
from sketchd.db.history.checkpoints import checkpoint
from sketchd.db.history.columns import CHECKPOINT, DELETIONS, ENDING, GROUPED, UNCERTAIN
from sketchd.db.history.index import EVERY_STREAM, FOREVER, Hole, damage_in, is_among
from sketchd.db.history.unsealed import LATE_TO
from sketchd.db.labels import LabelIndex
from sketchd.db.reader.edges import TimeSpan
from sketchd.db.reader.parts import Part
from sketchd.db.reader.series import FrozenColumns, SeriesSet
from sketchd.db.reader.version import StreamVersion
from sketchd.db.sites import SITE
from sketchd.model.batch import Bytes, Rows
from sketchd.model.durations import DAY
from sketchd.model.messages import SketchdError
from sketchd.native.caching import cached_property
from sketchd.sketches.arrays import Integers, Mask, sorted_distinct
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.segments import ranges
from sketchd.sketches.summary import Summary
from sketchd.sketches.tape import Picks, rows_on, tape_of
from sketchd.work.pacing import paced, take_bytes

Wanted = Callable[[LabelIndex, Integers], Mask]

_UPDATE_BYTES = 100
_FLAGS = {"deletions": DELETIONS, "uncertain": UNCERTAIN, "grouped": GROUPED}
_NONE: Integers = np.zeros(0, np.int64)


class Window(NamedTuple):
    """All that the wanted series have in one span. A series goes by its row of the roster."""

    tape: Bytes
    picks: Picks
    owners: Integers
    """Of the picks, in order."""
    parts: dict[int, list[Part]]
    flags: list[tuple[Integers, Integers]]
    """Some series, each with its flags. All that have anything here are among them."""
    needs_from: int
    """A hole before this does it no harm."""


class PastStream:
    def __init__(self, stream: StreamVersion, wanted: Wanted, present: int) -> None:
        assert stream.history
        self._stream, self._wanted, self._history = stream, wanted, stream.history
        index, name, shelf = stream.history.index, stream.name, stream.history.shelf
        self._roster, self._verdicts = shelf.roster(name), np.zeros(0, np.bool_)
        self._erasures = [one for one in index.erasures if one.covers(name)]
        files = [file for file in index.files if is_among(name, file.streams)]
        self._files = [file for file in files if file not in shelf.damaged]
        self._spans = np.array([(one.first, one.last) for one in self._files], np.int64).reshape(-1, 2).T
        self._holes = [hole for hole in index.holes if hole.covers(name)]
        self._holes += [damage_in(file) for file in files if file in shelf.damaged]
        too_old = f"its `history` is {stream.settings.history_length}"
        self._holes.append(Hole(EVERY_STREAM, 0, present - stream.layout.history, too_old))
        rows = self._roster.rows_of_live(stream.series.index)[stream.series.fact("row")]
        is_wanted = self._are_wanted(rows)
        self._live, self._live_rows = stream.series[is_wanted], rows[is_wanted]

    def series_at(self, moment: int, spans: Iterable[TimeSpan]) -> "PastSeries":
        """Those that existed then, as far as that is known: they still do, or have something in a span."""
        windows = {span: self.window(span) for span in spans}
        is_born = self._live.state("first_time") < moment
        live, live_rows = self._live[is_born], self._live_rows[is_born]
        flagged = [one for window in windows.values() for one in window.flags]
        rows = sorted_distinct(np.concatenate([live_rows, *(owners for owners, _ in flagged)]))
        states, flags, places = (
            np.zeros(len(rows), TAIL),
            np.zeros(len(rows), np.int64),
            rows.searchsorted(live_rows),
        )
        for owners, found in flagged:
            np.bitwise_or.at(flags, rows.searchsorted(owners), found)
        for field in ("first_time", *_FLAGS):
            states[field][places] = live.state(field)
            states[field] |= flags & _FLAGS.get(field, 0)
        return PastSeries(_Columns(self, self._stream, self._roster.index, rows, states, windows))

    def holes_in(self, start: int, end: int) -> list[Hole]:
        _ = self._unsealed  # It adds the holes of copies.
        return [hole for hole in self._holes if max(start, 0) < hole.end and hole.start < end]

    def window(self, span: TimeSpan) -> Window:
        if span.is_from_the_start:
            return self._standing(span.end)
        found = _Gathering()
        for block in self._blocks_in(span):
            if isinstance(block, UpdateBlock):
                rows, times, owners = block.updates
                inside = np.flatnonzero((times >= span.start) & (times < span.end))
                found.add_updates(rows, inside[self._are_wanted(owners[inside])])
            else:
                inside = (
                    (block.last >= span.start) & (block.first < span.end) & (block.flags & CHECKPOINT == 0)
                )
                found.add_steps(block, inside & self._are_wanted(block.series), span)
        return found.window(span.start)

    def _standing(self, end: int) -> Window:
        """The whole of each series: as it is now if it has not folded since, else from a checkpoint."""
        found, span = _Gathering(), TimeSpan(-1, end)
        answered, blocks = self._add_unfolded(found, end), list(self._blocks_in(span))
        bases, firsts = np.zeros(len(self._roster.index), np.int64), np.full(len(self._roster.index), FOREVER)
        for block in blocks:
            if isinstance(block, StepBlock):
                usable = (block.flags & CHECKPOINT > 0) & (block.last < end)
                np.maximum.at(bases, block.series[usable], block.last[usable] + 1)
        bases[answered] = bases[~self._are_wanted(np.arange(len(bases)))] = FOREVER
        for block in paced(blocks):
            if isinstance(block, StepBlock):
                base, is_checkpoint = bases[block.series], block.flags & CHECKPOINT > 0
                is_after = (np.maximum(block.last, block.late_to) >= base) & (block.first < end)
                is_base = (block.last + 1 == base) & (block.flags & ENDING == 0)
                found.add_steps(block, chosen := np.where(is_checkpoint, is_base, is_after), span)
                np.minimum.at(firsts, block.series[chosen], block.first[chosen])
            elif block.reach >= bases[block.series].min():
                rows, times, owners = block.updates
                is_after = np.maximum(times, rows.records[LATE_TO]) >= bases[owners]
                found.add_updates(rows, inside := np.flatnonzero(is_after & (times < end)))
                np.minimum.at(firsts, owners[inside], times[inside])
        # When a series that has expired began is not known. A pause of a day would have ended it.
        firsts[firsts < FOREVER] -= DAY
        firsts[self._live_rows] = self._live.state("first_time")
        return found.window(int(np.where(bases > 0, bases, firsts).min(initial=FOREVER)))

    def _add_unfolded(self, found: "_Gathering", end: int) -> Integers:
        """Returns the rows of those that it has added."""
        live, before = self._live, TimeSpan(-1, end)
        is_whole, is_tail = live.state("first_time") < end, np.ones(len(live), np.bool_)
        for place, folded in paced(zip(live.with_sketches.tolist(), live.folded, strict=True)):
            is_tail[place] = False
            is_whole[place] &= folded.whole.last < end and not folded.incomplete
            if is_whole[place]:
                tail = Chunk(*live[place : place + 1].raw(before)).between(*before)
                found.add_checkpoint(
                    self._live_rows[place], checkpoint(folded.whole, tail, end, self._stream.layout)
                )
        tails = live[is_whole & is_tail]
        take_bytes(_UPDATE_BYTES * int(tails.raw_rows(before).sum()))
        rows = rows_on(*tails.raw(before))
        rows.records["series"] = self._live_rows[is_whole & is_tail].repeat(tails.raw_rows(before))
        found.add_updates(rows, np.flatnonzero(rows.records["time"] < end))
        return np.asarray(self._live_rows[is_whole])

    def _blocks_in(self, span: TimeSpan) -> Iterator[Block]:
        """Those that may have something of a wanted series."""
        first, last = self._spans
        for place in paced(np.flatnonzero((last >= span.start) & (first < span.end)).tolist()):
            file = self._files[place]
            erasures = tuple(one for one in self._erasures if one.touches(file))
            blocks = self._history.shelf.blocks(file, self._stream.name, erasures)
            yield from (block for block in blocks if self._are_wanted(block.series).any())
        yield from (block for block in self._unsealed if block.reach >= span.start and block.since < span.end)

    @cached_property
    def _unsealed(self) -> list[Block]:
        blocks = []
        for batch, places in paced([*self._waiting(), *self._uncut()]):
            take_bytes(_UPDATE_BYTES * int(batch.raw_rows[places].sum()))
            erasures = [one for one in self._erasures if one.number > batch.number]
            blocks += blocks_of(self._roster, batch.contents(places).without(erasures))
        return blocks

    def _waiting(self) -> Iterator[tuple[Batch, Integers]]:
        for batch in self._history.batches:
            if len(places := batch.places_of(self._stream.name)):
                home = batch.homes[batch.stream_of[places[0]]]
                yield batch, places[self._wanted(home.labels, batch.facts["row"][places])]

    def _uncut(self) -> Iterator[tuple[Batch, Integers]]:
        live, number = self._live, self._history.number
        is_local = live.fact("provenance") == LOCAL
        news = live[is_local & ((live.fact("sealed") != live.state("updates")) | live.fact("has_unsealed"))]
        if news:
            yield Batch.of(number, news), np.arange(len(news))
        sites = live.codes(SITE) * ~is_local
        for code in np.unique(sites[~is_local]).tolist():
            since = self._history.followed_until.get(live.index.labels[SITE].values[code], 0)
            self._holes += holes_in_copies(copies := live[sites == code], since, FOREVER)
            yield Batch.of(number, copies, copied=(since, FOREVER)), np.arange(len(copies))

    def _are_wanted(self, rows: Integers) -> Mask:
        index = self._roster.index
        if len(self._verdicts) < len(index):
            self._verdicts = np.append(
                self._verdicts, self._wanted(index, np.arange(len(self._verdicts), len(index)))
            )
        return self._verdicts[rows]


class _Gathering:
    def __init__(self) -> None:
        self._tapes, self._picks, self._owners = [np.zeros(0, np.uint8)], [np.zeros(0, np.uint32)], [_NONE]
        self._parts: defaultdict[int, list[Part]] = defaultdict(list)
        self._flags: list[tuple[Integers, Integers]] = []
        self._bytes = 0

    def add_updates(self, rows: Rows, chosen: Integers) -> None:
        if not len(chosen):
            return
        take_bytes(_UPDATE_BYTES * len(chosen))
        records = rows.records.take(chosen)
        tape, picks = tape_of(Rows(records, rows.text))
        self._tapes.append(tape)
        self._picks.append(picks + np.uint32(self._bytes))
        self._owners.append(owners := records["series"].astype(np.int64))
        if (size := self._bytes + len(tape)) >> 32:
            raise SketchdError(
                "query_too_large", "the window has too many single updates; ask for less at once"
            )
        self._bytes = size
        self._flags.append((present := sorted_distinct(owners), 0 * present))
        kinds = {
            DELETIONS: records["delta"] < 0,
            UNCERTAIN: records["p"] < 1,
            GROUPED: records["group_length"] > 0,
        }
        for flag, has_it in kinds.items():
            if has_it.any():
                self._flags.append((having := sorted_distinct(owners[has_it]), np.full(len(having), flag)))

    def add_steps(self, block: StepBlock, chosen: Mask, span: TimeSpan) -> None:
        if not len(places := chosen.nonzero()[0]):
            return
        self._flags.append((owners := block.series[places], block.flags[places]))
        is_cut = (block.first[places] < span.start) | (block.last[places] >= span.end)
        runs = defaultdict(list)
        for place, owner, cut in paced(zip(places.tolist(), owners.tolist(), is_cut.tolist(), strict=True)):
            runs[owner, cut and place + 1].append(place)
        for (owner, cut), run in paced(runs.items()):
            self._parts[owner] += [Part(0, one, bool(cut)) for one in block.sketches(run, timed=bool(cut))]

    def add_checkpoint(self, row: int, summary: Summary) -> None:
        self._parts[int(row)].append(Part(0, summary, False))

    def window(self, needs_from: int) -> Window:
        owners = np.concatenate(self._owners)
        order = owners.argsort(kind="stable")
        picks = np.concatenate(self._picks)[order]
        return Window(np.concatenate(self._tapes), picks, owners[order], self._parts, self._flags, needs_from)


class _Columns(FrozenColumns):
    def __init__(
        self,
        past: PastStream,
        stream: StreamVersion,
        index: LabelIndex,
        rows: Integers,
        states: NDArray[np.void],
        windows: dict[TimeSpan, Window],
    ) -> None:
        self.slots, self.stream, self.index, self.layout = (
            rows.astype(np.int32),
            stream.name,
            index,
            stream.layout,
        )
        self.tails, self.latest = FrozenTails(states, np.zeros(0, np.uint8)), np.full(len(rows), None)
        self.facts = np.zeros(len(rows), FACTS)
        self.facts["row"] = rows
        self.past, self.windows = past, windows

    def window(self, span: TimeSpan) -> Window:
        return self.windows.get(span) or self.windows.setdefault(span, self.past.window(span))


class PastSeries(SeriesSet):
    is_live = False
    columns: _Columns

    @property
    def is_blank(self) -> bool:
        """Whether history has nothing in the spans that were asked for."""
        return not any(window.flags for window in self.columns.windows.values())

    def raw_rows(self, span: TimeSpan) -> Integers:
        owners, rows = self.columns.window(span).owners, self.slots
        return np.asarray(owners.searchsorted(rows, "right") - owners.searchsorted(rows))

    def raw(self, span: TimeSpan) -> tuple[Bytes, Picks]:
        window = self.columns.window(span)
        if not len(window.picks):
            return window.tape, window.picks
        return window.tape, window.picks[ranges(window.owners.searchsorted(self.slots), self.raw_rows(span))]

    def parts(self, span: TimeSpan) -> list[Part]:
        parts = self.columns.window(span).parts
        owned = enumerate(self.slots.tolist()) if parts else ()
        return [Part(place, *part[1:]) for place, row in paced(owned) for part in parts.get(row, ())]

    def holes(self, span: TimeSpan) -> list[Hole]:
        return self.columns.past.holes_in(self.columns.window(span).needs_from, span.end)
