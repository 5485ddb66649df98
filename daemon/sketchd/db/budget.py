"""Keeps the whole process within `max_memory`.

It goes by resident memory, in shares of the limit:

    above 80%    new series are refused
    above 95%    the largest series get a quarter of their k, until 90% would be left
    above 105%   with nothing left to shrink, all updates are refused
    below 60%    the series get their k back, for new panes

What was freed may stay resident, to be used again. So series shrink anew only once memory has grown.
"""

import heapq
import itertools
import logging
import time
from collections import Counter
from collections.abc import Callable

import numpy as np

from sketchd.db.head.series import Series
from sketchd.db.panes.methods import bytes_of_sketches
from sketchd.db.settings import MIN_K
from sketchd.engine import Engine, Internals
from sketchd.model.display import format_bytes
from sketchd.model.messages import Memory
from sketchd.native.memory import resident_bytes, trim_heap

RESTORE_BELOW, REFUSE_ABOVE, SHRINK_TO, SHRINK_ABOVE, FULL_ABOVE = 0.6, 0.8, 0.9, 0.95, 1.05
LEAST_ROOM_BYTES = 64_000_000

_FOLD_BYTES = 1_500_000  # About the most that one fold adds to a series with default settings.
_LEAST_FOLDS = 8
_NOTICEABLE = 0.01
_SMALL_SERIES_BYTES = 64_000
_WORTH_ANOTHER_STEP = 0.9  # Some sketches have a least size, so a smaller k saves less and less.
_SLICE_SECONDS, _URGENT_SLICE_SECONDS = 0.05, 0.5

logger = logging.getLogger(__name__)


