"""Everything that is kept of one span of a series: a pane, or its whole life.

Summaries merge. While the sample holds every key it answers everything exactly, so the heavy keys
and the AMS sketch come into being only when it overflows.
"""

from collections.abc import Sequence
from itertools import zip_longest

import msgspec
import numpy as np

from sketchd.model.durations import SECOND
from sketchd.native.caching import cached_property
from sketchd.sketches import ams, heavy, table, timeline, weights
from sketchd.sketches.arrays import NO_HASHES, Floats, Hashes, bytes_held, sorted_distinct
from sketchd.sketches.chunk import GROUP, Chunk
from sketchd.sketches.field_samples import FieldSamples, Pieces, Sizes, with_chunk
from sketchd.sketches.field_table import FieldTable
from sketchd.sketches.heavy import Heavy
from sketchd.sketches.levels import Levels
from sketchd.sketches.narrow import Narrow, narrowed
from sketchd.sketches.table import KeyTable
from sketchd.sketches.tape import LONGEST_SHORT_KEY
from sketchd.sketches.texts import Texts

_MOST_TEXT_PIECES = 8


class Plan(msgspec.Struct, frozen=True, kw_only=True):
    """Which sketches a summary keeps, and their size."""

    k: int
    whole: bool
    """No window's edge ever cuts the summary of a whole series, so it needs no times."""
    lean: bool
    numeric: bool
    levels: bool
    key_bytes: int = LONGEST_SHORT_KEY
    """The longest key that the levels must spell."""
    step: bool = False
    """Whether it is for history."""

    def without_levels(self) -> "Plan":
        return msgspec.structs.replace(self, levels=False, key_bytes=LONGEST_SHORT_KEY)

    @property
    def pair_limit(self) -> int:
        if self.step:
            return self.k // 2  # A pair takes twice the room of a key.
        # A window pools the samples of its panes. The whole series has only this one.
        return 4 * self.k if self.whole else self.k

    @property
    def field_sizes(self) -> Sizes:
        return Sizes((2 if self.step else 4) * self.k, self.k, self.whole)

    @property
    def timeline_slots(self) -> int:
        return 1 if self.whole else 512


