"""What readers share, so that a window is merged once: views, sums of inner panes, and earlier results."""

import weakref
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from sketchd.db.reader.earlier import EarlierResults
from sketchd.db.reader.edges import ALL_TIME, Extent, TimeSpan
from sketchd.db.reader.parts import Sketches, inner_and_edges
from sketchd.db.reader.series import SeriesSet
from sketchd.db.reader.tail import SharedTails, Tail
from sketchd.db.reader.version import StreamVersion
from sketchd.db.reader.view import Memo, View
from sketchd.db.tuning import Tuning
from sketchd.model.durations import MINUTE, SECOND

MOST_VIEW_BYTES = 128 << 20
_MOST_VIEWS = 256
_MOST_TICKS = 8  # Several conditions, each with a tick of its own, may run between two jobs of one tick.
_MOST_INTERIORS = 64
_FEW_SUMMARIES = 4
_PATIENCE = MINUTE


class _Interior(NamedTuple):
    inner: list[weakref.ref[Sketches]]
    memo: Memo
    used: int


class Interiors:
    """What the summaries wholly inside a window add up to. It keeps no summary alive.

    A sliding window moves with the clock, but these change only when a series folds or an edge passes a pane.
    """

    def __init__(self) -> None:
        self._windows: dict[Hashable, _Interior] = {}
        self._now = 0

    def memo_for(self, series: SeriesSet, length: int, inner: Sequence[Sketches]) -> Memo:
        """The same one as for the last window of this length, if that held the same summaries."""
        if len(inner) <= _FEW_SUMMARIES:
            return {}
        window, references = (
            (series.fact("identity")[series.with_sketches].tobytes(), length),
            list(map(weakref.ref, inner)),
        )
        earlier = self._windows.pop(window, None)
        memo = earlier.memo if earlier and earlier.inner == references else {}
        self._windows[window] = _Interior(references, memo, self._now)
        if len(self._windows) > _MOST_INTERIORS:
            self._windows.pop(next(iter(self._windows.copy())), None)  # A copy, since any thread may call.
        return memo

    def expire(self, now: int) -> None:
        self._now = now
        self._windows = {key: one for key, one in self._windows.copy().items() if one.used >= now - _PATIENCE}


class ViewCache:
    """The streams of one moment, and the views of them that were used last."""

    def __init__(self, seed: int, tuning: Tuning, interiors: Interiors, earlier: EarlierResults) -> None:
        self.streams: dict[str, StreamVersion] = {}
        self.earlier = earlier
        self.current_until = ALL_TIME.end
        """No update that has come since it was made is from before this time."""
        self._seed, self.tuning, self._interiors = seed, tuning, interiors
        self._views: OrderedDict[tuple[SeriesSet, Extent], View] = OrderedDict()
        self._tails: SharedTails = {}
        self._weights: dict[View, int] = {}
        self._weight = 0

    def get(self, series: SeriesSet, extent: Extent) -> View:
        """Another call may give another view, since any reader may `trim`."""
        key = series, extent
        found = self._views.pop(key, None)
        view = self._views[key] = found or self._build(series, extent)
        return view

    def trim(self, used: Sequence[View], most_bytes: float = MOST_VIEW_BYTES) -> None:
        """Call it when you are done with some views, which have then grown to their size."""
        for view in used:
            if self._views.get((view.series, view.extent)) is view:
                self._weight += view.bytes - self._weights.get(view, 0)
                self._weights[view] = view.bytes
        while self._views and (len(self._views) > _MOST_VIEWS or self._weight > most_bytes):
            (series, extent), view = self._views.popitem(last=False)
            self._weight -= self._weights.pop(view, 0)
            if isinstance(extent, TimeSpan):
                self._tails.pop((series, extent.end), None)

    def _build(self, series: SeriesSet, extent: Extent) -> View:
        tail = Tail(series, extent, self.tuning.piece_rows, self._tails)
        if not isinstance(extent, TimeSpan):
            return View(series, extent, self._seed, self.tuning, [], [], tail)
        inner, edges = inner_and_edges(series.parts(extent))
        interior = self._interiors.memo_for(series, extent.end - extent.start, inner)
        return View(series, extent, self._seed, self.tuning, inner, edges, tail, interior)


class ReaderCaches:
    def __init__(self, seed: int, tuning: Tuning) -> None:
        self._seed, self._tuning = seed, tuning
        self._interiors, self._earlier = Interiors(), EarlierResults()
        self._in_use: weakref.WeakSet[ViewCache] = weakref.WeakSet()
        self._ticks: dict[int, ViewCache] = {}
        self._latest: ViewCache | None = None

    @property
    def latest(self) -> ViewCache:
        self._latest = self._latest or self._new()
        return self._latest

    def of_tick(self, tick: int) -> ViewCache:
        # Put back last, so that the tick which was used longest ago is the one to go.
        cache = self._ticks[tick] = self._ticks.pop(tick) if tick in self._ticks else self._new()
        if len(self._ticks) > _MOST_TICKS:
            del self._ticks[next(iter(self._ticks))]
        return cache

    def note_change(self) -> None:
        self._latest = None

    def note_updates_from(self, oldest: int) -> None:
        self._earlier.drop_after(oldest)
        for cache in self._in_use or ():
            cache.current_until = min(cache.current_until, oldest)

    def expire(self, now: int) -> None:
        self._interiors.expire(now)
        self._earlier.expire(now)
        self._ticks = {tick: cache for tick, cache in self._ticks.items() if tick >= now - SECOND}

    def clear(self) -> None:
        self._interiors, self._ticks, self._latest = Interiors(), {}, None
        self._earlier = EarlierResults()  # Readers under way keep the old one, and may still add to it.

    def _new(self) -> ViewCache:
        self._in_use.add(cache := ViewCache(self._seed, self._tuning, self._interiors, self._earlier))
        return cache
