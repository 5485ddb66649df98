"""How the database tells of its changes, so that a layer above can store them."""

from collections.abc import Sequence

from sketchd.db.reader.series import SeriesVersion
from sketchd.db.values import StreamDefinition
from sketchd.model.batch import Batch, Labels, Slots


class Journal:
    """Hears of every change in the order in which it happens. This one does nothing.

    A series goes by a number, which another may get once it is removed. Series from the broker are
    left out, since a hub gets them from there again.
    """

    def stream_changed(self, stream: StreamDefinition) -> None:
        """It was declared, has new settings or a new kind, or is about to get its first series."""

    def stream_dropped(self, name: str) -> None:
        """Its series were removed before."""

    def series_added(self, numbers: Slots, stream: str, labels: Sequence[Labels]) -> None:
        """They are new."""

    def series_limited(self, number: int, stream: str, labels: Labels, k_limit: int | None) -> None:
        """It has a new `k_limit`."""

    def series_replaced(self, series: SeriesVersion) -> None:
        """All that it holds came from a file just now."""

    def series_incomplete(self, number: int) -> None:
        """One of its folds failed."""

    def series_removed(self, numbers: Slots) -> None:
        """They are of one stream, and their numbers are free again."""

    def history_cut(self, number: int, sealed: int) -> None:
        """It made the batch of this number. Those up to `sealed` are in files."""

    def rewound(self, by: int) -> None:
        """The clock went back by this much, and the series with it."""

    def rows_applied(self, batch: Batch, numbers: Slots, seconds: float) -> None:
        """These stamped updates went to their series, which took this much processor time."""
