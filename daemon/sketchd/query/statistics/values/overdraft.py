"""Numeric functions of a window in which many keys have a negative count.

Buckets net all their keys, while each key's count should be floored alone. `bins` bounds the difference
by putting it wherever it does most harm. Where enough negative keys are sampled, their values show where
it really is, and the interval is far narrower.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import Selector, SetExpression
from sketchd.query.statistics.estimate import Estimate, add
from sketchd.query.statistics.values.bins import bins_of_buckets
from sketchd.query.statistics.values.blurred import BLURRED_SHARE, sharpened
from sketchd.query.statistics.values.max_entropy import fitted_quantiles
from sketchd.query.statistics.values.sample import ValueSample
from sketchd.sketches import buckets
from sketchd.sketches.arrays import Floats
from sketchd.sketches.table import KeyTable
from sketchd.sketches.weights import CERTAIN

_LEAST_SAMPLES = 50


@dataclass(frozen=True)
class Overdraft:
    scope: Scope
    selector: Selector
    netted: KeyTable
    debts: ValueSample
    """How far below 0 the heavy and the sampled keys are."""

    @classmethod
    def of(cls, scope: Scope, keys: SetExpression) -> "Overdraft | None":
        if not isinstance(keys, Selector):
            return None
        view = scope.views[keys]
        if view.edges or view.uncertain or not view.has_deletions or view.sample.table.complete:
            return None
        debts = ValueSample.of(
            scope, view, lambda frame: (0 - frame.field(view, CERTAIN)).floored(), _LEAST_SAMPLES
        )
        if not debts:
            return None
        overdraft = cls(scope, keys, view.buckets(), debts)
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
        rounding = float(buckets.rounding(self.netted)[1].sum()) / self._weight
        if rounding > BLURRED_SHARE * variance:
            return Estimate.missing(exact=False)
        sampled = self._ratio(variance, lambda values: np.square(values - mean) - variance)
        return add(sampled, Estimate(-rounding, 0.0, rounding))

    def quantile(self, share: float) -> Estimate:
        repaid = self._repaid()
        bins = sharpened(self.scope, self.selector, bins_of_buckets(repaid))
        least, greatest, weights = bins.least, bins.greatest, repaid.sums[:, 0] - repaid.sums[:, 3]
        up_to = np.cumsum(weights)
        bucket = int((up_to >= share * up_to[-1]).argmax())
        shares = self._ratio(share, lambda values: share - (values <= greatest[bucket]))
        first = int((up_to >= min(shares.low, 1) * up_to[-1]).argmax())
        last = int(np.flatnonzero(np.r_[True, up_to[:-1] < shares.high * up_to[-1]])[-1])
        part = 1 - (up_to - share * up_to[-1]) / weights
        columns = least, greatest, bins.mean, bins.variance, part
        value = least[bucket]
        if value < greatest[bucket]:
            (value,) = fitted_quantiles(*(column[[bucket]] for column in columns))
        return Estimate(float(least[min(first, bucket)]), float(value), float(greatest[max(last, bucket)]))

    def _repaid(self) -> KeyTable:
        """The buckets without the deletions that took keys below 0."""
        (values, debts), sums = self.debts.scaled_up(), self.netted.sums.copy()
        places = buckets.value_range(self.netted)[1].searchsorted(values)
        offsets = values - buckets.centres(self.netted.hashes)[places]
        for power in range(3):
            sums[:, power] += np.bincount(places, debts * offsets**power, len(sums))
        return KeyTable(self.netted.hashes, sums, self.netted.maxima)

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
        return self.debts.total(function, np.concatenate(buckets.value_range(self.netted)))
