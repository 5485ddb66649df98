"""Every series as a row of some columns, and a handle that changes one. Only the database uses either."""

import contextlib
import functools
import itertools
import logging
import zlib
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from typing import NamedTuple, get_args
from weakref import WeakSet

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from sketchd.db.budget import MemoryBudget
from sketchd.db.head.fold_worker import FoldWorker
from sketchd.db.head.tails import FrozenTails, Readers, Tails, TailState
from sketchd.db.history.edges import minute_of
from sketchd.db.history.unsealed import Unsealed
from sketchd.db.layout import Layout
from sketchd.db.panes import recent
from sketchd.db.panes.boundaries import AGE_PER_WIDTH
from sketchd.db.panes.folded import Folded
from sketchd.db.sites import Provenance
from sketchd.db.tuning import Tuning
from sketchd.db.values import SeriesContents
from sketchd.model.batch import Labels, Slots
from sketchd.model.display import printable
from sketchd.model.durations import SECOND
from sketchd.native.columns import lengthened
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.summary import Summary
from sketchd.work.pacing import without_pauses

PROVENANCES: tuple[Provenance, ...] = get_args(Provenance)
LOCAL, IMPORT, BROKER = range(3)
NEVER = 1 << 62
UNWEIGHED = NO_STREAM = -1

_LEAN_TAIL_ROWS = 420  # With its extra fifth, four pages of IPv4 keys.
_LIMITED_TAIL_ROWS = 2048

_revisions = itertools.count()
logger = logging.getLogger(__name__)


class Facts(NamedTuple):
    identity: int = NEVER
    """No other series has it, and a later series has a larger one."""
    revision: int = 0
    """Differs once anything but the end of the tail has changed."""
    seen_updates: int = -1
    seen_at: int = 0
    """A count of its updates, and when it was first seen to have that many."""
    expires_at: int = NEVER
    """No pane is too old before then."""
    folded_bytes: int = 0
    sealed: int = 0
    """How many of its updates history has had."""
    late_before: int = 0
    """An update from before this is late for history's checkpoints."""
    row: int = 0
    """In its stream's index of labels."""
    k_limit: int = 0
    """Takes the place of its stream's k, where that is larger."""
    provenance: int = LOCAL
    has_unsealed: bool = False
    """Whether it has folded since history was last cut."""


_NARROW = {"row": np.int32, "k_limit": np.int32, "provenance": np.uint8, "has_unsealed": np.bool_}
FACTS = np.dtype([(name, _NARROW.get(name, np.int64)) for name in Facts._fields], align=True)

Latest = Folded | Future[Folded]


