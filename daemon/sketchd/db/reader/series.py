"""Series as they were at one instant: one by one, or many as columns."""

from collections.abc import Iterator
from typing import Any, Self

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchd.db.head.series import PROVENANCES, Facts, Head, Latest, settled
from sketchd.db.head.tails import TAIL, FrozenTails, TailState
from sketchd.db.labels import Codes, LabelIndex
from sketchd.db.layout import Layout
from sketchd.db.panes import recent
from sketchd.db.panes.folded import Folded
from sketchd.db.reader.edges import ALL_TIME, TimeSpan
from sketchd.db.reader.parts import Part, parts_of
from sketchd.db.sites import Provenance
from sketchd.model.batch import Bytes, Labels, Rows, Slots
from sketchd.native.caching import cached_property
from sketchd.sketches.arrays import Integers, Mask
from sketchd.sketches.methods.base import Sketch
from sketchd.sketches.summary import Summary
from sketchd.sketches.tape import Picks, rows_on
from sketchd.work.pacing import paced


class SeriesVersion(msgspec.Struct, frozen=True, eq=False, dict=True):
    stream: str
    labels: Labels
    number: int
    """What the journal calls it."""
    identity: int
    revision: int
    """Both as in `Facts`."""
    provenance: Provenance
    k_limit: int | None
    last_seen: tuple[int, int] | None
    _latest: Latest
    _tails: FrozenTails
    _place: int

    @cached_property
    def state(self) -> TailState:
        return self._tails.state(self._place)

    @cached_property
    def folded(self) -> Folded:
        """Waits for a fold that was under way."""
        return settled(self._latest)

    @property
    def bytes(self) -> int:
        return self.folded.bytes + self.state.bytes + TAIL.itemsize

    def tail(self, part: slice = slice(None)) -> Rows:
        """A copy."""
        return rows_on(self._tails.tape, self._tails.picks([self._place])[part])

    def method_sketch(self, name: str) -> Sketch:
        """With the tail in it. It is the same object each time."""
        if name not in self._methods:
            tail = self._tails.tape, self._tails.picks([self._place])
            self._methods.setdefault(name, self.folded.method_after(name, self.state.updates, *tail))
        return self._methods[name]

    @cached_property
    def _methods(self) -> dict[str, Sketch]:
        return {}


class FrozenColumns:
    """A copy of some rows of the head, all of one stream. A series' place is its position among them."""

    def __init__(self, head: Head, slots: Slots, stream: str, layout: Layout, index: LabelIndex) -> None:
        self.slots, self.stream, self.index, self.layout = slots, stream, index, layout
        self.tails = head.tails.freeze(slots)
        self.facts, self.latest = head.facts.take(slots), head.latest.take(slots)
        self._versions: dict[int, SeriesVersion] = {}

    @cached_property
    def has_folded(self) -> Mask:
        return self.latest.astype(np.bool_)

    def version(self, place: int) -> SeriesVersion:
        """The same object each time."""
        if found := self._versions.get(place):
            return found
        facts = Facts._make(self.facts[place].item())
        k_limit = facts.k_limit or None
        version = SeriesVersion(
            stream=self.stream,
            labels=self.index.labels_at(facts.row),
            number=int(self.slots[place]),
            identity=facts.identity,
            revision=facts.revision,
            provenance=PROVENANCES[facts.provenance],
            k_limit=k_limit,
            last_seen=(facts.seen_updates, facts.seen_at) if facts.seen_updates >= 0 else None,
            _latest=self.latest[place] or Folded(Summary(plan=self.layout.limited_to(k_limit).whole)),
            _tails=self.tails,
            _place=place,
        )
        return self._versions.setdefault(place, version)


class SeriesSet:
    """Some series of one version of a stream. Only iterating makes a Python object for each."""

    is_live = True
    """Or else it is read from history, and has steps for panes."""

    def __init__(self, columns: FrozenColumns, places: Integers | None = None) -> None:
        self.columns = columns
        self.places = np.arange(len(columns.slots)) if places is None else places

    def __len__(self) -> int:
        return len(self.places)

    def __iter__(self) -> Iterator[SeriesVersion]:
        return map(self.columns.version, self.places.tolist())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SeriesSet) and self._key == other._key

    def __getitem__(self, chosen: Integers | Mask | slice) -> Self:
        return type(self)(self.columns, np.ascontiguousarray(self.places[chosen]))

    @property
    def index(self) -> LabelIndex:
        return self.columns.index

    @property
    def k(self) -> int:
        return self.columns.layout.pane.k

    @property
    def key_bytes(self) -> int:
        """The longest key that their levels must spell."""
        return self.columns.layout.whole.key_bytes

    @property
    def slots(self) -> Slots:
        return self.columns.slots[self.places]

    def state(self, field: str) -> Integers:
        """One of `TailState`."""
        return self.columns.tails.states[field][self.places]

    def fact(self, field: str) -> NDArray[Any]:
        """One of `Facts`."""
        return self.columns.facts[field][self.places]

    def are(self, provenance: Provenance) -> Mask:
        return np.asarray(self.fact("provenance") == PROVENANCES.index(provenance))

    def are_in(self, other: "SeriesSet") -> Mask:
        return np.isin(self.places, other.places if other.columns is self.columns else [])

    def codes(self, label: str) -> Codes:
        return self.index.column(label).take(self.fact("row"))

    def raw_rows(self, span: TimeSpan) -> Integers:
        """For each, at most how many of its raw updates are in the span."""
        return self.state("rows") * (self.state("last_time") >= span.start)

    def raw(self, span: TimeSpan) -> tuple[Bytes, Picks]:
        """Those that `raw_rows` counts, series by series. The tape is no copy, so hold on to the series."""
        tails = self.columns.tails
        return tails.tape, tails.picks(self.places[self.state("last_time") >= span.start])

    def parts(self, span: TimeSpan) -> list[Part]:
        """All else that they have in the span."""
        owned = zip(self.with_sketches.tolist(), self.folded, strict=True)
        return [part for owner, folded in paced(owned) for part in parts_of(owner, folded, span)]

    @cached_property
    def with_sketches(self) -> Integers:
        """Which of them are more than a tail."""
        return self.columns.has_folded[self.places].nonzero()[0]

    @cached_property
    def folded(self) -> list[Folded]:
        """Of those `with_sketches`."""
        return [settled(one) for one in paced(self.columns.latest[self.places[self.with_sketches]].tolist())]

    @cached_property
    def rows_kept(self) -> Integers:
        rows = self.state("rows")
        kept = [sum(len(piece.records) for piece in one.recent) for one in paced(self.folded)]
        rows[self.with_sketches] += np.array(kept, np.int64)
        return rows

    def latest_rows(self, count: int) -> tuple[Rows, Integers]:
        """The last `count` updates of each, and which series each update is of."""
        sizes = self.state("rows")
        owners = np.arange(len(self)).repeat(sizes)
        late = sizes.cumsum()[owners] - np.arange(len(owners)) <= count
        earlier = [
            (owner, piece)
            for owner, folded in paced(zip(self.with_sketches.tolist(), self.folded, strict=True))
            for piece in recent.latest(folded.recent, count - int(sizes[owner]))
        ]
        tape, picks = self.raw(ALL_TIME)
        rows = recent.concatenate([*(piece for _, piece in earlier), rows_on(tape, picks[late])])
        return rows, np.concatenate(
            [*(np.full(len(one.records), owner) for owner, one in earlier), owners[late]]
        )

    @cached_property
    def _key(self) -> tuple[FrozenColumns, bytes]:
        return self.columns, self.places.tobytes()
