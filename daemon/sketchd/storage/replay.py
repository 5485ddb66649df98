"""Applies stored records to a database. Tails fold at fixed row counts, so the same sketches come out."""

from collections.abc import Sequence

import numpy as np

from sketchd.db.database import Database
from sketchd.db.settings import StreamSettings
from sketchd.model.batch import Labels, Slots
from sketchd.model.messages import SketchdError
from sketchd.native.columns import lengthened
from sketchd.sketches.arrays import Integers, Mask
from sketchd.storage.codec import schema
from sketchd.storage.codec.arrays import load_array, store_array
from sketchd.storage.codec.files import (
    Added,
    Change,
    Cut,
    Dropped,
    Incomplete,
    Numbered,
    Removed,
    RemovedMany,
    Renumbered,
    Rewound,
)
from sketchd.storage.codec.frames import CorruptError, require
from sketchd.storage.codec.rows import load_rows
from sketchd.storage.codec.series import check_labels, load_bloom, load_series, load_stream


class Replayer:
    """For a snapshot and the journals after it. It keeps track of which number stands for which series."""

    def __init__(self, database: Database) -> None:
        self._database, self._restorer = database, database.restorer()
        self._slots: Slots = np.zeros(0, np.int32)
        self._numbers: Slots = np.zeros(0, np.int32)
        """Each is the other's inverse. Their values count from 1, and 0 is none."""
        self._numeric: Mask = np.zeros(0, np.bool_)

    def apply(self, record: Change | schema.Bloom) -> None:
        restorer = self._restorer
        match record:
            case schema.Rows():
                rows = load_rows(record, self._database.seed, self._numeric)
                slots = self._slots[rows.records["series"]] - 1
                require(slots.min(initial=0) >= 0, "a row belongs to no series")
                restorer.rows(rows, slots)
            case schema.Stream():
                try:
                    restorer.stream(load_stream(record))
                except SketchdError as error:
                    raise CorruptError(error.message) from None
            case schema.Series():
                settings = self.settings_of(record.stream)
                require(
                    self._database.provenance_of(record.stream, record.labels),
                    "a series is stored without its number",
                )
                restorer.contents(
                    record.stream, load_series(record, settings, self._database.seed), is_new_here=True
                )
            case schema.Bloom():
                require(restorer.bloom(record.stream, load_bloom(record)), "a Bloom filter fits no stream")
            case Added(stream, stored, labels):
                self.bind(load_array(stored, "i64", 1), self.new_series(stream, labels))
            case Numbered():  # A journal of format 1 begins by numbering every series anew.
                self.settings_of(record.stream)
                check_labels(record.labels)
                slot = restorer.series(record.stream, record.labels, record.k_limit)
                self.bind(np.array([record.number]), np.array([slot], np.int32))
            case Renumbered(earlier):
                numbers = load_array(earlier, "i64", 1)
                self.bind(np.flatnonzero(numbers >= 0), self._slots_of(numbers[numbers >= 0]))
            case Incomplete(number):
                restorer.mark_incomplete(self._slots_of(np.array([number])).item())
            case Removed(number):
                self._remove(np.array([number]))
            case RemovedMany(stored):
                self._remove(load_array(stored, "i64", 1))
            case Dropped(stream):
                self.settings_of(stream)
                require(not restorer.has_series(stream), "a stream is dropped before its series")
                restorer.drop(stream)
            case Cut(number, sealed):
                restorer.cut_history(number, sealed)
            case Rewound(by):
                restorer.rewind(by)

    def settings_of(self, stream: str) -> StreamSettings:
        if (settings := self._database.settings_of(stream)) is None:
            raise CorruptError("a record names a stream that does not exist")
        return settings

    def new_series(self, stream: str, labels: Sequence[Labels]) -> Slots:
        self.settings_of(stream)
        for one in labels:
            check_labels(one)
        if (slots := self._restorer.new_series(stream, labels)) is None:
            raise CorruptError("a series is there twice")
        return slots

    def bind(self, numbers: Integers, slots: Slots) -> None:
        """In place of any pair that one of them is in."""
        fit = (
            len(np.unique(numbers)) == len(numbers) == len(slots) == len(np.unique(slots))
            and (numbers >> 28 == 0).all()
        )
        require(fit, "series and their numbers do not pair up")
        most = int(numbers.max(initial=0)) + 1
        self._slots, self._numeric = lengthened(self._slots, most), lengthened(self._numeric, most)
        self._numbers = lengthened(self._numbers, int(slots.max(initial=0)) + 1)
        earlier_numbers, earlier_slots = self._numbers[slots], self._slots[numbers]
        self._slots[earlier_numbers[earlier_numbers > 0] - 1] = self._numbers[
            earlier_slots[earlier_slots > 0] - 1
        ] = 0
        self._slots[numbers], self._numbers[slots] = slots + 1, numbers + 1
        self._numeric[numbers] = self._restorer.are_numeric(slots)

    def renumbering(self) -> tuple[Renumbered, ...]:
        """What the next journal must begin with, since it numbers each series by its slot."""
        named = self._numbers.nonzero()[0]
        if np.array_equal(self._numbers[named] - 1, named):
            return ()
        return (Renumbered(store_array(self._numbers[: named[-1] + 1] - 1, "i64")),)

    def _slots_of(self, numbers: Integers) -> Slots:
        known = ((numbers >= 0) & (numbers < len(self._slots))).all() and self._slots[numbers].all()
        require(known, "a record names a series that does not exist")
        return self._slots[numbers] - 1

    def _remove(self, numbers: Integers) -> None:
        slots = self._slots_of(numbers)
        require(self._restorer.remove_series(slots), "series that go together are not of one stream")
        self._slots[numbers] = self._numbers[slots] = 0
