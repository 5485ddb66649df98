"""One name with one set of labels: its tail, and what was folded from it. Only the database changes it."""

import contextlib
import functools
import itertools
import logging
from collections import deque
from concurrent.futures import Future

import numpy as np
from msgspec.structs import replace

from sketchd.db.head.fold_worker import FoldWorker
from sketchd.db.head.tails import Tails, TailState
from sketchd.db.layout import Layout
from sketchd.db.panes import recent
from sketchd.db.panes.boundaries import AGE_PER_WIDTH
from sketchd.db.panes.folded import Folded
from sketchd.db.sites import Provenance
from sketchd.db.tuning import Tuning
from sketchd.db.values import SeriesContents
from sketchd.model.batch import Labels
from sketchd.model.display import printable
from sketchd.model.durations import SECOND
from sketchd.sketches.chunk import Chunk
from sketchd.work.pacing import without_pauses

_LEAN_TAIL_ROWS = 420  # With its extra fifth, four pages of IPv4 keys.
_LIMITED_TAIL_ROWS = 2048

_revisions = itertools.count()
logger = logging.getLogger(__name__)


class Head:
    """What the series of one database share."""

    def __init__(self, tuning: Tuning) -> None:
        self.tuning = tuning
        self.tails = Tails(tuning.arena_pages)
        self.worker = FoldWorker()
        self.failed: deque[Series] = deque()
        """Those whose fold failed, on either thread, since this was last emptied."""


class Series:
    def __init__(
        self, head: Head, stream: str, labels: Labels, layout: Layout, empty: Folded, provenance: Provenance
    ) -> None:
        self._head = head
        self.stream, self.labels, self.layout, self.provenance = stream, labels, layout, provenance
        self.k_limit: int | None = None
        """Takes the place of its stream's k, where that is larger."""
        self.slot = head.tails.open(self._tail_rows(0))
        self.latest: Folded | Future[Folded] = empty
        self.identity = self.revision = next(_revisions)
        self.last_seen: tuple[int, int] | None = None
        """A count of its updates, and when it was first seen to have that many."""

    @property
    def state(self) -> TailState:
        return self._head.tails.state(self.slot)

    @property
    def folded(self) -> Folded:
        """Waits for a fold that is under way."""
        self.latest = folded = settled(self.latest)
        return folded

    def fold(self, *, in_place: bool) -> None:
        """Moves the tail into the sketches. What comes out depends on the series' updates alone."""
        head, state, before, layout = self._head, self.state, self.latest, self.layout
        tail, lease = head.tails.freeze([self.slot]), head.tails.lease(self.slot)
        chunk = functools.cache(lambda: Chunk(tail.tape, tail.picks([0])))

        def job(_pages: object = lease) -> Folded:
            try:
                return settled(before).plus(layout, chunk(), state.updates, in_place=in_place)
            except Exception:
                logger.exception("a fold of `%s` failed, and lost its updates", printable(self.stream))
                head.failed.append(self)
                return settled(before).without_the_tail(state.updates)

        # Sooner than wait for an earlier fold, this thread takes the first steps of the next.
        with contextlib.suppress(Exception):  # The job tries them again.
            for step in (chunk, lambda: chunk().keys):
                if head.worker.busy:
                    step()
        future = head.worker.start(job) if state.rows >= head.tuning.rows_worth_a_thread else None
        # Without a future, this stands only if the job is interrupted.
        self._change(future or settled(before).without_the_tail(state.updates))
        rows = self._tail_rows(state.rows * SECOND // (abs(state.ended - state.began) + 1))
        # Up to a fifth more, by chance, or series that fill at one rate would all fold at one moment.
        head.tails.clear(self.slot, rows + state.latest_hash % (rows // 5))
        if future:
            head.worker.wait(leaving=1)  # After the start, so that the thread never runs dry.
        else:
            with without_pauses():
                self._change(job())

    def replace_with(self, contents: SeriesContents, layout: Layout) -> None:
        """The caller appends its tail."""
        self.k_limit, self.layout = contents.k_limit, layout.limited_to(contents.k_limit)
        self.last_seen = contents.last_seen or self.last_seen
        self._change(contents.folded)
        self._head.tails.clear(self.slot, contents.fold_at)

    def set_counters(self, counters: dict[str, int]) -> None:
        state: np.void = self._head.tails.states[self.slot]
        for name, value in counters.items():
            state[name] = value

    def mark_incomplete(self) -> None:
        self._change(replace(self.folded, incomplete=True))

    def change_layout(self, layout: Layout) -> None:
        """What is already sketched keeps its size. A smaller k takes hold as summaries merge."""
        self.layout = layout = layout.limited_to(self.k_limit)
        whole = self.folded.whole
        if whole.sample.complete or layout.whole.k < whole.plan.k:
            whole = whole.resized(layout.whole)
        self._change(replace(self.folded, whole=whole))

    def shrink(self) -> None:
        """Brings all that it holds down to its layout now, since memory cannot wait for panes to age."""
        plan = self.layout.pane
        panes = tuple(pane.resized(plan) if pane.plan.k > plan.k else pane for pane in self.folded.panes)
        self._change(replace(self.folded, panes=panes))
        if self.state.rows:
            self.fold(in_place=False)
        self._head.tails.clear(self.slot, self._tail_rows(0))
        kept = recent.latest(self.folded.recent, self.layout.last)
        self._change(replace(self.folded, recent=(recent.compact(recent.concatenate(kept)),) if kept else ()))

    def idle_time(self, now: int) -> int:
        """Goes by arrival, as seen from one call to the next, since an update's own time may be old."""
        updates = int(self._head.tails.states[self.slot]["updates"])
        if not self.last_seen or updates != self.last_seen[0]:
            self.last_seen = (updates, now)
        return now - self.last_seen[1]

    def expire(self, now: int) -> None:
        if panes := self.folded.panes:
            # Later than a fold would, so that no pane goes which could still merge with a useful one.
            # Otherwise the moment of this call would show in answers.
            oldest = now - self.layout.reach - 2 * self.layout.reach // AGE_PER_WIDTH
            if panes[0].last < oldest:
                self._change(self.folded.forgetting_before(oldest))

    def _change(self, folded: Folded | Future[Folded]) -> None:
        self.latest, self.revision = folded, next(_revisions)

    def _tail_rows(self, rows_per_second: int) -> int:
        """About a second's worth: folds cost less for each row when they are large, and queries more."""
        if self.layout.whole.lean:
            return _LEAN_TAIL_ROWS
        if self.k_limit is not None:
            return _LIMITED_TAIL_ROWS
        least, most = self._head.tuning.tail_rows
        return min(max(rows_per_second, least), most)


def settled(folded: Folded | Future[Folded]) -> Folded:
    return folded if isinstance(folded, Folded) else folded.result()
