"""Turns the engine's changes into journal records.

Updates are recorded once they are stamped and admitted, and streams with all their settings. So a
replay depends on no clock, limit or config file.
"""

from collections.abc import Callable

from sketchd.db.catalog.streams import Catalog, Stream
from sketchd.db.head.series import Series
from sketchd.db.head.tails import Slots
from sketchd.db.journal import Observer
from sketchd.model.batch import Batch, Rows
from sketchd.storage.codec import frames, schema
from sketchd.storage.codec.files import Change, Dropped, Numbered, Removed
from sketchd.storage.codec.rows import RowPacker
from sketchd.storage.codec.series import store_series, store_stream

_ENOUGH_BYTES = 1 << 21


class ChangeBuffer(Observer):
    """`on_enough` is called, in the middle of a change, while it holds enough for a commit."""

    def __init__(self, registry: Catalog, on_enough: Callable[[], None]) -> None:
        self._registry = registry
        self._on_enough = on_enough
        self._changes: list[Change] = []
        self._rows = RowPacker()
        self._bytes = 0
        self.on_rewrite: Callable[[Series], None] | None = None
        self.work = 0.0
        """The seconds that the engine spent on the rows. A replay takes about as long."""

    def take(self) -> tuple[Change, ...]:
        self._close_rows()
        changes, self._changes, self._bytes = tuple(self._changes), [], 0
        return changes

    def stream_changed(self, stream: Stream) -> None:
        self._add(store_stream(stream, self._registry.filters))

    def stream_dropped(self, name: str) -> None:
        self._add(Dropped(name))

    def series_changed(self, stream: Stream, series: Series) -> None:
        if is_stored(series):
            self._add(_name(stream, series))

    def series_replaced(self, stream: Stream, series: Series) -> None:
        # A copy, since the series may fold before the commit is encoded.
        frame = frames.encode(store_series(stream.name, series))
        self._add(frames.decode(frame, schema.Series))
        self._bytes += len(frame)
        if self._bytes >= _ENOUGH_BYTES:
            self._on_enough()

    def series_removed(self, series: Series) -> None:
        if is_stored(series):
            self._add(Removed(series.slot))

    def before_rewrite(self, series: Series) -> None:
        if self.on_rewrite:
            self.on_rewrite(series)

    def rows_applied(self, batch: Batch, slots: Slots, seconds: float) -> None:
        self._rows.add(Rows(batch.records, batch.text), slots)
        self.work += seconds
        if self._bytes + self._rows.size >= _ENOUGH_BYTES:
            self._close_rows()
            self._on_enough()

    def _add(self, change: Change) -> None:
        self._close_rows()
        self._changes.append(change)

    def _close_rows(self) -> None:
        if self._rows.count:
            self._bytes += self._rows.size
            self._changes.append(self._rows.take())


def is_stored(series: Series) -> bool:
    """What a hub has from the broker, it gets from there again."""
    return series.source != "broker"


def all_names(registry: Catalog) -> tuple[Numbered, ...]:
    return tuple(
        _name(stream, one)
        for stream in registry.streams.values()
        for one in stream.series.values()
        if is_stored(one)
    )


def _name(stream: Stream, series: Series) -> Numbered:
    return Numbered(number=series.slot, stream=stream.name, labels=series.labels, k_limit=series.k_limit)
