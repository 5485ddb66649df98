"""Puts back what a `Journal` heard, and what a version held. No limit and no rule of today has a say."""

from sketchd.db.catalog.bloom_filters import NO_FILTER, NOT_IN, ONLY_IN
from sketchd.db.catalog.reconcile import reconcile
from sketchd.db.catalog.streams import Catalog
from sketchd.db.settings import StreamSettings
from sketchd.db.values import BloomFilter, SeriesContents, StreamDefinition
from sketchd.model.batch import Batch, Labels, Rows, SeriesTable, Slots


class Restorer:
    """For a database that nobody reads yet. Each stream and series that is named must exist."""

    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog

    def settings_of(self, stream: str) -> StreamSettings | None:
        found = self._catalog.streams.get(stream)
        return found.settings if found else None

    def has_series(self, stream: str) -> bool:
        return bool(self._catalog.streams[stream].series)

    def stream(self, definition: StreamDefinition) -> None:
        """Adds it, or changes the one that is there."""
        self._catalog.restore(definition)

    def bloom(self, stream: str, stored: BloomFilter) -> bool:
        """Returns whether the stream has a filter of that shape."""
        return self._catalog.filters.fill(stream, stored)

    def series(self, stream: str, labels: Labels, k_limit: int | None) -> int:
        """Adds it if it is new, and returns the number that `rows` knows it by."""
        home = self._catalog.streams[stream]
        series = home.series.get(labels) or self._catalog.add_series(home, labels)
        if series.k_limit != k_limit:
            self._catalog.limit_k(series, k_limit)
        return series.slot

    def contents(self, stream: str, contents: SeriesContents) -> None:
        self._catalog.fill_series(
            self._catalog.streams[stream], contents, "import" if contents.remote else "local"
        )

    def rows(self, rows: Rows, numbers: Slots) -> None:
        catalog = self._catalog
        if catalog.gated:
            wiring = catalog.wiring.copy()
            wiring[:, [ONLY_IN, NOT_IN]] = NO_FILTER  # These rows passed when they came.
            catalog.filters.apply(rows.records, numbers, wiring)
        catalog.append(Batch(SeriesTable(), *rows), numbers)

    def mark_incomplete(self, stream: str, labels: Labels) -> None:
        self._catalog.streams[stream].series[labels].mark_incomplete()

    def remove_series(self, stream: str, labels: Labels) -> None:
        self._catalog.remove_series(self._catalog.streams[stream].series[labels])

    def reconcile(self) -> list[str]:
        """The last step. Returns a warning for each thing that the config file asks for and cannot have."""
        return reconcile(self._catalog)
