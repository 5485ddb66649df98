"""`sum`, `avg`, `min`, `max`, `stdvar` and `quantile` over the keys of a numeric stream.

Where some weight is in doubt, each bound puts that weight where it moves the answer most.
"""

import math
from collections.abc import Callable

import numpy as np

from sketchd.model.messages import SketchdError
from sketchd.query.estimators.counts import is_union
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import SetExpression, selectors_in
from sketchd.query.statistics.bins import Bins, bins_of
from sketchd.query.statistics.estimate import Estimate
from sketchd.query.statistics.overdraft import Overdraft
from sketchd.sketches.arrays import Floats

_RANK_TOLERANCE = 1e-12  # 0.07 x 100 is a little over 7 in floating point.


def total(scope: Scope, keys: SetExpression) -> Estimate:
    bins = _bins(scope, keys)
    low = _least_sum(bins, _means(bins, bins.least), bins.least)
    high = -_least_sum(bins, -_means(bins, bins.greatest), -bins.greatest)
    return _narrowed(scope, keys, _bounded(bins, low, _sum(bins.weight * bins.mean), high), Overdraft.total)


def average(scope: Scope, keys: SetExpression) -> Estimate:
    return _narrowed(scope, keys, _average(_bins(scope, keys)), Overdraft.average)


def variance_of_values(scope: Scope, keys: SetExpression) -> Estimate:
    bins = _bins(scope, keys)
    mean = _average(bins)
    if not mean.exists:
        return mean
    # The variance is the mean square distance from any point, less that of the true mean from it.
    below, above = bins.least - mean.value, bins.greatest - mean.value
    nearest, furthest = np.square(np.clip(0, below, above)), np.square(np.maximum(-below, above))
    squares = bins.variance + np.square(bins.mean - mean.value)
    value = max(_sum(bins.weight * squares) / _sum(bins.weight), 0.0)
    low = _least_mean(bins, np.where(bins.settled, squares, nearest), nearest)
    high = -_least_mean(bins, -np.where(bins.settled, squares, furthest), -furthest)
    low -= max(mean.high - mean.value, mean.value - mean.low) ** 2
    return _narrowed(scope, keys, _bounded(bins, max(low, 0.0), value, high), Overdraft.variance)


def minimum(scope: Scope, keys: SetExpression) -> Estimate:
    return _extreme(scope, keys, 0.0)


def maximum(scope: Scope, keys: SetExpression) -> Estimate:
    return _extreme(scope, keys, 1.0)


def quantile(scope: Scope, share: float, keys: SetExpression) -> Estimate:
    """By nearest rank: the least value that has at least this share of the weight at or below it."""
    bins = _bins(scope, keys)
    if not bins.weight.any():
        return Estimate.missing(_is_settled(bins))
    earliest = np.where(bins.attained, bins.greatest, bins.least) if share == 1 else bins.least
    latest = np.where(bins.attained, bins.least, bins.greatest) if share == 0 else bins.greatest
    typical = {0.0: bins.least, 1.0: bins.greatest}.get(share, bins.typical)

    order = typical.argsort()
    value = typical[order][_rank(np.cumsum(bins.weight[order]), _after(bins.weight[order]), share)]
    order = earliest.argsort()
    low = earliest[order][
        _rank(np.cumsum(bins.sure[order]) + bins.optional(order), _after(bins.sure[order]), share)
    ]
    order = latest.argsort()
    optional_after = np.r_[bins.optional(order[::-1])[::-1][1:], 0]
    high = latest[order][_rank(np.cumsum(bins.sure[order]), _after(bins.sure[order]) + optional_after, share)]
    bounds = Estimate.between(low, value, high)
    return (
        _narrowed(scope, keys, bounds, lambda sampled: sampled.quantile(share)) if 0 < share < 1 else bounds
    )


