"""Applies journal records to an engine. Tails fold at fixed row counts, so the same sketches come out."""

import numpy as np

from sketchd.db.catalog.bloom_filters import NO_FILTER, NOT_IN, ONLY_IN
from sketchd.db.head.series import Series
from sketchd.db.head.tails import Slots
from sketchd.engine import Internals
from sketchd.model.batch import Batch, SeriesTable
from sketchd.sketches.arrays import Mask
from sketchd.storage.codec import schema
from sketchd.storage.codec.files import Change, Dropped, Numbered, Removed
from sketchd.storage.codec.frames import require
from sketchd.storage.codec.rows import load_rows
from sketchd.storage.codec.series import CheckedSeries, check_labels, load_stream, stream_named

_UNNAMED = -1


class Replayer:
    """For one journal file, since each file numbers its series afresh."""

    def __init__(self, engine: Internals) -> None:
        self._registry = engine.registry
        self._seed = engine.seed
        self._named: dict[int, tuple[str, Series]] = {}
        self._numbers: dict[int, int] = {}
        self._slots: Slots = np.zeros(0, np.int32)
        self._numeric: Mask = np.zeros(0, np.bool_)

    def apply(self, change: Change) -> None:
        match change:
            case schema.Rows():
                self._append(change)
            case schema.Stream():
                load_stream(change, self._registry)
            case schema.Series():
                home = stream_named(change.stream, self._registry)
                require(change.labels in home.series, "a series is replaced that does not exist")
                CheckedSeries(change, home, self._seed).install(self._registry)
            case Numbered():
                self._name(change)
            case Removed(number):
                require(number in self._named, "a series is removed that does not exist")
                stream, series = self._named.pop(number)
                self._slots[number] = _UNNAMED
                del self._numbers[series.slot]
                self._registry.remove_series(self._registry.streams[stream], series)
            case Dropped(stream):
                require(
                    not stream_named(stream, self._registry).series, "a stream is dropped before its series"
                )
                self._registry.drop(stream)

    def _name(self, named: Numbered) -> None:
        stream = stream_named(named.stream, self._registry)
        check_labels(named.labels)
        series = stream.series.get(named.labels) or self._registry.add_series(stream, named.labels)
        holder = self._named.setdefault(named.number, (named.stream, series))[1]
        number = self._numbers.setdefault(series.slot, named.number)
        require(holder is series and number == named.number, "series and their numbers do not pair up")
        if series.k_limit != named.k_limit:
            self._registry.limit_k(stream, series, named.k_limit)
        if named.number >= len(self._slots):
            more = max(len(self._slots), named.number + 1 - len(self._slots))
            self._slots = np.pad(self._slots, (0, more), constant_values=_UNNAMED)
            self._numeric = np.pad(self._numeric, (0, more))
        self._slots[named.number], self._numeric[named.number] = series.slot, stream.settings.numeric

    def _append(self, stored: schema.Rows) -> None:
        registry, rows = self._registry, load_rows(stored, self._seed, self._numeric)
        slots = self._slots[rows.records["series"]]
        require(slots.min(initial=0) >= 0, "a row belongs to no series")
        if registry.gated:
            wiring = registry.wiring.copy()
            wiring[:, [ONLY_IN, NOT_IN]] = NO_FILTER  # These rows passed when they came.
            registry.filters.apply(rows.records, slots, wiring)
        registry.append(Batch(SeriesTable(), *rows), slots)
