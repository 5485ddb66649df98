"""Turns the database's changes into journal records.

Updates are recorded once they are stamped and admitted, and streams with all their settings. So a
replay depends on no clock, limit or config file.
"""

import asyncio
from collections.abc import Sequence

from sketchd.db.journal import Journal
from sketchd.db.reader.series import SeriesVersion
from sketchd.db.values import StreamDefinition
from sketchd.model.batch import Batch, Labels, Rows, Slots
from sketchd.storage.codec import frames, schema
from sketchd.storage.codec.arrays import store_array
from sketchd.storage.codec.files import (
    Added,
    Change,
    Cut,
    Dropped,
    Incomplete,
    Numbered,
    RemovedMany,
    Rewound,
)
from sketchd.storage.codec.rows import RowPacker
from sketchd.storage.codec.series import store_series, store_stream

_ENOUGH_BYTES = 1 << 21
_NEW_SERIES_BYTES = 200


class ChangeBuffer(Journal):
    """It keeps nothing before the first `take`, since what recovery puts back is stored already."""

    def __init__(self) -> None:
        self._changes: list[Change] = []
        self._rows = RowPacker()
        self._bytes = 0
        self._begun = False
        self.due = asyncio.Event()
        """Set when a commit should not wait for its timer."""
        self.work = 0.0
        """The seconds that the database spent on the rows. A replay takes about as long."""

    def take(self) -> tuple[Change, ...]:
        self._close_rows()
        changes, self._changes, self._bytes, self._begun = tuple(self._changes), [], 0, True
        return changes

    def stream_changed(self, stream: StreamDefinition) -> None:
        self._add(store_stream(stream))

    def stream_dropped(self, name: str) -> None:
        self._add(Dropped(name))

    def series_added(self, numbers: Slots, stream: str, labels: Sequence[Labels]) -> None:
        self._add(Added(stream, store_array(numbers, "i64"), tuple(labels)))
        self._note_bytes(_NEW_SERIES_BYTES * len(labels))

    def series_limited(self, number: int, stream: str, labels: Labels, k_limit: int | None) -> None:
        self._add(Numbered(number=number, stream=stream, labels=labels, k_limit=k_limit))

    def series_replaced(self, series: SeriesVersion) -> None:
        # A copy, since the series may fold before the commit is encoded.
        frame = frames.encode(store_series(series))
        self._add(frames.decode(frame, schema.Series))
        self._note_bytes(len(frame))

    def series_incomplete(self, number: int) -> None:
        self._add(Incomplete(number))

    def series_removed(self, numbers: Slots) -> None:
        self._add(RemovedMany(store_array(numbers, "i64")))

    def history_cut(self, number: int, sealed: int) -> None:
        self._add(Cut(number, sealed))

    def rewound(self, by: int) -> None:
        self._add(Rewound(by))

    def rows_applied(self, batch: Batch, numbers: Slots, seconds: float) -> None:
        if not self._begun:
            return
        self._rows.add(Rows(batch.records, batch.text), numbers)
        self.work += seconds
        if self._bytes + self._rows.size >= _ENOUGH_BYTES:
            self._close_rows()
            self.due.set()

    def _add(self, change: Change) -> None:
        if self._begun:
            self._close_rows()
            self._changes.append(change)

    def _note_bytes(self, size: int) -> None:
        self._bytes += size
        if self._bytes >= _ENOUGH_BYTES:
            self.due.set()

    def _close_rows(self) -> None:
        if self._rows.count:
            self._bytes += self._rows.size
            self._changes.append(self._rows.take())
