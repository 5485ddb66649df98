"""`sum`, `avg`, `min`, `max`, `stdvar` and `quantile` over the keys of a numeric stream.

Where some weight is in doubt, each bound puts that weight where it moves the answer most. Each formula
takes the bins of any number of rows, so one row alone and a cohort share it.
"""

from collections.abc import Callable

import numpy as np

from sketchd.model.messages import SketchdError
from sketchd.query.estimators.counts import is_union
from sketchd.query.execution.cohort import Cohort
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import SetExpression, selectors_in
from sketchd.query.statistics.bins import Bins, bins_of, bins_of_cohort
from sketchd.query.statistics.estimate import Estimate, Estimates
from sketchd.query.statistics.overdraft import Overdraft
from sketchd.query.statistics.span import Span
from sketchd.sketches.arrays import Floats, Mask

_RANK_TOLERANCE = 1e-12  # 0.07 x 100 is a little over 7 in floating point.


def total(scope: Scope, keys: SetExpression) -> Estimate:
    return _narrowed(scope, keys, totals(_bins(scope, keys)), Overdraft.total)


def average(scope: Scope, keys: SetExpression) -> Estimate:
    return _narrowed(scope, keys, averages(_bins(scope, keys)), Overdraft.average)


def variance_of_values(scope: Scope, keys: SetExpression) -> Estimate:
    return _narrowed(scope, keys, variances(_bins(scope, keys)), Overdraft.variance)


def minimum(scope: Scope, keys: SetExpression) -> Estimate:
    return _extreme(scope, keys, 0.0)


def maximum(scope: Scope, keys: SetExpression) -> Estimate:
    return _extreme(scope, keys, 1.0)


def quantile(scope: Scope, share: float, keys: SetExpression) -> Estimate:
    bounds = quantiles(_bins(scope, keys), share)
    return (
        _narrowed(scope, keys, bounds, lambda sampled: sampled.quantile(share))
        if 0 < share < 1
        else bounds.only()
    )


def grouped(formula: Callable[..., Estimates], *fixed: float) -> Callable[..., Estimates]:
    """The estimator for a cohort. The formula gets its bins, and then the call's numbers."""

    def estimator(cohort: Cohort, *arguments: object) -> Estimates:
        *numbers, keys = arguments
        assert isinstance(keys, SetExpression)
        parts = [part for selector in selectors_in(keys) for part in bins_of_cohort(cohort, selector)]
        return formula(Bins.concatenate(parts), *fixed, *numbers)

    return estimator


def totals(bins: Bins) -> Estimates:
    low = _least_sum(bins, _means(bins, bins.least), bins.least)
    high = -_least_sum(bins, -_means(bins, bins.greatest), -bins.greatest)
    return _bounded(bins, low, bins.rows.sums(bins.weight * bins.mean), high)


def averages(bins: Bins) -> Estimates:
    low = _least_mean(bins, _means(bins, bins.least), bins.least)
    high = -_least_mean(bins, -_means(bins, bins.greatest), -bins.greatest)
    return _unless_empty(bins, _bounded(bins, low, _weighted_mean(bins, bins.mean), high))


def variances(bins: Bins) -> Estimates:
    mean = averages(bins)
    # The variance is the mean square distance from any point, less that of the true mean from it.
    centre = mean.value[bins.rows.owners]
    below, above = bins.least - centre, bins.greatest - centre
    nearest, furthest = np.square(np.clip(0, below, above)), np.square(np.maximum(-below, above))
    squares = bins.variance + np.square(bins.mean - centre)
    low = _least_mean(bins, np.where(bins.settled, squares, nearest), nearest)
    high = -_least_mean(bins, -np.where(bins.settled, squares, furthest), -furthest)
    low -= np.maximum(mean.high - mean.value, mean.value - mean.low) ** 2
    value = np.maximum(_weighted_mean(bins, squares), 0)
    return _unless_empty(bins, _bounded(bins, np.maximum(low, 0), value, high))


