"""What the summaries wholly inside a window add up to, kept from one query to the next.

A sliding window moves with the clock, but these change only when a series folds or an edge passes a pane.
"""

import weakref
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from sketchd.db.head.series import Series
from sketchd.model.durations import MINUTE
from sketchd.sketches.summary import Summary

Memo = dict[Hashable, Any]

_FEW_SUMMARIES = 4
_MOST_WINDOWS = 64
_PATIENCE = MINUTE


class _Interior(NamedTuple):
    version: object
    memo: Memo
    used: int


class Interiors:
    """It keeps no summary alive."""

    def __init__(self) -> None:
        self._windows: OrderedDict[Hashable, _Interior] = OrderedDict()
        self._now = 0

    def memo_for(self, series: Sequence[Series], length: int, inner: Sequence[Summary]) -> Memo:
        """The same one as for the last window of this length, if that held the same summaries."""
        if len(inner) <= _FEW_SUMMARIES:
            return {}
        window = tuple(map(weakref.ref, series)), length
        version = sum(one.revision for one in series), [part.first for part in inner]
        earlier = self._windows.pop(window, None)
        memo = earlier.memo if earlier and earlier.version == version else {}
        self._windows[window] = _Interior(version, memo, self._now)
        if len(self._windows) > _MOST_WINDOWS:
            self._windows.popitem(last=False)
        return memo

    def expire(self, now: int) -> None:
        self._now = now
        while self._windows and next(iter(self._windows.values())).used < now - _PATIENCE:
            self._windows.popitem(last=False)

    def clear(self) -> None:
        self._windows.clear()
