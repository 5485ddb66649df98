"""Puts back what a `Journal` heard, and what a version held. No limit and no rule of today has a say."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from sketchd.db.catalog.catalog import Catalog
from sketchd.db.catalog.reconcile import reconcile
from sketchd.db.catalog.rewind import rewind
from sketchd.db.head.series import Facts
from sketchd.db.values import BloomFilter, SeriesContents, StreamDefinition
from sketchd.model.batch import Batch, Labels, Rows, SeriesTable, Slots
from sketchd.sketches.arrays import Integers, Mask


class Restorer:
    """For a database that nobody reads yet. Each stream and series that is named must exist."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def has_series(self, stream: str) -> bool:
        return bool(self._catalog.streams[stream].series)

    def stream(self, definition: StreamDefinition) -> None:
        """Adds it, or changes the one that is there."""
        self._catalog.restore(definition)

    def bloom(self, stream: str, stored: BloomFilter) -> bool:
        """Returns whether the stream has a filter of that shape."""
        return self._catalog.filters.fill(stream, stored)

    def new_series(self, stream: str, labels: Sequence[Labels]) -> Slots | None:
        """The numbers that `rows` knows them by. None unless they are some, and all are new."""
        home = self._catalog.streams[stream]
        are_new = len(set(labels)) == len(labels) and set(map(home.series.slot_of, labels)) == {None}
        return self._catalog.add_series(home, labels) if are_new else None

    def series(self, stream: str, labels: Labels, k_limit: int | None) -> int:
        """Adds it if it is new, and returns its number."""
        catalog = self._catalog
        series = catalog.find(stream, labels) or catalog.series(
            catalog.add_series(catalog.streams[stream], [labels]).item()
        )
        if series.k_limit != k_limit:
            catalog.limit_k(series, k_limit)
        return series.slot

    def contents(self, stream: str, contents: SeriesContents, *, is_new_here: bool) -> None:
        """If it `is_new_here`, history has none of its updates."""
        home, provenance = self._catalog.streams[stream], "import" if contents.remote else "local"
        self._catalog.fill_series(home, contents, provenance, is_new_here=is_new_here)  # type: ignore[arg-type]

    def drop(self, stream: str) -> None:
        """What becomes of its history is in the index."""
        self._catalog.drop(stream)

    def clear(self) -> None:
        for stream in list(self._catalog.streams):
            self.drop(stream)
        if history := self._catalog.history:
            history.batches = ()

    def cut_history(self, number: int, sealed: int) -> None:
        if history := self._catalog.history:
            history.renumber(number)
            history.cut()
            history.discard_sealed(sealed)

    def rows(self, rows: Rows, numbers: Slots) -> None:
        catalog = self._catalog
        if catalog.gated:
            catalog.filters.apply(rows.records, numbers, catalog.head.stream_of, catalog.traits, passed=True)
        catalog.append(Batch(SeriesTable(), *rows), numbers)

    def rewind(self, by: int) -> None:
        rewind(self._catalog, by)

    def mark_incomplete(self, number: int) -> None:
        self._catalog.series(number).mark_incomplete()

    def remove_series(self, numbers: Slots) -> bool:
        """Returns whether they were some distinct series of one stream."""
        streams = np.unique(self._catalog.head.stream_of[numbers])
        if fit := len(streams) == 1 and len(np.unique(numbers)) == len(numbers):
            self._catalog.remove_series(numbers)
        return fit

    def are_numeric(self, numbers: Slots) -> Mask:
        """False for a negative number."""
        numeric = numbers >= 0
        numeric[numeric] = self._catalog.traits["numeric"][self._catalog.head.stream_of[numbers[numeric]]]
        return numeric

    def columns(self, numbers: Slots, names: Iterable[str]) -> dict[str, Integers]:
        """Each is one of `Facts` or of `TailState`."""
        return {name: self._column(name)[numbers] for name in names}

    def set_columns(self, numbers: Slots, columns: Mapping[str, Integers]) -> None:
        for name, values in columns.items():
            self._column(name)[numbers] = values

    def reconcile(self) -> list[str]:
        """The last step. Returns a warning for each thing that the config file asks for and cannot have."""
        return reconcile(self._catalog, self._catalog.streams.values())

    def _column(self, name: str) -> Integers:
        head = self._catalog.head
        return head.facts[name] if name in Facts._fields else head.tails.states[name]
