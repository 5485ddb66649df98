"""What a view knows about single keys: exactly for sampled ones, within bounds for the rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sketchd.db.reader.edges import Bounds
from sketchd.db.reader.merging import expect_rows, union_of
from sketchd.db.reader.view import View
from sketchd.native.hashing import HASH_RANGE
from sketchd.query.execution.scope import Scope
from sketchd.query.statistics.frame import Frame, Term
from sketchd.query.statistics.intervals import with_margin
from sketchd.sketches import ams, table, weights
from sketchd.sketches.arrays import Floats, Hashes, Mask
from sketchd.sketches.weights import CERTAIN, K1, K2, K3, K4, LOG_ABSENCE

ANY_OTHER = np.array([HASH_RANGE], np.uint64)
"""No key has this hash, so its bounds are those of any key that is neither listed nor sampled."""

_NEARLY_NORMAL = 3.3  # At the default k, one key with over 1.2% of the self-join exceeds it.
_NEAR_CERTAINTY = 1e3  # A LOG_ABSENCE that stands for any chance up to 1.


@dataclass(frozen=True)
class Known:
    view: View

    @property
    def hashes(self) -> Hashes:
        """The heavy and the sampled keys."""
        view = self.view
        if "known" not in view.memo:
            view.memo["known"] = union_of([view.heavy.keys.hashes, view.sample.hashes])
        hashes: Hashes = view.memo["known"]
        return hashes

    @property
    def clearly_heavy(self) -> Hashes:
        """The listed keys that missed at most a third of their weight. Others may be listed by luck."""
        heavy = self.view.heavy.summary
        if not heavy.floor:
            return heavy.table.hashes
        return heavy.table.hashes[2 * heavy.missed <= weights.gross(heavy.table.sums)]

    @property
    def floor(self) -> float:
        """The most that an unlisted key can weigh."""
        return self.view.heavy.summary.floor

    def unlisted(self, hashes: Hashes) -> Mask:
        """The keys that it may have, though its heavy keys do not show them."""
        return (table.locate(self.view.heavy.keys.hashes, hashes) < 0) & bool(self.floor)

    def missed(self, hashes: Hashes, *, use_sample: bool = True) -> Floats:
        """How much of each key's weight `seen` may lack."""
        heavy = self.view.heavy.summary
        missed = np.append(heavy.missed, heavy.floor)[table.locate(heavy.table.hashes, hashes)]
        if use_sample:
            missed[self._is_sampled(hashes)] = 0
        return missed

    def seen(self, hashes: Hashes, *, use_sample: bool = True) -> Bounds:
        """The fields as far as they were recorded."""
        count = K4 + 1 if self.view.uncertain else 1
        expect_rows(len(hashes), 24 * count)
        bounds = [_padded(fields, count) for fields in self.view.heavy.keys.at(hashes)]
        if use_sample:
            sampled = self._is_sampled(hashes)
            for fields, exact in zip(bounds, self.view.sample.at(hashes[sampled]), strict=True):
                fields[:, sampled] = _padded(exact, count)
        return Bounds(*bounds)

    def bounds(self, hashes: Hashes, *, use_sample: bool = True) -> Bounds:
        """Bounds that always hold. The value between them is what was recorded."""
        low, mid, high = self.seen(hashes, use_sample=use_sample)
        missed = self.missed(hashes, use_sample=use_sample)
        lost = missed * self.view.has_deletions
        if not self.view.uncertain:
            low[CERTAIN] -= lost
            high[CERTAIN] += missed
            return Bounds(low, mid, high)
        # Whatever was missed is booked as uncertain weight, which covers certain updates too.
        low[K1 : K2 + 1] -= lost
        high[K1 : K2 + 1] += missed
        low[K3:] -= missed
        high[K3:] += missed
        # The chance that any of the missed tuples is real is at most their expected number.
        high[LOG_ABSENCE] -= np.log1p(-np.where(missed < 1, missed, 0))
        high[LOG_ABSENCE, missed >= 1] = _NEAR_CERTAINTY
        low[LOG_ABSENCE, lost > 0] = 0
        in_doubt = np.where(lost >= low[CERTAIN], np.maximum(low[CERTAIN], 0), 0) * (lost > 0)
        low[CERTAIN] -= in_doubt
        low[K1] += in_doubt
        return Bounds(low, mid, high)

    def narrowed(self, hashes: Hashes, confidence: float) -> Bounds:
        """As `bounds`, with expected counts narrowed by the AMS sketch, at this confidence."""
        view = self.view
        low, mid, high = self.bounds(hashes)
        doubtful = self.missed(hashes) > 0
        if not doubtful.any() or view.fields or (view.edges and view.has_deletions):
            return Bounds(low, mid, high)
        inner, outer = (
            Known(side)._sketched(hashes, confidence) for side in (view.without_edges, view.with_whole_edges)
        )
        least, most = weights.expected(low.T), weights.expected(high.T)
        narrow_least, narrow_most = np.clip(inner[0], least, most), np.clip(outer[2], least, most)
        value = np.clip(inner[1] + view.edge_share * (outer[1] - inner[1]), narrow_least, narrow_most)
        # Where the sketch contradicts the sure bounds, those are kept.
        doubtful &= narrow_least < narrow_most
        if not view.uncertain:
            narrow_least, value, narrow_most = np.floor(narrow_least), np.rint(value), np.ceil(narrow_most)
        if view.uncertain and not view.has_deletions:
            # A tuple's variance is below its chance. Unrecorded tuples are taken to be like the stream's.
            totals, unrecorded = view.totals.mid.T, np.maximum(value - weights.expected(mid.T), 0) * doubtful
            at_most = low[K2] + narrow_most - least
            high[K2] = np.where(doubtful, np.minimum(high[K2], at_most), high[K2])
            mid[K2] += unrecorded * totals[0, K2] / weights.expected(totals)[0]
        for fields, mean in ((low, narrow_least), (mid, value), (high, narrow_most)):
            fields[K1 if view.uncertain else CERTAIN] += (mean - weights.expected(fields.T)) * doubtful
        return Bounds(low, mid, high)

    def is_diffuse(self, width: int) -> bool:
        """Whether known keys are too small a part of the AMS sketch to be worth taking out of it."""
        view = self.view
        if ("diffuse", width) not in view.memo:
            # Finding the known keys is costly only where many summaries have to be merged.
            costly = len(view.summaries) > 1 and not view.has_deletions
            view.memo["diffuse", width] = costly and ams.kurtosis(view.ams(width)) < _NEARLY_NORMAL
        return bool(view.memo["diffuse", width])

    def residual(self, width: int) -> Floats:
        """The AMS sketch of all that `seen` lacks. Only for a view without ragged edges."""
        if ("residual", width) not in self.view.memo:
            residual = np.zeros((ams.ROWS, width))
            if not self.view.sample.table.complete:
                residual = self.view.ams(width) - ams.sketch_of(
                    self.hashes, self.expected(self.hashes), width
                )
            self.view.memo["residual", width] = residual
        sketch: Floats = self.view.memo["residual", width]
        return sketch

    @property
    def ams_width(self) -> int:
        return ams.width_for(min(self.view.k, 1 << 20))

    def expected(self, hashes: Hashes) -> Floats:
        """The recorded expected counts."""
        return weights.expected(self.seen(hashes).mid.T)

    def _sketched(self, hashes: Hashes, confidence: float) -> tuple[Floats, Floats, Floats]:
        residual, doubtful = self.residual(self.ams_width), self.missed(hashes) > 0
        value = self.expected(hashes) + ams.counts_in(residual, hashes) * doubtful
        error = np.where(doubtful, ams.count_error(residual, with_margin(confidence)), 0)
        return value - error, value, value + error

    def _is_sampled(self, hashes: Hashes) -> Mask:
        return hashes < np.uint64(self.view.sample.table.threshold)


def most_unlisted(scope: Scope, term: Term) -> float:
    """The largest size of the term, for a key that no view lists."""
    return float(abs(term(Frame(scope, ANY_OTHER, lambda view: Known(view).bounds(ANY_OTHER)))).high[0])


def warn_of_unknown_keys(scope: Scope, views: Sequence[View], in_doubt: Hashes) -> None:
    """These sorted keys are heavy in some operand."""
    missed = {view: Known(view).missed(in_doubt) > 0 for view in views}
    unknown = {view: missed[view] & Known(view).unlisted(in_doubt) for view in views}
    if not any(map(np.any, unknown.values())) and not any(view.edges for view in views):
        unknown = missed
    if keys := int(np.any(list(unknown.values()), axis=0).sum()):
        blind = [view for view in views if unknown[view].any()]
        scope.warn(
            f"`{scope.call.name}` cannot tell how much {scope.names_of(blind)} has of {keys:,} heavy "
            f"key{'s' * (keys > 1)}, and only its interval allows for that; {scope.remedy(blind)}"
        )


def _padded(fields: Floats, count: int) -> Floats:
    padded = np.zeros((count, fields.shape[1]))
    padded[: len(fields)] = fields
    return padded
