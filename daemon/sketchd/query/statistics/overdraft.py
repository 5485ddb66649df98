"""Numeric functions of a window in which many keys have a negative count.

Buckets net all their keys, while each key's count should be floored alone. `bins` bounds the difference
by putting it wherever it does most harm. Where enough negative keys are sampled, their values show where
it really is, and the interval is far narrower.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sketchd.db.reader.view import View
from sketchd.native.hashing import HASH_RANGE
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import Selector, SetExpression
from sketchd.query.statistics import intervals
from sketchd.query.statistics.estimate import Estimate, add
from sketchd.query.statistics.known import Known
from sketchd.query.statistics.span import Span
from sketchd.sketches import buckets, table
from sketchd.sketches.arrays import Floats, Hashes
from sketchd.sketches.table import KeyTable
from sketchd.sketches.weights import CERTAIN

_LEAST_SAMPLES = 50


@dataclass(frozen=True)
class Overdraft:
    """How far below 0 the heavy and the sampled keys are, and their values."""

    netted: KeyTable
    heavy_values: Floats
    heavy_debts: Span
    values: Floats
    debts: Floats
    rate: float
    confidence: float

    @classmethod
    def of(cls, scope: Scope, keys: SetExpression) -> "Overdraft | None":
        view = scope.views[keys] if isinstance(keys, Selector) else None
        if not view or view.edges or view.uncertain or not view.has_deletions or view.sample.table.complete:
            return None
        known, sample = Known(view), view.sample.table
        heavy = known.clearly_heavy
        heavy = heavy[known.bounds(heavy).low[CERTAIN] < 0]
        sample = sample.take((sample.sums[:, CERTAIN] < 0) & (table.locate(heavy, sample.hashes) < 0))
        if len(sample) < _LEAST_SAMPLES:
            return None
        # Texts are kept for the smallest hashes, so the sample ends at the first key without one.
        values, heavy_values = _values_of(view, sample.hashes), _values_of(view, heavy)
        named = int(np.append(np.isnan(values), True).argmax())
        if named < _LEAST_SAMPLES or np.isnan(heavy_values).any():
            return None
        overdraft = cls(
            netted=view.buckets(),
            heavy_values=heavy_values,
            heavy_debts=(0 - Span(*(bound[CERTAIN] for bound in known.bounds(heavy)))).floored(),
            values=values[:named],
            debts=-sample.sums[:named, CERTAIN],
            rate=int(sample.hashes[named]) / HASH_RANGE if named < len(sample) else sample.rate,
            confidence=scope.confidence,
        )
        # Where most of the weight is negative, little is left and its sign is in doubt.
        weight = overdraft._power_sum(0, around=0)
        return overdraft if weight.high - weight.low < weight.value / 2 else None

    def total(self) -> Estimate:
        return self._power_sum(1, around=0)

    def average(self) -> Estimate:
        mean = self.total().value / self._weight
        return self._ratio(mean, lambda values: values - mean)

    def variance(self) -> Estimate:
        mean = self.total().value / self._weight
        variance = self._power_sum(2, around=mean).value / self._weight
        return self._ratio(variance, lambda values: np.square(values - mean) - variance)

    def quantile(self, share: float) -> Estimate:
        least, greatest = buckets.value_range(self.netted)
        values, debts = (
            np.r_[self.heavy_values, self.values],
            np.r_[self.heavy_debts.mid, self.debts / self.rate],
        )
        up_to = np.cumsum(self._net[0] + np.bincount(greatest.searchsorted(values), debts, len(least)))
        bucket = int((up_to >= share * up_to[-1]).argmax())
        shares = self._ratio(share, lambda values: share - (values <= greatest[bucket]))
        first = int((up_to >= min(shares.low, 1) * up_to[-1]).argmax())
        last = int(np.flatnonzero(np.r_[True, up_to[:-1] < shares.high * up_to[-1]])[-1])
        value = np.clip(buckets.centres(self.netted.hashes), least, greatest)[bucket]
        return Estimate(float(least[min(first, bucket)]), float(value), float(greatest[max(last, bucket)]))

    @property
    def _net(self) -> Floats:
        """Each bucket's weight, and its sums of offsets and of their squares."""
        return (self.netted.sums[:, :3] - self.netted.sums[:, 3:]).T

    @property
    def _weight(self) -> float:
        return self._power_sum(0, around=0).value

    def _power_sum(self, power: int, around: float) -> Estimate:
        weight, offsets, squares = self._net
        shift = buckets.centres(self.netted.hashes) - around
        netted = (weight, weight * shift + offsets, (weight * shift + 2 * offsets) * shift + squares)[power]
        return add(
            Estimate.exactly(float(netted.sum())), self._owed(lambda values: (values - around) ** power)
        )

    def _ratio(self, value: float, influence: Callable[[Floats], Floats]) -> Estimate:
        """One more unit of weight at some value moves a ratio by that value's influence over the weight."""
        owed, weight = self._owed(influence), self._weight
        return Estimate(
            value - (owed.value - owed.low) / weight, value, value + (owed.high - owed.value) / weight
        )

    def _owed(self, function: Callable[[Floats], Floats]) -> Estimate:
        """The sum over all negative keys of their debt times a function of their value."""
        sampled = intervals.sampled_total(
            Span.of(self.debts * function(self.values)), self.rate, self.confidence, unit=0, signed=True
        )
        # Values may have a long tail that the sample missed, so allow for one more key at either extreme.
        extremes = function(np.concatenate(buckets.value_range(self.netted))) * self.debts.max() / self.rate
        unseen = Estimate(float(extremes.min(initial=0)), 0.0, float(extremes.max(initial=0)))
        return add(add(sampled, unseen), intervals.total(self.heavy_debts * function(self.heavy_values)))


def _values_of(view: View, hashes: Hashes) -> Floats:
    """NaN where the text was not kept."""
    texts, values = view.texts(hashes), np.full(len(hashes), np.nan)
    values[table.locate(hashes, texts.hashes)] = texts.numbers()
    return values