class Head:
    """The columns, by slot. A quiet series is a row of them and its tail, and no Python object."""

    def __init__(self, tuning: Tuning, budget: MemoryBudget) -> None:
        self.tuning, self.budget = tuning, budget
        self.tails = Tails(tuning.arena_pages)
        self.facts: NDArray[np.void] = np.zeros(0, FACTS)
        self.stream_of: Slots = np.zeros(0, np.int32)
        self.latest: NDArray[np.object_] = np.zeros(0, object)
        """A `Latest`, or None while the tail is all that there is."""
        self.newest = -1
        """The identity of the series that came last."""
        self.worker = FoldWorker()
        self.holders: WeakSet[FrozenTails] = WeakSet()
        """Those of history's batches. They need their strips kept, and no sketch."""
        self.uncut = 0
        """About how many entries history has got since it was last cut."""
        self.failed: deque[Series] = deque()
        """Those whose fold failed, on either thread, since this was last emptied."""

    def open(
        self, stream: int, layout: Layout, labels: Sequence[Labels], first_row: int, provenance: Provenance
    ) -> Slots:
        """Series that come next in their stream's index."""
        rows = _tail_rows(self.tuning, layout, None, 0)
        # As in `Series.fold`, so that many series of a stream do not all fold at one moment.
        chances = np.array([zlib.crc32(ascii(one).encode()) if one else 0 for one in labels])
        slots = self.tails.open(rows + chances % (rows // 5))
        self.facts, self.latest = (
            lengthened(self.facts, self.tails.slots),
            lengthened(self.latest, self.tails.slots),
        )
        self.stream_of = lengthened(self.stream_of, self.tails.slots)
        facts = np.array(Facts(provenance=PROVENANCES.index(provenance)), FACTS).repeat(len(slots))
        facts["identity"] = facts["revision"] = list(itertools.islice(_revisions, len(slots)))
        facts["row"] = np.arange(first_row, first_row + len(slots))
        self.facts[slots], self.stream_of[slots], self.latest[slots] = facts, stream, None
        self.newest = int(facts["identity"][-1])
        return slots

    def close(self, slots: Slots, readers: Readers) -> None:
        self.tails.close(slots, [self.holders, *readers])
        self.facts[slots], self.stream_of[slots], self.latest[slots] = Facts(), NO_STREAM, None

    def column(self, name: str) -> NDArray[np.integer]:
        """One of the facts, for every slot that was ever used."""
        return self.facts[name][: self.tails.slots]

    def are_local(self) -> NDArray[np.bool_]:
        """For every slot that was ever used, whether it now has a series of this site."""
        in_use = self.stream_of[: self.tails.slots] != NO_STREAM
        return np.asarray(in_use & (self.column("provenance") == LOCAL))

    def revise(self, slots: Slots) -> None:
        self.facts["revision"][slots] = list(itertools.islice(_revisions, len(slots)))

    def weigh(self, slot: int) -> None:
        if (latest := self.latest[slot]) is not None:
            self.facts["folded_bytes"][slot] = settled(latest).bytes


class Series:
    """Of use until the next change to its stream or its readers."""

    def __init__(self, head: Head, slot: int, stream: str, layout: Layout, readers: Readers) -> None:
        self._head, self._stream_layout = head, layout
        self._has_readers, self._readers = bool(readers), [head.holders, *readers]
        self.slot, self.stream = slot, stream
        facts = Facts._make(head.facts[slot].item())
        self.identity, self.row, self.provenance = facts.identity, facts.row, PROVENANCES[facts.provenance]
        self.k_limit = facts.k_limit or None

    @property
    def layout(self) -> Layout:
        return self._stream_layout.limited_to(self.k_limit)

    @property
    def state(self) -> TailState:
        return self._head.tails.state(self.slot)

    @property
    def folded(self) -> Folded:
        """Waits for a fold that is under way."""
        return settled(self._latest)

    def fold(self) -> None:
        """Moves the tail into the sketches. What comes out depends on the series' updates alone."""
        head, state, before, layout = self._head, self.state, self._latest, self.layout
        # A copy shares its summaries with whoever installed it.
        in_place = self.provenance == "local" and not self._has_readers
        tail, uncut = head.tails.freeze([self.slot]), state.updates - int(head.facts["sealed"][self.slot])
        if self.provenance != "local":
            layout = replace(layout, history=0)
        late_before = minute_of(max(state.last_time, 0))
        self._set(sealed=state.updates, late_before=late_before, has_unsealed=layout.history > 0)
        chunk = functools.cache(lambda: Chunk(tail.tape, tail.picks([0])))

        def job() -> Folded:
            try:
                earlier = settled(before)
                folded = earlier.plus(layout, chunk(), state.updates, uncut, in_place=in_place)
                if folded.unsealed:
                    head.uncut += folded.unsealed.entries - (earlier.unsealed or Unsealed()).entries
                self._note_replaced(earlier, folded)
                return folded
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
        self.change(future or settled(before).without_the_tail(state.updates))
        rate = state.rows * SECOND // (abs(state.ended - state.began) + 1)
        rows = _tail_rows(head.tuning, layout, self.k_limit, rate)
        # Up to a fifth more, by chance, or series that fill at one rate would all fold at one moment.
        head.tails.clear(self.slot, rows + state.latest_hash % (rows // 5), [[tail], *self._readers])
        if future:
            # After the start, so that the thread never runs dry. Streams of one source fill up together.
            head.worker.wait(leaving=2)
        else:
            with without_pauses():
                self.change(job())

    def replace_with(self, contents: SeriesContents, provenance: Provenance) -> None:
        """The caller appends its tail."""
        self.k_limit, self.provenance, folded = contents.k_limit, provenance, contents.folded
        self._set(k_limit=contents.k_limit or 0, provenance=PROVENANCES.index(provenance))
        self._set(late_before=minute_of(max(folded.whole.last, 0)) if folded else 0)
        if contents.last_seen:
            self._set(seen_updates=contents.last_seen[0], seen_at=contents.last_seen[1])
        is_blank = folded and folded.whole.last < 0 and folded.whole.plan == self.layout.whole
        self.change(None if folded and is_blank and not (folded.methods or folded.incomplete) else folded)
        self._head.tails.clear(self.slot, contents.fold_at, self._readers)

    def set_counters(self, counters: dict[str, int]) -> None:
        state: np.void = self._head.tails.states[self.slot]
        for name, value in counters.items():
            state[name] = value

    def mark_incomplete(self) -> None:
        self.change(replace(self.folded, incomplete=True))

    def fit_layout(self) -> None:
        """What is already sketched keeps its size. A smaller k takes hold as summaries merge."""
        whole, plan = self.folded.whole, self.layout.whole
        if whole.sample.complete or plan.k < whole.plan.k:
            whole = whole.resized(plan)
        self.change(replace(self.folded, whole=whole))

    def limit_k(self, k: int | None) -> None:
        """Brings all that it holds down to that k now, since memory cannot wait for panes to age."""
        self.k_limit, before = k, self.folded
        self._set(k_limit=k or 0)
        self.fit_layout()
        if k is None:
            return
        plan = self.layout.pane
        panes = tuple(pane.resized(plan) if pane.plan.k > plan.k else pane for pane in self.folded.panes)
        self.change(replace(self.folded, panes=panes))
        if self.state.rows:
            self.fold()
        self._head.tails.clear(self.slot, _tail_rows(self._head.tuning, self.layout, k, 0), self._readers)
        kept = recent.latest(self.folded.recent, self.layout.last)
        self.change(replace(self.folded, recent=(recent.compact(recent.concatenate(kept)),) if kept else ()))
        self._note_replaced(before, self.folded)

    def expire(self, now: int) -> None:
        # Later than a fold would, so that no pane goes which could still merge with a useful one.
        # Otherwise the moment of this call would show in answers.
        kept_for = self.layout.reach + 2 * self.layout.reach // AGE_PER_WIDTH
        if (panes := self.folded.panes) and panes[0].last < now - kept_for:
            self.change(self.folded.forgetting_before(now - kept_for))
        panes = self.folded.panes
        self._set(expires_at=min(panes[0].last + kept_for, NEVER) if panes else NEVER)

    def change(self, latest: Latest | None) -> None:
        self._head.latest[self.slot] = latest
        weight, due = (0, NEVER) if latest is None else (UNWEIGHED, 0)
        self._set(revision=next(_revisions), folded_bytes=weight, expires_at=due)

    @property
    def _latest(self) -> Latest:
        return self._head.latest[self.slot] or Folded(Summary(plan=self.layout.whole))

    def _note_replaced(self, old: Folded, new: Folded) -> None:
        if self._has_readers:
            self._head.budget.note_replaced(old, new)

    def _set(self, **facts: int) -> None:
        row: np.void = self._head.facts[self.slot]
        for name, value in facts.items():
            row[name] = value


def _tail_rows(tuning: Tuning, layout: Layout, k_limit: int | None, rows_per_second: int) -> int:
    """About a second's worth: folds cost less for each row when they are large, and queries more."""
    if layout.whole.lean:
        return _LEAN_TAIL_ROWS
    if k_limit is not None:
        return _LIMITED_TAIL_ROWS
    least, most = tuning.tail_rows
    return min(max(rows_per_second, least), most)


def settled(folded: Latest) -> Folded:
    return folded if isinstance(folded, Folded) else folded.result()
