"""Applies stored records to a database. Tails fold at fixed row counts, so the same sketches come out."""

import numpy as np

from sketchd.db.database import Database
from sketchd.db.settings import StreamSettings
from sketchd.model.batch import Labels, Slots
from sketchd.model.messages import SketchdError
from sketchd.sketches.arrays import Mask
from sketchd.storage.codec import schema
from sketchd.storage.codec.files import Change, Dropped, Incomplete, Numbered, Removed
from sketchd.storage.codec.frames import CorruptError, require
from sketchd.storage.codec.rows import load_rows
from sketchd.storage.codec.series import check_labels, load_bloom, load_series, load_stream

_UNNAMED = -1


class Replayer:
    """For one file, since each numbers its series afresh."""

    def __init__(self, database: Database) -> None:
        self._database, self._restorer = database, database.restorer()
        self._names: dict[int, tuple[str, Labels]] = {}
        self._numbers: dict[tuple[str, Labels], int] = {}
        self._slots: Slots = np.zeros(0, np.int32)
        self._numeric: Mask = np.zeros(0, np.bool_)

    def apply(self, record: Change | schema.Bloom) -> None:
        restorer = self._restorer
        match record:
            case schema.Rows():
                rows = load_rows(record, self._database.seed, self._numeric)
                slots = self._slots[rows.records["series"]]
                require(slots.min(initial=0) >= 0, "a row belongs to no series")
                restorer.rows(rows, slots)
            case schema.Stream():
                try:
                    restorer.stream(load_stream(record))
                except SketchdError as error:
                    raise CorruptError(error.message) from None
            case schema.Series():
                settings = self._settings_of(record.stream)
                require(
                    (record.stream, record.labels) in self._numbers, "a series is stored without its number"
                )
                restorer.contents(record.stream, load_series(record, settings, self._database.seed))
            case schema.Bloom():
                require(restorer.bloom(record.stream, load_bloom(record)), "a Bloom filter fits no stream")
            case Numbered():
                self._number(record)
            case Incomplete(number):
                restorer.mark_incomplete(*self._name_of(number))
            case Removed(number):
                restorer.remove_series(*self._name_of(number))
                del self._numbers[self._names.pop(number)]
                self._slots[number] = _UNNAMED
            case Dropped(stream):
                self._settings_of(stream)
                require(not restorer.has_series(stream), "a stream is dropped before its series")
                self._database.drop(stream)

    def _settings_of(self, stream: str) -> StreamSettings:
        if (settings := self._restorer.settings_of(stream)) is None:
            raise CorruptError("a record names a stream that does not exist")
        return settings

    def _name_of(self, number: int) -> tuple[str, Labels]:
        require(number in self._names, "a record names a series that does not exist")
        return self._names[number]

    def _number(self, record: Numbered) -> None:
        settings, name, number = (
            self._settings_of(record.stream),
            (record.stream, record.labels),
            record.number,
        )
        check_labels(record.labels)
        paired = (self._names.setdefault(number, name), self._numbers.setdefault(name, number)) == (
            name,
            number,
        )
        require(paired, "series and their numbers do not pair up")
        if number >= len(self._slots):
            more = max(len(self._slots), number + 1 - len(self._slots))
            self._slots = np.pad(self._slots, (0, more), constant_values=_UNNAMED)
            self._numeric = np.pad(self._numeric, (0, more))
        self._slots[number], self._numeric[number] = (
            self._restorer.series(*name, record.k_limit),
            settings.numeric,
        )
