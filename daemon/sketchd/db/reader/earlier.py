"""What queries found at earlier times, so that a rule with `usual` does not read history at each tick.

A result outlives the version that it came from, so it must not refer to one. Late updates drop the results
that they bear on. All else that changes the past, such as eviction, shows once a result has expired.
"""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, NamedTuple

from sketchd.model.durations import MINUTE

KEPT_FOR = 2 * MINUTE
MOST_ROWS = 1_200_000
"""Of about 50 bytes. That is a week of earlier windows for a stream with the default `max_series`."""
_ENTRY_ROWS = 50  # What an entry weighs without its rows.


class _Entry(NamedTuple):
    result: Any
    rows: int
    made: int


class EarlierResults:
    def __init__(self, most_rows: int = MOST_ROWS) -> None:
        self._entries: OrderedDict[tuple[int, Hashable], _Entry] = OrderedDict()
        self._most_rows, self._rows = most_rows, 0
        self._latest = 0
        """No result is of a later time."""

    def get(self, time: int, question: Hashable, now: int) -> Any:
        """None if it has none."""
        if not (entry := self._entries.get(key := (time, question))):
            return None
        if abs(now - entry.made) > KEPT_FOR:
            self._drop([key])
            return None
        self._entries.move_to_end(key)
        return entry.result

    def put(self, time: int, question: Hashable, now: int, result: Any, rows: int) -> None:
        """One that replaces another has only added to it, and so expires when that would have."""
        if replaced := self._entries.get(key := (time, question)):
            self._drop([key])
        self._entries[key] = entry = _Entry(result, rows + _ENTRY_ROWS, replaced.made if replaced else now)
        self._rows, self._latest = self._rows + entry.rows, max(self._latest, time)
        while self._rows > self._most_rows:
            self._drop([next(iter(self._entries))])

    def drop_after(self, time: int) -> None:
        """Every batch calls it, and only a late one pays for more than a comparison."""
        if time < self._latest:
            self._latest = time
            self._drop([key for key in self._entries if key[0] > time])

    def expire(self, now: int) -> None:
        self._drop([key for key, entry in self._entries.items() if entry.made < now - KEPT_FOR])

    def _drop(self, keys: list[tuple[int, Hashable]]) -> None:
        self._rows -= sum(self._entries.pop(key).rows for key in keys)
