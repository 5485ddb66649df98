"""Which streams and series exist, and with what settings."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any
from weakref import WeakSet, WeakValueDictionary
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import convert, to_builtins
from msgspec.structs import replace
from numpy.typing import NDArray

from sketchd.db.catalog.bloom_filters import NO_FILTER, BloomFilters
from sketchd.db.catalog.declared_fields import FieldLists
from sketchd.db.catalog.streams import TRAITS, Stream
from sketchd.db.catalog.wiring import Wiring
from sketchd.db.head.series import BROKER, Head, Series
from sketchd.db.head.tails import FrozenTails, Readers
from sketchd.db.history.batches import Home
from sketchd.db.history.history import History
from sketchd.db.history.index import Former, Hole
from sketchd.db.journal import Journal
from sketchd.db.layout import Layout
from sketchd.db.panes.folded import Folded
from sketchd.db.panes.methods import bytes_of_sketches, empty_sketches
from sketchd.db.retention import keeping_as_much
from sketchd.db.settings import CHANGEABLE_SETTINGS, StreamRules, StreamSettings, overlaid, parse_settings
from sketchd.db.sites import Provenance
from sketchd.db.values import SeriesContents, StreamDefinition
from sketchd.model.batch import Batch, Labels, SeriesTable, Slots
from sketchd.model.durations import parse_duration
from sketchd.model.messages import SketchdError
from sketchd.native.columns import lengthened
from sketchd.sketches.summary import Summary

NEW_STREAM_BYTES, _NEW_SERIES_BYTES, _LABEL_BYTES = 4000, 1200, 200

EVERY_STREAM = ""


class Catalog:
    def __init__(
        self,
        rules: StreamRules,
        zone: ZoneInfo,
        max_series: int,
        head: Head,
        journal: Journal,
        take_room: Callable[[int], bool],
        seed: int,
        history_folder: Path | None,
    ) -> None:
        """`take_room` asks the memory budget for this many bytes."""
        self.seed, self.now = seed, 0
        self.rules, self.zone, self.max_series = rules, zone, max_series
        self.head, self.journal, self.take_room = head, journal, take_room
        self.streams: dict[str, Stream] = {}
        self.numbered: dict[int, Stream] = {}
        home_of = partial(_home_of, self.numbered)
        self.history = History(history_folder, head, home_of, seed) if history_folder else None
        self._free_numbers: list[int] = []
        self.traits: NDArray[np.void] = np.zeros(1, TRAITS)
        """What kernels need to know of each stream, by its number."""
        self.field_lists = FieldLists()
        self.pinned: WeakValueDictionary[str, WeakSet[FrozenTails]] = WeakValueDictionary()
        """The readers of each stream that has any. In the others, a fold may overwrite what it replaces."""
        self.series_count = 0
        self.filters = BloomFilters()
        self.wiring = Wiring(self.filters, self.streams, rules.filter_sources())
        self.generation = 0
        """Goes up when a name may have stopped leading to the same series."""
        self.relabellings = 0
        """Goes up when a name may lead to another series, though the earlier one is still there."""
        self.gated = False
        self.mirrored: dict[str, Callable[[str], None]] = {}
        """The streams that follow tables, each with whom to tell if it loses a series."""

    def series(self, slot: int) -> Series:
        stream = self.numbered[int(self.head.stream_of[slot])]
        return Series(self.head, slot, stream.name, stream.layout, self._readers_of(stream))

    def find(self, name: str, labels: Labels) -> Series | None:
        slot = self.streams[name].series.slot_of(labels) if name in self.streams else None
        return None if slot is None else self.series(slot)

    def append(self, batch: Batch, slots: Slots) -> int:
        """Returns how many updates the tails had room for."""
        began, worker = time.thread_time() + self.head.worker.seconds, self.head.worker
        done = self.head.tails.append(batch, slots, self.fold, worker.wait)
        self.journal.rows_applied(batch, slots[:done], time.thread_time() + worker.seconds - began)
        self.report_failed_folds()
        return done

    def fold(self, slot: int) -> None:
        self.series(slot).fold()

    def report_failed_folds(self) -> None:
        while self.head.failed:
            series = self.head.failed.popleft()
            if self.head.facts[series.slot]["identity"] == series.identity and series.provenance != "broker":
                self.journal.series_incomplete(series.slot)
                if self.history and series.layout.history:
                    span = series.state.first_time, series.state.last_time + 1
                    self.history.note([Hole.of(series.stream, *span, "a fault lost some")])

    def former(self, name: str) -> Stream | None:
        """A stream that has expired, as its history needs it."""
        if not (self.history and (former := self.history.former.get(name))):
            return None
        settings = convert(former.settings, StreamSettings)
        return Stream(
            name, settings, self.layout_of(settings), had_series=True, fields_since=former.fields_since
        )

    def known(self, name: str) -> Stream | None:
        """The stream, even if only its history is left."""
        return self.streams.get(name) or self.former(name)

    def layout_of(self, settings: StreamSettings, has_history: bool = True) -> Layout:
        return Layout.of(settings, self.zone, self.seed, has_history and self.history is not None)

    def definition(self, stream: Stream) -> StreamDefinition:
        has_bloom = stream.name in self.filters.streams
        return StreamDefinition(
            stream.name,
            stream.settings,
            stream.kind,
            stream.declared,
            has_bloom,
            stream.layout.history > 0,
            stream.had_series,
            stream.fields_since,
            stream.emptied_at,
        )

    def pin(self, tails: FrozenTails, name: str) -> None:
        tails.readers = self.pinned.setdefault(name, WeakSet())
        tails.readers.add(tails)

    def report_stream(self, stream: Stream) -> None:
        self.journal.stream_changed(self.definition(stream))

    def stream_for(self, name: str, kind: str = "") -> Stream:
        """The stream as it is, or as an update of this StatsD kind would make it. Changes nothing."""
        stream = self.streams.get(name)
        if stream and (stream.series or not kind):
            return stream
        declared = stream.declared if stream else None
        settings, _ = self.settings_from(name, self.rules.given_for(name, declared), kind)
        return Stream(name, settings, self.layout_of(settings), kind, declared)

    def settings_from(
        self, name: str, written: Mapping[str, Any], kind: str, over: Mapping[str, Any] | None = None
    ) -> tuple[StreamSettings, list[str]]:
        """With a warning for each that stays as it is, though it is neither `written` nor in `over`."""
        settings = parse_settings(overlaid(over or {}, written), kind)
        old = self.known(name)
        if old and old.has_updates:
            return keeping_as_much(old.settings, settings, written, bool(old.series))
        return settings, []

    def with_fields(self, stream: Stream, names: Sequence[str]) -> Stream:
        """`stream` is what `stream_for` returned. One that exists gains them at once."""
        if set(names) <= set(stream.settings.fields):
            return stream
        settings = stream.settings.with_fields(names)
        if self.streams.get(stream.name) is stream:
            return self.configure(stream.name, settings, stream.kind, stream.declared)
        stream.settings = settings
        return stream

    def room_for(self, stream: Stream, labels: Sequence[Labels]) -> int:
        """How many of these new series memory allows, with the Bloom filters that would come with them."""
        each = _NEW_SERIES_BYTES + (bytes_of_sketches(stream.settings) if stream.settings.also else 0)
        once = 0
        if self.streams.get(stream.name) is not stream:
            once = NEW_STREAM_BYTES + self.wiring.new_bytes(stream.name, stream.settings)
        count, step = 0, len(labels)
        while step and count < len(labels):
            some = labels[count : count + step]
            text = sum([_LABEL_BYTES + len(name) + len(value) for one in some for name, value in one])
            if self.take_room(once * (not count) + each * len(some) + text):
                count += len(some)
            else:
                step //= 2
        return count

    def add_series(self, stream: Stream, labels: Sequence[Labels], provenance: Provenance = "local") -> Slots:
        """At least one, and all new. `stream` is what `stream_for` returned."""
        if self.streams.get(stream.name) is not stream:
            self._install(stream)
        if is_first := not stream.series:
            stream.had_series = True
            self.report_stream(stream)
        slots = self.head.open(stream.number, stream.layout, labels, len(stream.series.index), provenance)
        stream.series.add(labels, slots)
        self.series_count += len(slots)
        for slot, one in zip(slots.tolist(), labels, strict=True) if stream.settings.also else ():
            if methods := empty_sketches(stream.settings, stream.name, one):
                self.series(slot).change(Folded(Summary(plan=stream.layout.whole), methods=methods))
        if is_first or stream.settings.also:
            self._note_traits(stream)
        if provenance != "broker":
            self.journal.series_added(slots, stream.name, labels)
        return slots

    def fill_series(
        self, stream: Stream, contents: SeriesContents, provenance: Provenance, *, is_new_here: bool = True
    ) -> Series:
        """Adds it, or replaces all that the series of that name holds."""
        slot = stream.series.slot_of(contents.labels)
        series = self.series(
            self.add_series(stream, [contents.labels], provenance).item() if slot is None else slot
        )
        series.replace_with(contents, provenance)
        slots = np.full(len(contents.tail.records), series.slot, np.int32)
        batch = Batch(SeriesTable(), *contents.tail)
        if self.head.tails.append(batch, slots, self.fold, self.head.worker.wait) < len(slots):
            series.mark_incomplete()
        series.set_counters(contents.counters)
        if is_new_here and provenance == "local" and self.history and stream.layout.history:
            self.history.adopt(stream.name, np.array([series.slot], np.int32))
        return series

    def limit_k(self, series: Series, k: int | None) -> None:
        """Holds one series to a smaller k than its stream's. None lifts the limit."""
        series.limit_k(k)
        if series.provenance != "broker":
            labels = self.streams[series.stream].series.index.labels_at(series.row)
            self.journal.series_limited(series.slot, series.stream, labels, k)

    def configure(
        self, name: str, settings: StreamSettings, kind: str, declared: dict[str, Any] | None
    ) -> Stream:
        self.wiring.check_sources(name, settings)
        stream = self._successor(name, settings, kind, declared)
        self._install(stream)
        self.report_stream(stream)
        return stream

    def restore(self, stored: StreamDefinition) -> None:
        """Like `configure`, for a stream that was stored: today's rules have no say in its Bloom filter."""
        stream = self._successor(stored.name, stored.settings, stored.kind, stored.declared)
        stream.layout = self.layout_of(stored.settings, stored.has_history)
        stream.had_series = stored.had_series or bool(stream.series)
        self._enter(stream)
        stream.fields_since, stream.emptied_at = stored.fields_since, stored.emptied_at
        for one in self.wiring.restore(stream, stored.has_bloom):
            self._note_traits(one)

    def drop(self, name: str) -> None:
        if (stream := self.streams[name]).series:
            self.remove_series(stream.series.slots())
        del self.streams[name], self.numbered[stream.number]
        self._free_numbers.append(stream.number)
        self.traits["unused"][stream.number] = False
        self.journal.stream_dropped(name)
        if self.history and stream.layout.history:
            until = self.now + stream.layout.history
            self.history.set_former(name, Former(to_builtins(stream.settings), until, stream.fields_since))
        self.generation += 1
        if name in self.filters.streams:
            self.filters.remove(name)
            for other in self.streams.values():
                self._note_traits(other)

    def remove_series(self, slots: Slots, *, by_its_source: bool = False) -> None:
        """At least one, and all of one stream."""
        head, stream = self.head, self.numbered[int(self.head.stream_of[slots[0]])]
        rows, stored = head.facts["row"][slots], slots[head.facts["provenance"][slots] != BROKER]
        if self.history:
            self.history.end(slots, self.now)
        if 2 * (len(stream.series) - len(slots)) > len(stream.series.index):
            stream.series.remove(rows)
        else:
            stream.series = stream.series.without(rows)
            head.facts["row"][stream.series.slots()] = np.arange(len(stream.series))
        head.close(slots, self._readers_of(stream))
        self.series_count -= len(slots)
        self.generation += 1
        self._note_traits(stream)
        if len(stored):
            self.journal.series_removed(stored)
            if stream.name in self.mirrored and not by_its_source:
                self.mirrored[stream.name](stream.name)

    def _readers_of(self, stream: Stream) -> Readers:
        return [readers for name in (stream.name, EVERY_STREAM) if (readers := self.pinned.get(name))]

    def _successor(
        self, name: str, settings: StreamSettings, kind: str, declared: dict[str, Any] | None
    ) -> Stream:
        """A stream that takes over the series of the one that has this name now."""
        stream = Stream(name, settings, self.layout_of(settings), kind, declared)
        if old := self.known(name):
            stream.had_series, stream.emptied_at = old.had_series, old.emptied_at
        if old and old.series:
            _check_changeable(name, old.settings, settings)
            stream.series, stream.refused = old.series, old.refused
        return stream

    def _enter(self, stream: Stream) -> None:
        if (earlier := self.known(stream.name)) and earlier.has_updates:
            gained = [name for name in stream.settings.fields if name not in earlier.settings.fields]
            stream.fields_since = (*earlier.fields_since, *((name, self.now) for name in gained))
        if old := self.streams.get(stream.name):
            stream.number, stream.identity = old.number, old.identity
        else:
            stream.number = self._free_numbers.pop() if self._free_numbers else len(self.numbered)
            self.traits = lengthened(self.traits, stream.number + 1)
        self.streams[stream.name] = self.numbered[stream.number] = stream
        if self.history:
            self._note_in_history(self.history, old or self.former(stream.name), stream)
        if old and replace(old.layout, history=0, step=stream.layout.step) != replace(
            stream.layout, history=0
        ):
            slots = stream.series.slots()
            for slot in slots[self.head.latest[slots].astype(np.bool_)].tolist():
                self.series(slot).fit_layout()
        if old and old.settings.max_series != stream.settings.max_series:
            self.generation += 1
        if old and old.settings.keep_labels != stream.settings.keep_labels:
            self.relabellings += 1

    def _note_in_history(self, history: History, old: Stream | None, new: Stream) -> None:
        history.longest = max(history.longest, new.layout.history)
        if old and old.layout.history:
            history.note_settings(new.name, old.layout, new.layout, bool(old.series), self.now)
        elif old and new.layout.history:
            history.adopt(new.name, new.series.slots())
        history.set_former(new.name, None)

    def _install(self, stream: Stream) -> None:
        """Adds or replaces a stream, with the Bloom filters that it feeds or reads."""
        self._enter(stream)
        for one in self.wiring.connect(stream):
            self._note_traits(one)

    def _note_traits(self, stream: Stream) -> None:
        settings, numbers = stream.settings, self.wiring.numbers(stream)
        patience = (
            max(parse_duration(settings.expire_after), stream.layout.horizon) if settings.expire_after else -1
        )
        method_bytes = len(stream.series) * bytes_of_sketches(settings) if settings.also else 0
        unused = not stream.series and stream.declared is None
        self.traits[stream.number] = (
            stream.identity,
            settings.numeric,
            unused,
            *numbers,
            self.field_lists.number_of(settings.fields),
            patience,
            method_bytes,
        )
        self.gated = self.gated or any(number != NO_FILTER for number in numbers)


def _home_of(streams: dict[int, Stream], number: int) -> Home:
    stream = streams[number]
    return Home(stream.name, stream.series.index, stream.layout)


def _check_changeable(name: str, old: StreamSettings, new: StreamSettings) -> None:
    for setting in StreamSettings.__struct_fields__:
        if setting not in CHANGEABLE_SETTINGS and getattr(old, setting) != getattr(new, setting):
            raise SketchdError(
                "conflict",
                f"`{setting}` of `{name}` cannot change while it holds updates; drop the stream first",
            )
