"""`sum`, `avg`, `min`, `max`, `stdvar` and `quantile` over the keys of a numeric stream.

Where some weight is in doubt, each bound puts that weight where it moves the answer most. Bounds also allow
for what rounding did to the buckets' sums. Each formula takes the bins of any number of rows, so one row
alone and a cohort share it.
"""

from collections.abc import Callable

import numpy as np

from sketchd.model.messages import SketchdError
from sketchd.query.estimators.counts import is_union
from sketchd.query.execution.cohort import Cohort
from sketchd.query.execution.rounding import EXACT_BELOW
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import SetExpression, selectors_in
from sketchd.query.statistics.estimate import Estimate, Estimates
from sketchd.query.statistics.span import Span
from sketchd.query.statistics.values.bins import Bins, bins_of, bins_of_cohort
from sketchd.query.statistics.values.blurred import blurred_rows, sharpened
from sketchd.query.statistics.values.inside_bucket import placed_in_bucket
from sketchd.query.statistics.values.overdraft import Overdraft
from sketchd.sketches.arrays import Floats, Mask

_RANK_TOLERANCE = 1e-12  # 0.07 x 100 is a little over 7 in floating point.
_EXACT_WITHIN = 1e-7  # How much of a figure rounding may have cost it.


def total(scope: Scope, keys: SetExpression) -> Estimate:
    return _narrowed(scope, keys, totals(_bins(scope, keys)), Overdraft.total)


def average(scope: Scope, keys: SetExpression) -> Estimate:
    return _narrowed(scope, keys, averages(_bins(scope, keys)), Overdraft.average)


def variance_of_values(scope: Scope, keys: SetExpression) -> Estimate:
    return _narrowed(scope, keys, variances(_bins(scope, keys, needs_variances=True)), Overdraft.variance)


def minimum(scope: Scope, keys: SetExpression) -> Estimate:
    return _extreme(scope, keys, 0.0)


def maximum(scope: Scope, keys: SetExpression) -> Estimate:
    return _extreme(scope, keys, 1.0)


def quantile(scope: Scope, share: float, keys: SetExpression) -> Estimate:
    if share in (0, 1):
        return quantiles(_bins(scope, keys), share).only()
    bounds = quantiles(_bins(scope, keys, needs_variances=True), share)
    return _narrowed(scope, keys, bounds, lambda sampled: sampled.quantile(share))


def grouped(formula: Callable[..., Estimates], *fixed: float) -> Callable[..., Estimates]:
    """The estimator for a cohort. The formula gets its bins, and then the call's numbers."""

    def estimator(cohort: Cohort, *arguments: object) -> Estimates:
        *numbers, keys = arguments
        assert isinstance(keys, SetExpression)
        parts: list[Bins] = []
        for selector in selectors_in(keys):
            of_keys, of_buckets = bins_of_cohort(cohort, selector)
            parts += of_keys, of_buckets
            if formula is variances or numbers:  # Only `quantile` has a number.
                cohort.left_over |= blurred_rows(of_buckets)
        return formula(Bins.concatenate(parts), *fixed, *numbers)

    return estimator


def totals(bins: Bins) -> Estimates:
    lowest, highest = _mean_bounds(bins)
    low, high = _least_sum(bins, lowest, bins.least), -_least_sum(bins, -highest, -bins.greatest)
    return _bounded(bins, Span(low, bins.rows.sums(bins.weight * bins.mean), high))


def averages(bins: Bins) -> Estimates:
    return _unless_empty(bins, _bounded(bins, _means(bins)))


def variances(bins: Bins) -> Estimates:
    rows, mean = bins.rows, _means(bins)
    # The variance is the mean square distance from any point, less that of the true mean from it.
    centre = mean.mid[rows.owners]
    below, above, distance = bins.least - centre, bins.greatest - centre, bins.mean - centre
    nearest, furthest = np.square(np.clip(0, below, above)), np.square(np.maximum(-below, above))
    squares = bins.variance + np.square(distance)
    rounding = bins.variance_error + bins.mean_error * (2 * np.abs(distance) + bins.mean_error)
    error = np.where(bins.settled, rounding, np.inf)
    low = _least_mean(bins, np.clip(squares - error, nearest, furthest), nearest)
    high = -_least_mean(bins, -np.clip(squares + error, nearest, furthest), -furthest)
    low -= np.maximum(mean.high - mean.mid, mean.mid - mean.low) ** 2
    value = _weighted_mean(bins, squares) - _weighted_mean(bins, distance) ** 2
    # Values vary most when all are at the two ends of their range, and their mean is in the middle.
    least, greatest = rows.least(below), -rows.least(-above)
    ulp = np.spacing(np.abs(mean.mid))
    middle = np.clip((least + greatest) / 2, mean.low - mean.mid - 2 * ulp, mean.high - mean.mid + 2 * ulp)
    most = (greatest - middle) * (middle - least)
    return _unless_empty(bins, _bounded(bins, Span(low, value, high).map(lambda one: np.clip(one, 0, most))))