def quantiles(bins: Bins, share: float) -> Estimates:
    """By nearest rank: the least value that has at least this share of the weight at or below it."""
    rows = bins.rows
    earliest = np.where(bins.attained, bins.greatest, bins.least) if share == 1 else bins.least
    latest = np.where(bins.attained, bins.least, bins.greatest) if share == 0 else bins.greatest
    typical = {0.0: bins.least, 1.0: bins.greatest}.get(share, bins.typical)

    def at_rank(values: Floats, up_to: Floats, after: Floats) -> Floats:
        """The first that can be the quantile. With no sure weight at all, the last that has any."""
        reached = up_to * (1 - share) >= after * share * (1 - _RANK_TOLERANCE)
        found = rows.first(reached & (up_to > 0), values)
        return np.where(np.isnan(found), rows.first(after == 0, values), found)

    order = rows.order(typical)
    value = at_rank(typical[order], rows.running(bins.weight[order]), rows.after(bins.weight[order]))
    if _is_settled(bins).all() and np.array_equal(earliest, latest):
        return _unless_empty(bins, Estimates.between(Span.of(value)))
    order = rows.order(earliest)
    sure = bins.sure[order]
    low = at_rank(earliest[order], rows.running(sure) + bins.optional(order, rows.running), rows.after(sure))
    order = rows.order(latest)
    sure = bins.sure[order]
    high = at_rank(latest[order], rows.running(sure), rows.after(sure) + bins.optional(order, rows.after))
    return _unless_empty(bins, Estimates.between(Span(low, value, high)))


def _narrowed(
    scope: Scope, keys: SetExpression, found: Estimates, estimator: Callable[[Overdraft], Estimate]
) -> Estimate:
    bounds = found.only()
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


def _is_settled(bins: Bins) -> Mask:
    return ~bins.rows.any((bins.straddling != 0) | ((bins.concealed != 0) & bool(bins.most_concealed)))


def _unless_empty(bins: Bins, found: Estimates) -> Estimates:
    has_weight = bins.rows.any(bins.weight != 0)
    low, value, high = np.where(has_weight, found[:3], np.nan)
    return Estimates(low, value, high, np.where(has_weight, found.exact, _is_settled(bins)))


def _bounded(bins: Bins, low: Floats, value: Floats, high: Floats) -> Estimates:
    finite = np.isfinite(value)
    exact = finite & _is_settled(bins) & ~bins.rows.any(~bins.settled)
    return Estimates.around(low, np.where(finite, value, np.nan), high, exact)


def _weighted_mean(bins: Bins, values: Floats) -> Floats:
    return bins.rows.sums(bins.weight * values) / bins.rows.sums(bins.weight)


def _means(bins: Bins, worst_case: Floats) -> Floats:
    return np.where(bins.settled, bins.mean, worst_case)


def _optional_from_least(bins: Bins, values: Floats) -> tuple[Floats, Floats]:
    """Running sums of the optional weight, and of its values, starting at the least value."""
    if _is_settled(bins).all():
        return np.zeros(len(values)), np.zeros(len(values))
    rows = bins.rows
    order = rows.order(values)
    weights = bins.optional(order, rows.running)
    return weights, rows.running(rows.steps(weights) * values[order])


def _least_sum(bins: Bins, sure_values: Floats, optional_values: Floats) -> Floats:
    optional = bins.rows.least(_optional_from_least(bins, optional_values)[1], 0)
    return bins.rows.sums(bins.sure * sure_values) + optional


def _least_mean(bins: Bins, sure_values: Floats, optional_values: Floats) -> Floats:
    rows, (weights, sums) = bins.rows, _optional_from_least(bins, optional_values)
    sure_weight, sure_sum = rows.sums(bins.sure), rows.sums(bins.sure * sure_values)
    weights, sums = weights + sure_weight[rows.owners], sums + sure_sum[rows.owners]
    return rows.least(
        np.where(weights > 0, sums / weights, np.inf),
        np.where(sure_weight > 0, sure_sum / sure_weight, np.inf),
    )
