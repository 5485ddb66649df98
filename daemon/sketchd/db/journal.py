"""How the registry tells of its changes, so that a layer above can store them."""

from typing import TYPE_CHECKING

from sketchd.db.head.series import Series
from sketchd.db.head.tails import Slots
from sketchd.model.batch import Batch

if TYPE_CHECKING:
    from sketchd.db.catalog.streams import Stream


class Observer:
    """Hears of every change in the order in which it happens. This one does nothing."""

    def stream_changed(self, stream: "Stream") -> None:
        """It was declared, has new settings or a new kind, or is about to get its first series."""

    def stream_dropped(self, name: str) -> None:
        """Its series were removed before."""

    def series_changed(self, stream: "Stream", series: Series) -> None:
        """It is new, or has a new `k_limit`."""

    def series_replaced(self, stream: "Stream", series: Series) -> None:
        """All that it holds came from a file just now."""

    def series_removed(self, series: Series) -> None:
        """Its slot is free again."""

    def before_rewrite(self, series: Series) -> None:
        """It is about to be removed, or to change by more than a row in its tail."""

    def rows_applied(self, batch: Batch, slots: Slots, seconds: float) -> None:
        """These stamped updates went to their series, which took this much processor time."""