def quantiles(bins: Bins, share: float) -> Estimates:
    """By nearest rank: the least value that has at least this share of the weight at or below it."""
    rows = bins.rows
    earliest = np.where(bins.attained, bins.greatest, bins.least) if share == 1 else bins.least
    latest = np.where(bins.attained, bins.least, bins.greatest) if share == 0 else bins.greatest
    ends = bins.greatest if share == 1 else bins.least

    def at_rank(values: Floats, up_to: Floats, after: Floats) -> Floats:
        """The first that can be the quantile. With no sure weight at all, the last that has any."""
        reached = up_to * (1 - share) >= after * share * (1 - _RANK_TOLERANCE)
        found = rows.first(reached & (up_to > 0), values)
        return np.where(np.isnan(found), rows.first(after == 0, values), found)

    order = rows.order(ends)
    value = at_rank(ends[order], rows.running(bins.weight[order]), rows.after(bins.weight[order]))
    if _is_settled(bins).all() and np.array_equal(earliest, latest):
        return _unless_empty(bins, Estimates.between(Span.of(value)))
    order = rows.order(earliest)
    sure = bins.sure[order]
    low = at_rank(earliest[order], rows.running(sure) + bins.optional(order, rows.running), rows.after(sure))
    order = rows.order(latest)
    sure = bins.sure[order]
    high = at_rank(latest[order], rows.running(sure), rows.after(sure) + bins.optional(order, rows.after))
    if 0 < share < 1:
        placed, sure_rows = placed_in_bucket(bins, share, value), _has_sure_moments(bins)
        low, high = np.where(sure_rows, [np.fmax(low, placed.low), np.fmin(high, placed.high)], [low, high])
        value = placed.mid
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


def _bins(scope: Scope, keys: SetExpression, needs_variances: bool = False) -> Bins:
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
    parts = [(selector, bins_of(scope, selector)) for selector in selectors]
    return Bins.concatenate([sharpened(scope, one, bins) if needs_variances else bins for one, bins in parts])


def _is_settled(bins: Bins) -> Mask:
    return ~bins.rows.any((bins.straddling != 0) | ((bins.concealed != 0) & bool(bins.most_concealed)))


def _has_sure_moments(bins: Bins) -> Mask:
    return _is_settled(bins) & ~bins.rows.any(~bins.settled)


def _unless_empty(bins: Bins, found: Estimates) -> Estimates:
    has_weight = bins.rows.any(bins.weight != 0)
    low, value, high = np.where(has_weight, found[:3], np.nan)
    return Estimates(low, value, high, np.where(has_weight, found.exact, _is_settled(bins)))


def _bounded(bins: Bins, found: Span) -> Estimates:
    finite, size = np.isfinite(found.mid), np.abs(found.mid)
    # A huge figure is never exact, so it must keep its bounds however close they are.
    keeps_bounds = (found.high - found.low > 2 * _EXACT_WITHIN * size) | (size >= EXACT_BELOW)
    exact = finite & _has_sure_moments(bins) & ~(keeps_bounds & bins.rows.any(bins.mean_error > 0))
    return Estimates.around(found.low, np.where(finite, found.mid, np.nan), found.high, exact)


def _weighted_mean(bins: Bins, values: Floats) -> Floats:
    return bins.rows.sums(bins.weight * values) / bins.rows.sums(bins.weight)


def _means(bins: Bins) -> Span:
    lowest, highest = _mean_bounds(bins)
    low, high = _least_mean(bins, lowest, bins.least), -_least_mean(bins, -highest, -bins.greatest)
    return Span(low, _weighted_mean(bins, bins.mean), high)


def _mean_bounds(bins: Bins) -> tuple[Floats, Floats]:
    """Of each bin's sure weight."""
    return (
        np.where(bins.settled, bins.mean - bins.mean_error, bins.least),
        np.where(bins.settled, bins.mean + bins.mean_error, bins.greatest),
    )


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
