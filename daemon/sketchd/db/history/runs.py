"""Some steps of one series in one file, which a reader takes for one summary.

Each sketch is read and merged when it is first asked for. A long window is a run for each file, and those in
its middle are the same objects at the next tick or the next time of a range.
"""

import numpy as np

from sketchd.db.history.columns import DELETIONS, UNCERTAIN, StepColumns
from sketchd.db.reader.merging import merged, merged_heavy, merged_sums
from sketchd.db.reader.parts import MOST_EXACT_RECORDS, POOLED
from sketchd.native.caching import cached_property
from sketchd.sketches import ams, weights
from sketchd.sketches.arrays import Floats, Integers, bytes_held
from sketchd.sketches.field_samples import FieldSamples, Pieces, Sizes
from sketchd.sketches.heavy import Heavy, capacity_for
from sketchd.sketches.levels import Levels
from sketchd.sketches.table import NO_LIMIT, KeyTable
from sketchd.sketches.texts import Texts
from sketchd.sketches.timeline import total_of
from sketchd.work.pacing import paced

_PIECE_ROWS = 1 << 16
_MOST_HEAVY = 32  # Times what one step lists.


class Run:
    levels: tuple[Levels, ...] = ()

    def __init__(self, steps: StepColumns, rows: Integers, timed: bool) -> None:
        """A `timed` one is a single step."""
        self._steps, self._rows, self._timed = steps, rows.tolist(), timed
        first, last, _, k, flags = zip(*steps.outlines[rows].tolist(), strict=True)
        self.first, self.last, self.plan = min(first), max(last), steps.plan(self._rows[k.index(min(k))])
        self.has_deletions = any(one & DELETIONS for one in flags)
        self._is_plain = not any(one & (DELETIONS | UNCERTAIN) for one in flags)
        self.bytes = 1000

    @cached_property
    def sample(self) -> KeyTable:
        tables = self._tables("keys", self._timed)
        if len(tables) == 1:
            return self._kept(tables[0]) if self._timed else tables[0]
        limit = self.plan.k * (8 if self.has_deletions else 2)
        return self._kept(merged_sums(tables, _PIECE_ROWS, self._limit_for(tables, limit)))

    @cached_property
    def pooled_sample(self) -> KeyTable:
        if len(self._rows) == 1 or self.sample.complete:
            return self.sample
        return self._kept(merged_sums(self._tables("keys", False), _PIECE_ROWS, POOLED * self.plan.k))

    @cached_property
    def timeline(self) -> KeyTable:
        return self._kept(merged(self._tables("totals", self._timed), _PIECE_ROWS))

    @cached_property
    def totals(self) -> Floats:
        if self._is_plain:  # Nearly every query asks, and this spares it three columns.
            return np.append(self._steps.counts[self._rows].sum(), np.zeros(weights.ALL_CUMULANTS - 1))
        return np.asarray(sum(map(total_of, self._tables("totals", False))))

    @cached_property
    def pairs(self) -> KeyTable:
        tables = self._tables("pairs", True)
        return self._kept(merged(tables, _PIECE_ROWS, self._limit_for(tables, 4 * self.plan.k)))

    @cached_property
    def buckets(self) -> KeyTable:
        return self._kept(merged(self._tables("buckets", True), _PIECE_ROWS))

    @property
    def texts(self) -> tuple[Texts, ...]:
        return tuple(piece for row in paced(self._rows) for piece in self._steps.texts(row))

    @cached_property
    def heavy_keys(self) -> Heavy:
        steps, timed = self._steps, self._timed
        parts = (
            steps.heavy(row, timed=timed) or Heavy.exact(steps.table("keys", row, timed=timed))
            for row in self._rows
        )
        heavy = merged_heavy(parts, _PIECE_ROWS)
        heavy = heavy.trimmed(_MOST_HEAVY * capacity_for(self.plan.k)) if heavy.floor else heavy
        self._kept(heavy.table)
        return heavy

    @cached_property
    def field_samples(self) -> Pieces:
        steps, pieces, added = self._steps, list[FieldSamples](), 0
        for row in paced(self._rows):
            pieces += steps.fields(row) or [self._without_fields(row)]
            if (added := added + pieces[-1].rows) > _PIECE_ROWS or (pieces[1:] and row == self._rows[-1]):
                is_exact = all(one.by_weight is None for one in pieces)
                most = MOST_EXACT_RECORDS if is_exact else POOLED * self.plan.k
                pieces, added = [FieldSamples.merge(pieces, Sizes(most, most // 2), self.first + row)], 0
        self.bytes += bytes_held(pieces)
        return tuple(pieces)

    def ams_sketch(self, width: int) -> Floats:
        def sketch_of(row: int) -> Floats:
            if (sketch := self._steps.ams(row)) is not None:
                return sketch
            keys = self._steps.table("keys", row, timed=False)
            return ams.sketch_of(keys.hashes, weights.expected(weights.net(keys.sums)), width)

        return ams.merge(map(sketch_of, paced(self._rows)), width)

    def _without_fields(self, row: int) -> FieldSamples:
        tables = self._steps.table("keys", row), self._steps.table("totals", row)
        return FieldSamples.without_fields(*tables, self._steps.texts(row), self.first, self.last)

    def _tables(self, name: str, timed: bool) -> list[KeyTable]:
        return [self._steps.table(name, row, timed=timed) for row in paced(self._rows)]

    def _limit_for(self, tables: list[KeyTable], limit: int) -> int:
        return NO_LIMIT if all(one.complete for one in tables) else limit

    def _kept(self, keys: KeyTable) -> KeyTable:
        self.bytes += bytes_held(keys)
        return keys