class MemoryBudget:
    """It refuses nothing until `start`, so that recovery gets back all that was stored."""

    def __init__(self, engine: Engine, limit: int, measure: Callable[[], int] = resident_bytes) -> None:
        self.limit = limit
        self.full = False
        self.passing_bytes = 0
        """Held for requests under way. They will be free again soon, so no series pays for them."""
        self._engine = engine
        self._internals = Internals(engine)
        self._registry = self._internals.registry
        self._measure = measure
        self._started = False
        self._base = 0
        self._used = 0
        self._promised = 0
        """The base and the `also` sketches, whose pages become resident only as they are written to."""
        self._refused_at: int | None = None
        self._shrunk_at = 0
        self._owed = 0.0
        self._largest: list[tuple[int, int, str, Series]] = []
        self._tie_breaks = itertools.count()

    def start(self) -> None:
        trim_heap()
        self._base = max(0, self._measure() - sum(stream.bytes for stream in self._engine.streams()))
        if self.limit < (least := round((self._base + LEAST_ROOM_BYTES) / REFUSE_ABOVE)):
            sizes = map(format_bytes, (self._base, self.limit, least))
            logger.warning("sketchd itself takes %s, so `max_memory` is raised from %s to %s", *sizes)
            self.limit = least
        self._started = True
        self._registry.take_room = self._take_room
        self.review()

    def safe_updates(self, wanted: int) -> int:
        """How many of these may come before the next `check`. Series that fill in step also fold in step."""
        folds = max(_LEAST_FOLDS, (self.limit - self._used - self.passing_bytes) // _FOLD_BYTES)
        if folds >= min(wanted, self._registry.series_count):
            return wanted
        states = self._registry.tails.states
        rows_left = states["most_rows"] - states["rows"]
        return min(wanted, int(np.sort(rows_left[rows_left > 0])[:folds].sum()))

    def check(self) -> None:
        """Call it after each batch of updates. Its work holds up the senders, which is the point."""
        if not self._started:
            return
        self._look()
        if self._owed <= 0 and self._used > max(SHRINK_ABOVE * self.limit, self._shrunk_at):
            self._plan_shrinking()
        if self._owed > 0:
            self._shrink()
        self.full = self._owed <= 0 and self._used > FULL_ABOVE * self.limit

    def review(self) -> None:
        """Call it about once a second."""
        if not self._started:
            return
        if self._refused_at is not None or self._shrunk_at:
            self._give_back()
        self.check()
        self._shrunk_at = min(self._shrunk_at, self._with_margin(self._used))
        streams = self._registry.streams.values()
        self._promised = self._base + sum(
            len(stream.series) * bytes_of_sketches(stream.settings)
            for stream in streams
            if stream.settings.also
        )
        if self._refused_at is not None and self._with_margin(self._committed) < self._refused_at:
            self._refused_at = None
            self._registry.generation += 1  # Names that were refused are asked about again.
        if self._used < RESTORE_BELOW * self.limit:
            self._restore()
        for name in self._reduced():
            text = f"some series of `{name}` keep a smaller k to stay within `max_memory`, so they err more"
            self._engine.caution(name, text)

    def status(self, sketches: int) -> Memory:
        return Memory(
            resident=self._measure(),
            sketches=sketches,
            limit=self.limit,
            refusing_series=self._committed > REFUSE_ABOVE * self.limit,
            refusing_updates=self.full,
            reduced=self._reduced(),
        )

    @property
    def _committed(self) -> int:
        return max(self._used, self._promised)

    def _look(self) -> None:
        self._used = self._measure() - self.passing_bytes

    def _with_margin(self, size: int) -> int:
        return size + round(_NOTICEABLE * self.limit)

    def _take_room(self, size: int) -> bool:
        if self._committed + size > REFUSE_ABOVE * self.limit:
            if self._refused_at is None:
                logger.warning("new series are refused near `max_memory` (%s)", format_bytes(self.limit))
            self._refused_at = max(self._refused_at or 0, self._committed)
            return False
        self._used += size
        self._promised += size
        return True

    def _give_back(self) -> None:
        self._registry.tails.release_free_pages()
        trim_heap()

    def _plan_shrinking(self) -> None:
        self._internals.forget_views()
        self._give_back()
        self._look()
        if self._used > SHRINK_ABOVE * self.limit:
            self._owed = self._used - SHRINK_TO * self.limit
            for name, stream in self._registry.streams.items():
                for series in stream.series.values():
                    self._rank(name, series)

    def _rank(self, name: str, series: Series) -> None:
        """A series that is still only a tail would grow by becoming sketches, however small their k."""
        may_shrink = (
            series.source == "local" and series.folded.whole.last >= 0 and series.layout.pane.k > MIN_K
        )
        if may_shrink and (size := series.bytes) > _SMALL_SERIES_BYTES:
            heapq.heappush(self._largest, (-size, next(self._tie_breaks), name, series))

    def _shrink(self) -> None:
        deadline = time.monotonic() + (_SLICE_SECONDS if self._used < self.limit else _URGENT_SLICE_SECONDS)
        while self._owed > 0 and self._largest:
            *_, name, series = heapq.heappop(self._largest)
            stream = self._registry.streams.get(name)
            if stream and stream.series.get(series.labels) is series:
                before = series.bytes
                self._registry.limit_k(stream, series, max(MIN_K, series.layout.pane.k // 4))
                after = series.bytes
                self._owed -= before - after
                if after < _WORTH_ANOTHER_STEP * before:
                    self._rank(name, series)
            if self._owed > 0 and self._largest and time.monotonic() > deadline:
                return
        logger.warning("memory is at `max_memory`; series at a smaller k: %d", self._reduced().total())
        self._owed, self._largest = 0, []
        self._internals.forget_views()
        self._give_back()
        self._look()
        self._shrunk_at = self._with_margin(self._used)

    def _restore(self) -> None:
        self._shrunk_at = 0
        deadline = time.monotonic() + _SLICE_SECONDS
        for stream in self._registry.streams.values():
            for series in stream.series.values():
                if series.k_limit is not None and time.monotonic() < deadline:
                    self._registry.limit_k(stream, series, None)

    def _reduced(self) -> Counter[str]:
        return Counter(
            name
            for name, stream in self._registry.streams.items()
            for series in stream.series.values()
            if series.k_limit is not None
        )
