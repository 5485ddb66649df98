"""Which streams and series exist, and with what settings."""

import difflib
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from sketchd.db.catalog.bloom_filters import NO_FILTER, BloomFilters
from sketchd.db.head.series import Series
from sketchd.db.head.tails import PAGE_BYTES, Slots, Tails
from sketchd.db.journal import Observer
from sketchd.db.layout import Layout
from sketchd.db.panes.methods import bytes_of_sketches, empty_sketches
from sketchd.db.settings import StreamRules, StreamSettings, parse_settings
from sketchd.db.sites import Provenance
from sketchd.model.batch import Batch, Labels, SeriesName
from sketchd.model.durations import parse_duration
from sketchd.model.messages import SketchdError, StreamInfo
from sketchd.sketches import bloom
from sketchd.sketches.arrays import Integers, Mask

# The others decide what a sketch means, so they cannot change under its data.
CHANGEABLE_SETTINGS = ("k", "horizon", "last", "resolution", "expire_after", "only_in", "not_in")

_NEW_SERIES_BYTES = 2 * PAGE_BYTES
_LABEL_BYTES = 200


@dataclass(eq=False)
class Stream:
    name: str
    settings: StreamSettings
    layout: Layout
    kind: str = ""
    declared: dict[str, Any] | None = None
    """What `declare` was given. It takes the place of the config file's rule."""
    series: dict[Labels, Series] = field(default_factory=dict)

    def kept_labels(self, labels: Labels) -> Labels:
        keep = self.settings.keep_labels
        return labels if keep is None else tuple(label for label in labels if label[0] in keep)