class Summary(msgspec.Struct, frozen=True, eq=False, kw_only=True, dict=True, weakref=True):
    plan: Plan
    first: int = 1 << 62
    last: int = -1
    has_deletions: bool = False
    sample: KeyTable = table.EMPTY
    timeline: KeyTable = table.EMPTY
    heavy: Heavy | None = None
    ams: Floats | Narrow | None = None
    pairs: KeyTable = table.EMPTY
    buckets: KeyTable = table.EMPTY
    levels: tuple[Levels, ...] = ()
    """In the order of `Chunk.weighted_keys`."""
    texts: tuple[Texts, ...] = ()
    fields: Pieces = ()
    """It has none until an update has a field."""

    @cached_property
    def bytes(self) -> int:
        return bytes_held(self) - sum(piece.borrowed_hashes.nbytes for piece in self.texts)

    @cached_property
    def totals(self) -> Floats:
        return timeline.total_of(self.timeline)

    @property
    def pooled_sample(self) -> KeyTable:
        return self.sample

    @property
    def heavy_keys(self) -> Heavy:
        return self.heavy or Heavy.exact(self.sample)

    @property
    def field_samples(self) -> Pieces:
        if self.fields or not len(self.timeline):
            return self.fields
        return (FieldSamples.without_fields(self.sample, self.timeline, self.texts, self.first, self.last),)

    def with_fields_merged(self) -> "Summary":
        if len(self.fields) < 2:
            return self
        merged = FieldSamples.merge(self.fields, self.plan.field_sizes, self.totals.sum())
        return msgspec.structs.replace(self, fields=(merged,))

    def ams_sketch(self, width: int) -> Floats:
        if self.ams is None:
            return ams.sketch_of(self.sample.hashes, weights.expected(weights.net(self.sample.sums)), width)
        sketch = np.asarray(self.ams)
        return sketch if sketch.shape[1] == width else ams.merge([sketch], width)

    def packed(self) -> "Summary":
        """The same in fewer bytes, for a pane that will seldom change. A whole series always will."""
        if self.plan.whole:
            return self
        return msgspec.structs.replace(
            self,
            sample=self.sample.packed(),
            heavy=self.heavy and self.heavy.packed(),
            ams=None if self.ams is None else narrowed(self.ams),
            pairs=self.pairs.packed(),
            texts=tuple(piece.packed(self.sample.hashes) for piece in self.texts),
            fields=tuple(piece.each_table(FieldTable.packed) for piece in self.fields),
        )

    def plus(self, chunk: Chunk, *, in_place: bool = False) -> "Summary":
        """With these updates added. `in_place` spares a copy of the levels' cells, and spends `self`."""
        plan = self.plan
        arrivals = chunk.keys.smallest(self.sample.threshold, plan.k)
        sample = table.merge(
            [self.sample, arrivals.with_sums(arrivals.sums) if plan.whole else arrivals], plan.k
        )
        grown = Summary(
            plan=plan,
            first=min(self.first, chunk.first),
            last=max(self.last, chunk.last),
            has_deletions=self.has_deletions or chunk.has_deletions,
            sample=sample,
            timeline=timeline.coarsened(table.merge([self.timeline, chunk.timeline]), plan.timeline_slots),
        )
        return grown if plan.lean else self._with_details(grown, chunk, in_place)

    def _with_details(self, grown: "Summary", chunk: Chunk, in_place: bool) -> "Summary":
        plan = self.plan
        details: dict[str, object] = {"pairs": self.pairs}
        if not grown.sample.complete:
            capacity, width, tracked = heavy.capacity_for(plan.k), ams.width_for(plan.k), self.heavy_keys
            arrivals = chunk.heavy(capacity, tracked.table.hashes)
            details["heavy"] = Heavy.merge([tracked, arrivals]).trimmed(capacity)
            details["ams"] = self.ams_sketch(width) + chunk.ams(width)
        if chunk.grouped:
            pairs = chunk.pairs(self.pairs.threshold, plan.pair_limit)
            details["pairs"] = table.merge([self.pairs, pairs], plan.pair_limit)
        if chunk.has_fields or self.fields:
            details["fields"] = with_chunk(self.field_samples, chunk, plan.field_sizes, grown.totals.sum())
        if plan.numeric:
            details["buckets"] = table.merge([self.buckets, chunk.buckets])
        if plan.levels:
            details["levels"] = tuple(
                levels
                if keys is None
                else (levels or Levels.empty(plan.k, plan.key_bytes)).plus(*keys, in_place=in_place)
                for levels, keys in zip_longest(self.levels, chunk.weighted_keys(plan.key_bytes))
            )
        grown = msgspec.structs.replace(grown, **details)
        new_keys = [
            table.without(now, before)
            for now, before in zip_longest(grown._named_keys(), self._named_keys(), fillvalue=NO_HASHES)
            if now is not before and len(now)
        ]
        pieces = [*self.texts, chunk.key_texts(table.union(new_keys))]
        if chunk.grouped:
            pieces.append(
                chunk.group_texts(table.without(grown._named_pairs().hashes, self._named_pairs().hashes))
            )
        return grown._with_texts([piece for piece in pieces if len(piece)])

    def named_hashes(self) -> Hashes:
        """The keys and the groups whose text is kept."""
        groups = sorted_distinct(self._named_pairs().maxima[:, GROUP].view(np.uint64))
        return table.union([*self._named_keys(), groups])

    def _named_keys(self) -> list[Hashes]:
        """The keys whose text is kept. Answers draw the smallest hashes, so half a pane's sample does."""
        everything = self.plan.whole or self.sample.complete
        return [
            self.sample.hashes if everything else self.sample.hashes[: self.plan.k // 2],
            self.heavy.table.hashes if self.heavy else NO_HASHES,
            *(levels.sparse.hashes for levels in self.levels),
        ]

    def _named_pairs(self) -> KeyTable:
        """A group large enough to matter is in the first half of the sample too."""
        return self.pairs if self.pairs.complete else self.pairs.take(slice(self.plan.pair_limit // 2))

    def _with_texts(self, pieces: Sequence[Texts], tidy: bool = False) -> "Summary":
        """New texts pile up in pieces, and those of evicted keys go only now and then."""
        if tidy or len(pieces) > _MOST_TEXT_PIECES or sum(map(len, pieces[1:])) > self.plan.k:
            pieces = [Texts.gather(pieces, self.named_hashes())]
        return msgspec.structs.replace(self, texts=tuple(pieces))

    def negated(self) -> "Summary":
        """What takes these updates out of a sum again. It has no levels."""

        def undone(keys: KeyTable) -> KeyTable:
            return msgspec.structs.replace(keys, held_sums=weights.negated(keys.sums))

        return msgspec.structs.replace(
            self,
            plan=self.plan.without_levels(),
            has_deletions=True,
            sample=undone(self.sample),
            timeline=undone(self.timeline),
            heavy=self.heavy and msgspec.structs.replace(self.heavy, table=undone(self.heavy.table)),
            ams=None if self.ams is None else -np.asarray(self.ams),
            pairs=undone(self.pairs),
            buckets=msgspec.structs.replace(self.buckets, held_sums=np.roll(self.buckets.sums, 3, axis=1)),
            levels=(),
            fields=tuple(piece.each_rows(undone) for piece in self.fields),
        )

    def earlier(self, by: int) -> "Summary":
        """As if its updates had come this many microseconds sooner, which must be whole seconds."""
        if self.last < 0:
            return self
        starts = np.maximum(self.timeline.hashes, by // SECOND) - np.uint64(by // SECOND)
        return msgspec.structs.replace(
            self,
            first=max(self.first - by, 0),
            last=max(self.last - by, 0),
            sample=self.sample.earlier(by),
            timeline=msgspec.structs.replace(self.timeline.earlier(by), hashes=starts),
            heavy=self.heavy and msgspec.structs.replace(self.heavy, table=self.heavy.table.earlier(by)),
            pairs=self.pairs.earlier(by),
            buckets=self.buckets.earlier(by),
            fields=tuple(piece.each_rows(lambda rows: rows.earlier(by)) for piece in self.fields),
        ).packed()

    def resized(self, plan: Plan) -> "Summary":
        """With a smaller k, or a larger one while the sample is still complete."""
        return self._merge([self], plan).packed()

    def as_step(self, plan: Plan) -> "Summary":
        without_levels = msgspec.structs.replace(self, levels=())
        return self._merge([without_levels], msgspec.structs.replace(plan, k=min(plan.k, self.plan.k)))

    @classmethod
    def merge(cls, parts: Sequence["Summary"]) -> "Summary":
        """Summaries of different k combine at the smallest."""
        return cls._merge(parts, min((part.plan for part in parts), key=lambda plan: plan.k))

    @classmethod
    def _merge(cls, parts: Sequence["Summary"], plan: Plan) -> "Summary":
        merged = Summary(
            plan=plan,
            first=min(part.first for part in parts),
            last=max(part.last for part in parts),
            has_deletions=any(part.has_deletions for part in parts),
            sample=table.merge([part.sample for part in parts], plan.k),
            timeline=timeline.coarsened(table.merge([part.timeline for part in parts]), plan.timeline_slots),
            pairs=table.merge([part.pairs for part in parts], plan.pair_limit),
            buckets=table.merge([part.buckets for part in parts]),
            levels=tuple(
                Levels.merge([levels for levels in alike if levels], plan.k)
                for alike in zip_longest(*(part.levels for part in parts))
            ),
        )
        if plan.lean:
            return merged
        if any(part.fields for part in parts):
            pieces, sizes = [piece for part in parts for piece in part.field_samples], plan.field_sizes
            if not (plan.whole or plan.step):  # A pane that has aged is a small part of most windows.
                sizes = Sizes(sizes.by_key // 2, sizes.by_weight // 2)
            fields = FieldSamples.merge(pieces, sizes, merged.totals.sum())
            merged = msgspec.structs.replace(merged, fields=(fields,))
        if not merged.sample.complete:
            width = ams.width_for(plan.k)
            merged = msgspec.structs.replace(
                merged,
                heavy=Heavy.merge([part.heavy_keys for part in parts]).trimmed(heavy.capacity_for(plan.k)),
                ams=ams.merge([part.ams_sketch(width) for part in parts], width),
            )
        return merged._with_texts([piece for part in parts for piece in part.texts], tidy=True)