def _narrowed(
    scope: Scope, keys: SetExpression, bounds: Estimate, estimator: Callable[[Overdraft], Estimate]
) -> Estimate:
    overdraft = None if bounds.exact or not bounds.exists else Overdraft.of(scope, keys)
    estimate = estimator(overdraft) if overdraft else bounds
    return estimate.within(bounds.low, bounds.high) if estimate.exists else bounds


def _extreme(scope: Scope, keys: SetExpression, share: float) -> Estimate:
    estimate = quantile(scope, share, keys)
    if scope.is_uncertain(keys):
        raise scope.refusal(
            f"`{scope.call.name}` over uncertain data needs each key's whole distribution, which is not kept"
        )
    return estimate


def _bins(scope: Scope, keys: SetExpression) -> Bins:
    name, selectors = scope.call.name, selectors_in(keys)
    for selector in selectors:
        stream = scope.streams[selector]
        # A stream that has no updates yet may still turn out to be a StatsD gauge or timer.
        if not stream.settings.numeric and stream.series:
            message = (
                f"`{name}` needs numbers, but `{stream.name}` is not numeric; set `numeric = true` for it"
            )
            raise SketchdError("not_numeric", message, selector.position)
    if not is_union(keys):
        raise scope.refusal(
            f"`{name}` takes a selector or a union of them, because values are kept in buckets and not by key"
        )
    return Bins.concatenate([bins_of(scope, selector) for selector in selectors])


def _average(bins: Bins) -> Estimate:
    if not bins.weight.any():
        return Estimate.missing(_is_settled(bins))
    low = _least_mean(bins, _means(bins, bins.least), bins.least)
    high = -_least_mean(bins, -_means(bins, bins.greatest), -bins.greatest)
    return _bounded(bins, low, _sum(bins.weight * bins.mean) / _sum(bins.weight), high)


def _is_settled(bins: Bins) -> bool:
    return not bins.straddling.any() and not (bins.most_concealed and bins.concealed.any())


def _bounded(bins: Bins, low: float, value: float, high: float) -> Estimate:
    if not math.isfinite(value):
        return Estimate.missing(exact=False)
    if _is_settled(bins) and bins.settled.all():
        return Estimate.exactly(value)
    return Estimate(min(low, value), value, max(high, value))


def _sum(terms: Floats) -> float:
    try:
        return math.fsum(terms.tolist())
    except (OverflowError, ValueError):
        return math.nan


def _means(bins: Bins, worst_case: Floats) -> Floats:
    return np.where(bins.settled, bins.mean, worst_case)


def _optional_from_least(bins: Bins, values: Floats) -> tuple[Floats, Floats]:
    """Running sums of the optional weight, and of its values, starting at the least value."""
    order = values.argsort()
    weights = np.r_[0, bins.optional(order)]
    return weights, np.r_[0, np.cumsum(np.diff(weights) * values[order])]


def _least_sum(bins: Bins, sure_values: Floats, optional_values: Floats) -> float:
    return _sum(bins.sure * sure_values) + float(_optional_from_least(bins, optional_values)[1].min())


def _least_mean(bins: Bins, sure_values: Floats, optional_values: Floats) -> float:
    weights, sums = _optional_from_least(bins, optional_values)
    weights += bins.sure.sum()
    return float(
        ((sums + _sum(bins.sure * sure_values))[weights > 0] / weights[weights > 0]).min(initial=math.inf)
    )


def _after(weights: Floats) -> Floats:
    """The weight of the later bins. Summed from the end, so that it is exactly 0 past the last."""
    return np.append(np.cumsum(weights[::-1])[::-1][1:], 0)


def _rank(up_to: Floats, after: Floats, share: float) -> int:
    """The first bin that can hold the quantile. With no sure weight at all, the last that has any."""
    reached = up_to * (1 - share) >= after * share * (1 - _RANK_TOLERANCE)
    found = np.flatnonzero(reached & (up_to > 0))
    return int(found[0] if len(found) else np.flatnonzero(after == 0)[0])
