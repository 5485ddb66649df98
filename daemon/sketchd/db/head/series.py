"""One name with one set of labels: its tail, and what was folded from it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from sketchd.db.head.tails import PAGE_BYTES, TAIL, Tails
from sketchd.db.layout import Layout
from sketchd.db.panes import methods, recent
from sketchd.db.panes.boundaries import AGE_PER_WIDTH
from sketchd.db.panes.folded import Folded
from sketchd.db.sites import Provenance
from sketchd.model.batch import Labels, Rows
from sketchd.model.durations import SECOND
from sketchd.sketches.arrays import bytes_held
from sketchd.sketches.methods.base import Sketch
from sketchd.sketches.summary import Summary
from sketchd.sketches.tape import Picks

_LEAN_TAIL_ROWS = 420  # With its extra fifth, four pages of IPv4 keys.
_TAIL_ROWS = (4096, 60_000)
_LIMITED_TAIL_ROWS = 2048


class Series:
    def __init__(self, labels: Labels, layout: Layout, tails: Tails, source: Provenance = "local") -> None:
        self.labels = labels
        self.source = source
        self.layout = layout
        self.tails = tails
        self.k_limit: int | None = None
        """Takes the place of its stream's k, where that is larger."""
        self.slot = tails.open(self._tail_rows(0))
        self._folded = Folded(Summary(plan=layout.whole))
        self.also: dict[str, Sketch] = {}
        self.also_fed = 0
        """How many of its updates the sketches in `also` have had. The rest are at the end of the tail."""
        self.revision = 0
        """Goes up when anything but the end of the tail changes."""
        self.last_seen = (-1, 0)
        """A count of its updates, and when it was first seen to have that many."""
        self.before_rewrite: Callable[[Series], None] = _nobody_minds
        """Called before any change but a row more in the tail."""

    @property
    def state(self) -> np.void:
        """Its TAIL record."""
        state: np.void = self.tails.states[self.slot]
        return state

    @property
    def folded(self) -> Folded:
        """Waits for a fold that is under way. Do not keep it past the next update."""
        self.tails.helper.wait_for(self.slot)
        return self._folded

    @folded.setter
    def folded(self, folded: Folded) -> None:
        self._folded = folded

    @property
    def bytes(self) -> int:
        tail = int(self.state["pages"]) * PAGE_BYTES + TAIL.itemsize
        return self.folded.bytes + bytes_held(self.also) + tail

    @property
    def rows_kept(self) -> int:
        return sum(len(piece.records) for piece in self.folded.recent) + int(self.state["rows"])

    def picks(self) -> Picks:
        """Its tail."""
        return self.tails.picks(np.array([self.slot]))

    def latest_rows(self, count: int) -> list[Rows]:
        return recent.latest([*self.folded.recent, self.tails.copy(self.picks()[-count:])], count)

    def current_also(self) -> dict[str, Sketch]:
        """`also`, once it has caught up with the tail."""
        pending = int(self.state["updates"]) - self.also_fed if self.also else 0
        if pending:
            self.before_rewrite(self)
            methods.feed(self.also, self.tails.copy(self.picks()[-pending:]).records, self.also_fed)
            self.also_fed += pending
        return self.also

    def fold(self) -> None:
        """Moves the tail into the sketches. What comes out depends on the series' updates alone."""
        self.before_rewrite(self)
        self.current_also()
        state = self.state
        rows = self._tail_rows(int(state["rows"]) * SECOND // (abs(int(state["ended"] - state["began"])) + 1))
        # Up to a fifth more, by chance, or series that fill at one rate would all fold at one moment.
        extra = int(state["latest_hash"]) % (rows // 5)
        self.revision += 1
        self.tails.drain(self.slot, rows + extra, partial(self._folded.add, self.layout))

    def change_layout(self, layout: Layout) -> None:
        """What is already sketched keeps its size. A smaller k takes hold as summaries merge."""
        self.before_rewrite(self)
        self.layout = layout = layout.limited_to(self.k_limit)
        folded = self.folded
        if folded.whole.sample.complete or layout.whole.k < folded.whole.plan.k:
            folded.whole = folded.whole.resized(layout.whole)
        self.revision += 1

    def shrink(self) -> None:
        """Brings all that it holds down to its layout now, since memory cannot wait for panes to age."""
        self.before_rewrite(self)
        plan, folded = self.layout.pane, self.folded
        folded.panes = [pane.resized(plan) if pane.plan.k > plan.k else pane for pane in folded.panes]
        if self.state["rows"]:
            self.fold()
        self.tails.clear(self.slot, self._tail_rows(0))
        kept = recent.latest(self.folded.recent, self.layout.last)
        folded.recent = [recent.compact(recent.concatenate(kept))] if kept else []
        self.revision += 1

    def idle_time(self, now: int) -> int:
        """Goes by arrival, as seen from one call to the next, since an update's own time may be old."""
        updates = int(self.state["updates"])
        if updates != self.last_seen[0]:
            self.last_seen = (updates, now)
        return now - self.last_seen[1]

    def expire(self, now: int) -> None:
        # Later than a fold would, so that no pane goes which could still merge with a useful one.
        # Otherwise the moment of this call would show in answers.
        oldest = now - self.layout.reach - 2 * self.layout.reach // AGE_PER_WIDTH
        folded = self.folded
        if folded.panes and folded.panes[0].last < oldest:
            self.before_rewrite(self)
            folded.forget_before(oldest)
            self.revision += 1

    def _tail_rows(self, rows_per_second: int) -> int:
        """About a second's worth: folds cost less for each row when they are large, and queries more."""
        if self.layout.whole.lean:
            return _LEAN_TAIL_ROWS
        if self.k_limit is not None:
            return _LIMITED_TAIL_ROWS
        return min(max(rows_per_second, _TAIL_ROWS[0]), _TAIL_ROWS[1])


def _nobody_minds(_: Series) -> None:
    pass
