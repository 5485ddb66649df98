"""Keeps the whole process within `max_memory`.

It goes by resident memory, in shares of the limit:

    above 80%    new series are refused
    above 95%    the largest series get a quarter of their k, until 90% would be left
    above 105%   with nothing left to shrink, all updates are refused
    below 60%    the series get their k back, for new panes

The idle process may itself be past 60%. So that mark is three quarters of the way from there to 80%.

What was freed may stay resident, to be used again. So series shrink anew only once memory has grown.

A snapshot or a query holds on to sketches that their series have since replaced. Shrinking would only add to
those, so they do not count. While they take the process past the limit, senders are slowed.
"""

import contextlib
import logging
import weakref
from collections.abc import Callable, Iterator
from functools import partial

from sketchd.model.display import format_bytes
from sketchd.native.memory import resident_bytes, trim_heap
from sketchd.sketches.arrays import buffers_in

REFUSE_ABOVE, SHRINK_TO, SHRINK_ABOVE, FULL_ABOVE = 0.8, 0.9, 0.95, 1.05
LEAST_ROOM_BYTES = 64_000_000
MEMORY_IS_FULL = "updates are refused, since memory is past `max_memory` and no series can shrink"
REFUSED_LATELY = "updates were refused lately, at the limit `max_memory`"
_NOTICEABLE = 0.01
_LEAST_ARRAY_BYTES = 4096
_RESTORE_BELOW = 0.75

logger = logging.getLogger(__name__)


class MemoryBudget:
    """The accounts. It refuses nothing until `start`, so that recovery gets back all that was stored."""

    def __init__(self, limit: int, measure: Callable[[], int] = resident_bytes) -> None:
        self.limit, self.measure = limit, measure
        self.started = self.full = False
        self.body_bytes = self.query_bytes = self.job_bytes = 0
        """Held for requests and history's jobs. They will be free again soon, so no series pays for them."""
        self.used = 0
        """The rest, as of the last `look`."""
        self._base = 0
        self._promised = 0
        """The base and the methods' sketches, whose pages become resident only as they are written to."""
        self._refused_at: int | None = None
        self._outdated: dict[int, tuple[int, object]] = {}
        """By the `id` of an array, its size and a weak reference that removes the entry."""

    @property
    def refusing_series(self) -> bool:
        return self._committed > REFUSE_ABOVE * self.limit

    @property
    def has_room_to_restore(self) -> bool:
        return self.used - self._base < _RESTORE_BELOW * (REFUSE_ABOVE * self.limit - self._base)

    @property
    def outdated_bytes(self) -> int:
        return sum(size for size, _ in self._outdated.copy().values())  # A copy, since any thread changes it.

    @property
    def is_waiting_for_readers(self) -> bool:
        return self.outdated_bytes > _NOTICEABLE * self.limit and self.is_above(1)

    @property
    def has_refused(self) -> bool:
        return self._refused_at is not None

    def is_above(self, share: float) -> bool:
        """Now, and with all that is soon free again."""
        return self.started and self.measure() > share * self.limit

    def share(self, fraction: float, at_most: int) -> int:
        """For what would be of a fixed size, were memory ample."""
        return min(int(fraction * self.limit), at_most) if self.limit else at_most

    def start(self, sketch_bytes: int) -> None:
        trim_heap()
        self._base = max(0, self.measure() - sketch_bytes)
        if self.limit < (least := round((self._base + LEAST_ROOM_BYTES) / REFUSE_ABOVE)):
            sizes = map(format_bytes, (self._base, self.limit, least))
            logger.warning("sketchd itself takes %s, so `max_memory` is raised from %s to %s", *sizes)
            self.limit = least
        self.started, self.used, self._promised = True, self._base + sketch_bytes, self._base

    @contextlib.contextmanager
    def overlooking(self) -> Iterator[None]:
        """Inside, it counts and refuses nothing."""
        started, self.started = self.started, False
        try:
            yield
        finally:
            self.started = started

    def note_replaced(self, old: object, new: object) -> None:
        """Of sketches that may have a reader. Far from the limit, they are not worth the time."""
        if not self.is_above(REFUSE_ABOVE):
            return
        kept = buffers_in(new)
        for key, array in buffers_in(old).items():
            if key not in kept and array.nbytes >= _LEAST_ARRAY_BYTES:
                self._outdated[key] = array.nbytes, weakref.ref(array, partial(self._outdated.pop, key))

    def look(self) -> None:
        size = self.measure() - self.body_bytes - self.outdated_bytes
        # Queries and jobs count more than they use, so they explain growth and never a fall.
        self.used = max(size - self.query_bytes - self.job_bytes, min(size, self.used))

    def take_room(self, size: int) -> bool:
        if self.started and self._committed + size > REFUSE_ABOVE * self.limit:
            if self._refused_at is None:
                logger.warning("new series are refused near `max_memory` (%s)", format_bytes(self.limit))
            self._refused_at = max(self._refused_at or 0, self._committed)
            return False
        self.used += size
        self._promised += size
        return True

    def has_room_again(self, method_bytes: int) -> bool:
        """Whether memory has fallen since the last refusal. True only once for each."""
        self._promised = self._base + method_bytes
        if fallen := self._refused_at is not None and self.with_margin(self._committed) < self._refused_at:
            self._refused_at = None
        return fallen

    def with_margin(self, size: int) -> int:
        return size + round(_NOTICEABLE * self.limit)

    @property
    def _committed(self) -> int:
        return max(self.used, self._promised)
