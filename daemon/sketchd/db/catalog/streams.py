"""Which streams and series exist, and with what settings."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakValueDictionary
from zoneinfo import ZoneInfo

import numpy as np

from sketchd.db.catalog.bloom_filters import NO_FILTER, BloomFilters
from sketchd.db.head.series import Head, Series
from sketchd.db.head.tails import PAGE_BYTES
from sketchd.db.journal import Journal
from sketchd.db.layout import Layout
from sketchd.db.panes.folded import Folded
from sketchd.db.panes.methods import bytes_of_sketches, empty_sketches
from sketchd.db.reader.version import SeriesVersion, StreamVersion
from sketchd.db.settings import CHANGEABLE_SETTINGS, StreamRules, StreamSettings, parse_settings
from sketchd.db.sites import Provenance
from sketchd.db.values import SeriesContents, StreamDefinition
from sketchd.model.batch import Batch, Labels, SeriesName, SeriesTable, Slots
from sketchd.model.durations import parse_duration
from sketchd.model.messages import SketchdError
from sketchd.sketches import bloom
from sketchd.sketches.arrays import Integers, Mask
from sketchd.sketches.summary import Summary

_NEW_SERIES_BYTES = 2 * PAGE_BYTES
_LABEL_BYTES = 200


@dataclass(eq=False)
class Stream:
    name: str
    settings: StreamSettings
    layout: Layout
    kind: str = ""
    declared: dict[str, Any] | None = None
    series: dict[Labels, Series] = field(default_factory=dict)


class _Pin:
    """The versions of one stream share it, so it lives as long as any of them."""


class Catalog:
    def __init__(
        self,
        rules: StreamRules,
        zone: ZoneInfo,
        max_series: int,
        head: Head,
        journal: Journal,
        take_room: Callable[[int], bool],
    ) -> None:
        """`take_room` asks the memory budget for this many bytes."""
        self.rules, self.zone, self.max_series = rules, zone, max_series
        self.head, self.journal, self.take_room = head, journal, take_room
        self.streams: dict[str, Stream] = {}
        self.pinned: WeakValueDictionary[str, _Pin] = WeakValueDictionary()
        """The streams that have a reader. In the others, a fold may overwrite what it replaces."""
        self._by_slot: dict[int, Series] = {}
        self.filters = BloomFilters()
        self.generation = 0
        """Goes up when a name may have stopped leading to the same series."""
        self.numeric: Mask = np.zeros(0, np.bool_)
        self.wiring: Integers = np.zeros((0, 3), np.int64)
        """Like `numeric`, by the slot of a series' tail."""
        self.gated = False
        self._filter_sources = rules.filter_sources()

    @property
    def series_count(self) -> int:
        return len(self._by_slot)

    def all_series(self) -> Iterable[Series]:
        return self._by_slot.values()

    def append(self, batch: Batch, slots: Slots) -> int:
        """Returns how many updates the tails had room for."""
        began, worker = time.thread_time() + self.head.worker.seconds, self.head.worker
        done = self.head.tails.append(batch, slots, self._fold, worker.wait)
        self.journal.rows_applied(batch, slots[:done], time.thread_time() + worker.seconds - began)
        self.report_failed_folds()
        return done

    def report_failed_folds(self) -> None:
        while self.head.failed:
            series = self.head.failed.popleft()
            if self._by_slot.get(series.slot) is series and series.provenance != "broker":
                self.journal.series_incomplete(series.slot)

    def freeze(self, stream: Stream, series: Iterable[Series]) -> StreamVersion:
        """With these of its series."""
        tails, chosen = self.head.tails, list(series)
        frozen = tails.freeze([one.slot for one in chosen], self.pinned.setdefault(stream.name, _Pin()))
        versions = {
            one.labels: SeriesVersion.of(one, frozen, place, tails.lease(one.slot))
            for place, one in enumerate(chosen)
        }
        bloom_bytes = self.filters.bytes_of(stream.name)
        definition = stream.name, stream.settings, stream.kind, stream.declared, bloom_bytes > 0
        return StreamVersion(*definition, stream.layout, versions, bloom_bytes)

    def freeze_series(self, series: Series) -> SeriesVersion:
        return self.freeze(self.streams[series.stream], [series]).series[series.labels]

    def report_stream(self, stream: Stream) -> None:
        has_bloom = stream.name in self.filters.streams
        definition = StreamDefinition(stream.name, stream.settings, stream.kind, stream.declared, has_bloom)
        self.journal.stream_changed(definition)

    def stream_for(self, name: str, kind: str = "") -> Stream:
        """The stream as it is, or as an update of this StatsD kind would make it. Changes nothing."""
        stream = self.streams.get(name)
        if stream and (stream.series or not kind):
            return stream
        declared = stream.declared if stream else None
        settings = parse_settings(self.rules.given_for(name) if declared is None else declared, kind)
        return Stream(name, settings, Layout.of(settings, self.zone), kind, declared)

    def has_room_for(self, stream: Stream, labels: Labels) -> bool:
        """Whether memory allows a new series, and the Bloom filters that would come with it."""
        size = _NEW_SERIES_BYTES + sum(_LABEL_BYTES + len(name) + len(value) for name, value in labels)
        size += bytes_of_sketches(stream.settings) if stream.settings.also else 0
        if self.streams.get(stream.name) is not stream:
            size += self._new_filter_bytes(stream.name, stream.settings)
        return self.take_room(size)

    def add_series(self, stream: Stream, labels: Labels, provenance: Provenance = "local") -> Series:
        """`stream` is what `stream_for` returned."""
        if self.streams.get(stream.name) is not stream:
            self._install(stream)
        if not stream.series:
            self.report_stream(stream)
        methods = empty_sketches(stream.settings, stream.name, labels)
        empty = Folded(Summary(plan=stream.layout.whole), methods=methods)
        series = stream.series[labels] = Series(
            self.head, stream.name, labels, stream.layout, empty, provenance
        )
        self._by_slot[series.slot] = series
        self._wire(stream, series)
        self._report_series(series)
        return series

    def fill_series(self, stream: Stream, contents: SeriesContents, provenance: Provenance) -> Series:
        """Adds it, or replaces all that the series of that name holds."""
        series = stream.series.get(contents.labels) or self.add_series(stream, contents.labels, provenance)
        series.provenance = provenance
        series.replace_with(contents, stream.layout)
        batch, slots = (
            Batch(SeriesTable(), *contents.tail),
            np.full(len(contents.tail.records), series.slot, np.int32),
        )
        if self.head.tails.append(batch, slots, self._fold, self.head.worker.wait) < len(slots):
            series.mark_incomplete()
        series.set_counters(contents.counters)
        return series

    def limit_k(self, series: Series, k: int | None) -> None:
        """Holds one series to a smaller k than its stream's. None lifts the limit."""
        series.k_limit = k
        series.change_layout(self.streams[series.stream].layout)
        if k is not None:
            series.shrink()
        self._report_series(series)

    def declare(self, name: str, given: Mapping[str, Any]) -> Stream:
        try:
            SeriesName.checked(name, {})
        except ValueError as error:
            raise SketchdError("bad_argument", str(error)) from None
        old = self.streams.get(name)
        if not old and len(self.streams) >= self.max_series:
            raise SketchdError("series_limit", f"there are {self.max_series} streams, the limit `max_series`")
        kind = old.kind if old else ""
        settings = parse_settings(given, kind)
        size = self._new_filter_bytes(name, settings) + (0 if old else _NEW_SERIES_BYTES)
        if size and not self.take_room(size):
            raise SketchdError(
                "memory_limit", f"`{name}` needs {size:,} bytes at once, and `max_memory` leaves no room"
            )
        return self.configure(name, settings, kind, dict(given))

    def configure(
        self, name: str, settings: StreamSettings, kind: str, declared: dict[str, Any] | None
    ) -> Stream:
        self._check_sources(name, settings)
        stream = self._successor(name, settings, kind, declared)
        self._install(stream)
        self.report_stream(stream)
        return stream

    def restore(self, stored: StreamDefinition) -> None:
        """Like `configure`, for a stream that was stored: today's rules have no say in its Bloom filter."""
        name, settings, has_bloom = stored.name, stored.settings, stored.has_bloom
        stream = self.streams[name] = self._successor(name, settings, stored.kind, stored.declared)
        self._filter_sources.update(_sources(settings))
        had_bloom = name in self.filters.streams
        if had_bloom and not stream.series:
            self.filters.remove(name)
        if has_bloom and not stream.series:
            self.filters.add(name, settings.bloom_capacity, settings.bloom_false_positives)
        if stream.series or had_bloom or has_bloom:
            self._wire_all()

    def drop(self, name: str) -> None:
        for series in list(self.streams[name].series.values()):
            self.remove_series(series)
        del self.streams[name]
        self.journal.stream_dropped(name)
        self.generation += 1
        if name in self.filters.streams:
            self.filters.remove(name)
            self._wire_all()

    def expire(self, now: int) -> None:
        self.head.worker.wait()
        for stream in list(self.streams.values()):
            for series in stream.series.values():
                series.expire(now)
            if stream.settings.expire_after:
                self._drop_idle(stream, now)

    def overfull_filters(self, names: Iterable[str]) -> Iterator[str]:
        """A warning for each Bloom filter that these streams feed or read, and that is past its capacity."""
        streams = [self.streams[name] for name in names if name in self.streams] if self.gated else []
        for name in dict.fromkeys(
            name for stream in streams for name in (stream.name, *_sources(stream.settings))
        ):
            if (
                name in self.streams
                and self.filters.keys_in(name) > self.streams[name].settings.bloom_capacity
            ):
                yield f"the Bloom filter of `{name}` is over its `bloom_capacity`, so it errs more often"

    def remove_series(self, series: Series) -> None:
        del self.streams[series.stream].series[series.labels], self._by_slot[series.slot]
        self.head.tails.close(series.slot)
        self.generation += 1
        if series.provenance != "broker":
            self.journal.series_removed(series.slot)

    def drop_if_unused(self, stream: Stream) -> None:
        if not stream.series and stream.declared is None:
            self.drop(stream.name)

    def _fold(self, slot: int) -> None:
        series = self._by_slot[slot]
        # A copy shares its summaries with whoever installed it.
        series.fold(in_place=series.provenance == "local" and series.stream not in self.pinned)

    def _report_series(self, series: Series) -> None:
        if series.provenance != "broker":
            self.journal.series_changed(series.slot, series.stream, series.labels, series.k_limit)

    def _drop_idle(self, stream: Stream, now: int) -> None:
        patience = max(parse_duration(stream.settings.expire_after or "0s"), stream.layout.horizon)
        local = [series for series in stream.series.values() if series.provenance == "local"]
        for series in [series for series in local if series.idle_time(now) > patience]:
            self.remove_series(series)
        self.drop_if_unused(stream)

    def _successor(
        self, name: str, settings: StreamSettings, kind: str, declared: dict[str, Any] | None
    ) -> Stream:
        """A stream that takes over the series of the one that has this name now."""
        stream = Stream(name, settings, Layout.of(settings, self.zone), kind, declared)
        if (old := self.streams.get(name)) and old.series:
            _check_changeable(name, old.settings, settings)
            stream.series = old.series
            for series in stream.series.values() if stream.layout != old.layout else ():
                series.change_layout(stream.layout)
        return stream

    def _install(self, stream: Stream) -> None:
        """Adds or replaces a stream, with the Bloom filters that it feeds or reads."""
        self.streams[stream.name] = stream
        filters_before = list(self.filters.streams)
        if not stream.series and stream.name in filters_before:
            self.filters.remove(stream.name)  # Still empty, and its size may have changed.
        self._filter_sources.update(_sources(stream.settings))
        for name in (stream.name, *_sources(stream.settings)):
            source = self.streams.get(name)
            if not source or source.series or name in self.filters.streams:
                continue
            if name in self._filter_sources or "bloom" in source.settings.also:
                self.filters.add(name, source.settings.bloom_capacity, source.settings.bloom_false_positives)
        if stream.series or self.filters.streams != filters_before:
            self._wire_all()

    def _new_filter_bytes(self, name: str, settings: StreamSettings) -> int:
        """What `_install` would allocate. Adding a filter copies the others."""
        new = [
            self.streams[source].settings
            for source in _sources(settings)
            if source in self.streams and source not in self.filters.streams
        ]
        feeds = "bloom" in settings.also or name in self._filter_sources or name in _sources(settings)
        if feeds and not (name in self.streams and self.streams[name].series):
            new.append(settings)
        words = sum(bloom.shape_for(each.bloom_capacity, each.bloom_false_positives)[0] for each in new)
        return 8 * (words + len(self.filters.bits)) if new else 0

    def _check_sources(self, name: str, settings: StreamSettings) -> None:
        for source in _sources(settings):
            if source in self.streams and self.streams[source].series and source not in self.filters.streams:
                raise SketchdError(
                    "conflict",
                    f"`{name}` cannot be filtered by `{source}`, which has updates but no Bloom filter; "
                    f'drop `{source}` and send it again, or give it also = ["bloom"] from the start',
                )

    def _wire_all(self) -> None:
        for stream in self.streams.values():
            for series in stream.series.values():
                self._wire(stream, series)

    def _wire(self, stream: Stream, series: Series) -> None:
        if series.slot >= len(self.numeric):
            self.numeric = np.resize(self.numeric, len(self.head.tails.states))
            self.wiring = np.resize(self.wiring, (len(self.head.tails.states), 3))
        settings = stream.settings
        feeds = max(NO_FILTER, self.filters.number_of(stream.name))
        reads = [
            self.filters.number_of(name) if name else NO_FILTER
            for name in (settings.only_in, settings.not_in)
        ]
        self.numeric[series.slot] = settings.numeric
        self.wiring[series.slot] = feeds, *reads
        self.gated = self.gated or any(number != NO_FILTER for number in (feeds, *reads))


def _check_changeable(name: str, old: StreamSettings, new: StreamSettings) -> None:
    for setting in StreamSettings.__struct_fields__:
        if setting not in CHANGEABLE_SETTINGS and getattr(old, setting) != getattr(new, setting):
            raise SketchdError(
                "conflict",
                f"`{setting}` of `{name}` cannot change while it holds updates; drop the stream first",
            )


def _sources(settings: StreamSettings) -> list[str]:
    return [name for name in (settings.only_in, settings.not_in) if name]