class Catalog:
    def __init__(self, rules: StreamRules, zone: ZoneInfo, max_series: int) -> None:
        self.rules = rules
        self.zone = zone
        self.max_series = max_series
        self.streams: dict[str, Stream] = {}
        self._by_slot: dict[int, Series] = {}
        self.tails = Tails()
        self.filters = BloomFilters()
        self.generation = 0
        """Goes up when a name may have stopped leading to the same series."""
        self.numeric: Mask = np.zeros(0, np.bool_)
        self.wiring: Integers = np.zeros((0, 3), np.int64)
        """Like `numeric`, by the slot of a series' tail."""
        self.gated = False
        self.observer = Observer()
        self.take_room: Callable[[int], bool] = lambda _: True
        """Asks a memory budget, if there is one, for this many bytes."""
        self._filter_sources = rules.filter_sources()

    @property
    def series_count(self) -> int:
        return len(self._by_slot)

    def append(self, batch: Batch, slots: Slots) -> None:
        began = time.thread_time()
        self.tails.append(batch, slots, self.fold)
        seconds = time.thread_time() - began + self.tails.helper.take_seconds()
        self.observer.rows_applied(batch, slots, seconds)

    def fold(self, slot: int) -> None:
        self._by_slot[slot].fold()

    def get(self, name: str) -> Stream:
        if name not in self.streams:
            raise SketchdError("unknown_stream", f"there is no stream `{name}`{self._suggestions(name)}")
        return self.streams[name]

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

    def add_series(self, stream: Stream, labels: Labels, source: Provenance = "local") -> Series:
        """`stream` is what `stream_for` returned."""
        if self.streams.get(stream.name) is not stream:
            self._install(stream)
        if not stream.series:
            self.observer.stream_changed(stream)
        series = stream.series[labels] = Series(labels, stream.layout, self.tails, source)
        series.also = empty_sketches(stream.settings, stream.name, labels)
        series.before_rewrite = self._before_rewrite
        self._by_slot[series.slot] = series
        self._wire(stream, series)
        self.observer.series_changed(stream, series)
        return series

    def limit_k(self, stream: Stream, series: Series, k: int | None) -> None:
        """Holds one series to a smaller k than its stream's. None lifts the limit."""
        self.observer.before_rewrite(series)
        series.k_limit = k
        series.change_layout(stream.layout)
        if k is not None:
            series.shrink()
        self.observer.series_changed(stream, series)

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
        self.observer.stream_changed(stream)
        return stream

    def restore(
        self, name: str, settings: StreamSettings, kind: str, declared: dict[str, Any] | None, has_bloom: bool
    ) -> Stream:
        """Like `configure`, for a stream that was stored: today's rules have no say in its Bloom filter."""
        stream = self.streams[name] = self._successor(name, settings, kind, declared)
        self._filter_sources.update(_sources(settings))
        had_bloom = name in self.filters.streams
        if had_bloom and not stream.series:
            self.filters.remove(name)
        if has_bloom and not stream.series:
            self.filters.add(name, settings.bloom_capacity, settings.bloom_false_positives)
        if stream.series or had_bloom or has_bloom:
            self._wire_all()
        return stream

    def drop(self, name: str) -> None:
        stream = self.get(name)
        for series in list(stream.series.values()):
            self.remove_series(stream, series)
        del self.streams[name]
        self.observer.stream_dropped(name)
        self.generation += 1
        if name in self.filters.streams:
            self.filters.remove(name)
            self._wire_all()

    def expire(self, now: int) -> None:
        for stream in list(self.streams.values()):
            for series in stream.series.values():
                series.expire(now)
            if stream.settings.expire_after:
                self._drop_idle(stream, now)

    def describe(self, stream: Stream) -> StreamInfo:
        states = self.tails.states[[series.slot for series in stream.series.values()]]
        return StreamInfo(
            name=stream.name,
            series=len(stream.series),
            updates=int(states["updates"].sum()),
            bytes=sum(series.bytes for series in stream.series.values()) + self.filters.bytes_of(stream.name),
            settings=msgspec.json.decode(msgspec.json.encode(stream.settings)),
            deletions=int(states["deletions"].sum()),
            labels=sorted({name for labels in stream.series for name, _ in labels}),
            uncertain=bool(states["uncertain"].any()),
            grouped=bool(states["grouped"].any()),
        )

    def overfull_filters(self, names: Sequence[str]) -> Iterator[str]:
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

    def failed_folds(self, names: Sequence[str]) -> Iterator[str]:
        """A warning for each of these streams that has lost updates that way."""
        for name in names if self.tails.spoilt else ():
            series = self.streams[name].series.values() if name in self.streams else ()
            if any(one.slot in self.tails.spoilt for one in series):
                yield f"a fault kept some updates of `{name}` out of its sketches, so the figures may be off"

    def remove_series(self, stream: Stream, series: Series) -> None:
        self.observer.before_rewrite(series)
        del stream.series[series.labels], self._by_slot[series.slot]
        self.tails.close(series.slot)
        self.generation += 1
        self.observer.series_removed(series)

    def _drop_idle(self, stream: Stream, now: int) -> None:
        patience = max(parse_duration(stream.settings.expire_after or "0s"), stream.layout.horizon)
        local = [series for series in stream.series.values() if series.source == "local"]
        for series in [series for series in local if series.idle_time(now) > patience]:
            self.remove_series(stream, series)
        if not stream.series and stream.declared is None:
            self.drop(stream.name)

    def _before_rewrite(self, series: Series) -> None:
        self.observer.before_rewrite(series)

    def _successor(
        self, name: str, settings: StreamSettings, kind: str, declared: dict[str, Any] | None
    ) -> Stream:
        """A stream that takes over the series of the one that has this name now."""
        stream = Stream(name, settings, Layout.of(settings, self.zone), kind, declared)
        if (old := self.streams.get(name)) and old.series:
            check_changeable(name, old.settings, settings)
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
            self.numeric = np.resize(self.numeric, len(self.tails.states))
            self.wiring = np.resize(self.wiring, (len(self.tails.states), 3))
        settings = stream.settings
        feeds = max(NO_FILTER, self.filters.number_of(stream.name))
        reads = [
            self.filters.number_of(name) if name else NO_FILTER
            for name in (settings.only_in, settings.not_in)
        ]
        self.numeric[series.slot] = settings.numeric
        self.wiring[series.slot] = feeds, *reads
        self.gated = self.gated or any(number != NO_FILTER for number in (feeds, *reads))

    def _suggestions(self, name: str) -> str:
        near = [f"`{match}`" for match in difflib.get_close_matches(name, self.streams, n=3)]
        for dash in (place for place, character in enumerate(name[:400]) if character == "-"):
            if name[:dash] in self.streams or name[dash + 1 :] in self.streams:
                near.insert(0, f"`{name[:dash]} - {name[dash + 1 :]}`")
        return f"; did you mean {' or '.join(near[:3])}?" if near else ""


def check_changeable(name: str, old: StreamSettings, new: StreamSettings) -> None:
    for setting in StreamSettings.__struct_fields__:
        if setting not in CHANGEABLE_SETTINGS and getattr(old, setting) != getattr(new, setting):
            raise SketchdError(
                "conflict",
                f"`{setting}` of `{name}` cannot change while it holds updates; drop the stream first",
            )


def _sources(settings: StreamSettings) -> list[str]:
    return [name for name in (settings.only_in, settings.not_in) if name]
