"""Gives the largest series a smaller k while memory is short, and their own back once it is not."""

import heapq
import logging
import time
from collections import Counter
from collections.abc import Callable

import numpy as np

from sketchd.db.budget import FULL_ABOVE, SHRINK_ABOVE, SHRINK_TO, MemoryBudget
from sketchd.db.catalog.catalog import Catalog
from sketchd.db.catalog.freezing import freeze_series
from sketchd.db.head.series import Series
from sketchd.db.settings import MIN_K
from sketchd.native.memory import trim_heap

_FOLD_BYTES = 1_500_000  # About the most that one fold adds to a series with default settings.
_LEAST_FOLDS = 8
_MANY_SERIES = 5000
_SMALL_SERIES_BYTES = 64_000
_WORTH_ANOTHER_STEP = 0.9  # Some sketches have a least size, so a smaller k saves less and less.
_SLICE_SECONDS, _URGENT_SLICE_SECONDS = 0.05, 0.5

logger = logging.getLogger(__name__)


class Shrinker:
    def __init__(self, catalog: Catalog, budget: MemoryBudget, empty_caches: Callable[[], None]) -> None:
        self._catalog, self._budget, self._empty_caches = catalog, budget, empty_caches
        self._shrunk_at = 0
        self._owed = 0.0
        self._largest: list[tuple[int, int, int]] = []
        self._safe = self._series_then = 0

    def safe_updates(self, wanted: int) -> int:
        """How many of these may come before the next `check`. Series that fill in step also fold in step."""
        budget = self._budget
        room = budget.limit - budget.used - budget.body_bytes - budget.query_bytes - budget.job_bytes
        folds = max(_LEAST_FOLDS, room // _FOLD_BYTES)
        if folds >= min(wanted, self._catalog.series_count):
            return wanted
        if not self._safe:  # Kept for later batches, since it takes a look at every series.
            states = self._catalog.head.tails.states
            rows_left = states["most_rows"] - states["rows"]
            self._safe = int(np.partition(rows_left[rows_left > 0], folds - 1)[:folds].sum())
        safe = min(wanted, self._safe)
        self._safe -= safe
        return safe

    def check(self) -> None:
        """Call it after each batch of updates. Its work holds up the senders, which is the point."""
        budget = self._budget
        budget.look()
        if self._owed <= 0 and budget.used > max(SHRINK_ABOVE * budget.limit, self._shrunk_at):
            self._plan()
        if self._owed > 0:
            self._shrink()
        budget.full = self._owed <= 0 and budget.used > FULL_ABOVE * budget.limit

    def review(self) -> None:
        """Call it about once a second."""
        budget, catalog = self._budget, self._catalog
        # Columns that grow leave their earlier copies behind in the heap, and dropped series their pages.
        has_changed = abs(catalog.series_count - self._series_then) > _MANY_SERIES + self._series_then // 8
        if budget.has_refused or self._shrunk_at or has_changed:
            self._give_back()
        self.check()
        self._shrunk_at = min(self._shrunk_at, budget.with_margin(budget.used))
        self._safe = 0
        if budget.has_room_again(int(catalog.traits["method_bytes"].sum())):
            catalog.generation += 1  # Names that were refused are asked about again.
        if budget.has_room_to_restore:
            self._restore()

    def reduced(self) -> Counter[str]:
        catalog, head = self._catalog, self._catalog.head
        numbers, counts = np.unique(head.stream_of[head.column("k_limit").nonzero()[0]], return_counts=True)
        return Counter(
            {catalog.numbered[number].name: int(n) for number, n in zip(numbers, counts, strict=True)}
        )

    def _give_back(self) -> None:
        self._catalog.head.tails.release_free_pages()
        trim_heap()
        self._series_then = self._catalog.series_count

    def _free_what_is_spare(self) -> None:
        self._empty_caches()
        if self._catalog.history:
            self._catalog.history.shelf.clear()
        self._give_back()
        self._budget.look()

    def _plan(self) -> None:
        budget = self._budget
        self._free_what_is_spare()
        if budget.used > SHRINK_ABOVE * budget.limit:
            self._owed = budget.used - SHRINK_TO * budget.limit
            for slot in np.flatnonzero(self._catalog.head.column("folded_bytes")).tolist():
                self._rank(self._catalog.series(slot))

    def _rank(self, series: Series) -> None:
        """A series that is still only a tail would grow by becoming sketches, however small their k."""
        may_shrink = (
            series.provenance == "local" and series.folded.whole.last >= 0 and series.layout.pane.k > MIN_K
        )
        if may_shrink and (size := self._bytes_of(series)) > _SMALL_SERIES_BYTES:
            heapq.heappush(self._largest, (-size, series.identity, series.slot))

    def _bytes_of(self, series: Series) -> int:
        return freeze_series(self._catalog, series).bytes

    def _shrink(self) -> None:
        budget = self._budget
        deadline = time.monotonic() + (
            _SLICE_SECONDS if budget.used < budget.limit else _URGENT_SLICE_SECONDS
        )
        while self._owed > 0 and self._largest:
            _, identity, slot = heapq.heappop(self._largest)
            if self._catalog.head.facts[slot]["identity"] == identity:
                series = self._catalog.series(slot)
                before = self._bytes_of(series)
                self._catalog.limit_k(series, max(MIN_K, series.layout.pane.k // 4))
                after = self._bytes_of(series)
                self._owed -= before - after
                if after < _WORTH_ANOTHER_STEP * before:
                    self._rank(series)
            if self._owed > 0 and self._largest and time.monotonic() > deadline:
                return
        logger.warning("memory is at `max_memory`; series at a smaller k: %d", self.reduced().total())
        self._owed, self._largest = 0, []
        self._free_what_is_spare()
        self._shrunk_at = budget.with_margin(budget.used)

    def _restore(self) -> None:
        self._shrunk_at = 0
        deadline = time.monotonic() + _SLICE_SECONDS
        for slot in np.flatnonzero(self._catalog.head.column("k_limit")).tolist():
            if time.monotonic() > deadline:
                return
            self._catalog.limit_k(self._catalog.series(slot), None)
