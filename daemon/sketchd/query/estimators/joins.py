"""`selfjoin`, `join` and `moment`: sums of products of counts."""

import math

import numpy as np

from sketchd.db.reader.merging import union_of
from sketchd.db.reader.view import View
from sketchd.query.estimators.counts import count, total_cumulant
from sketchd.query.estimators.distinct import distinct, nonzero_keys
from sketchd.query.execution.scope import Scope, prorated
from sketchd.query.language.syntax import Selector, SetExpression
from sketchd.query.statistics.estimate import Estimate, add, subtract
from sketchd.query.statistics.frame import Frame
from sketchd.query.statistics.intervals import normal_quantile, with_margin
from sketchd.query.statistics.key_sum import key_sum
from sketchd.query.statistics.known import Known
from sketchd.query.statistics.overlap import regions_of, share_tuples
from sketchd.query.statistics.span import Span
from sketchd.sketches import ams
from sketchd.sketches.arrays import Floats

_LOPSIDED = 1.5  # Where the cut panes add more than this, the join is far from linear in their share.


def selfjoin(scope: Scope, keys: SetExpression) -> Estimate:
    return moment(scope, 2, keys)


def moment(scope: Scope, power: int, keys: SetExpression) -> Estimate:
    if power == 0:
        if isinstance(keys, Selector) and scope.views[keys].has_deletions:
            return nonzero_keys(scope, keys)
        return distinct(scope, keys)
    if power == 1:
        return count(scope, keys)
    estimate = _sketched_join(scope, keys, keys) if power == 2 else None
    signed = power % 2 == 1 and _may_be_negative(scope, keys)
    estimate = estimate or key_sum(
        scope, [keys], lambda frame: _raw_moment(frame, keys, power), degree=power, signed=signed
    )
    if isinstance(keys, Selector) and not scope.views[keys].has_deletions:
        # No power of a whole number is less than it.
        return estimate.within(total_cumulant(scope.views[keys], 1).low)
    return estimate if signed else estimate.within(0)


def join(scope: Scope, left: SetExpression, right: SetExpression) -> Estimate:
    if is_same_view(scope, left, right):
        return selfjoin(scope, left)
    signed = _may_be_negative(scope, left) or _may_be_negative(scope, right)
    estimate = _sketched_join(scope, left, right)
    if not estimate:
        estimate = add(_joined_by_key(scope, left, right, signed), _covariance(scope, left, right))
    return estimate if signed else estimate.within(0)


def selfjoin_variance(scope: Scope, keys: SetExpression) -> Estimate:
    def term(frame: Frame) -> Span:
        k1, k2, k3, k4 = frame.signed_cumulants(keys, 4)
        return k4 + 4 * k3 * k1 + 2 * k2**2 + 4 * k2 * k1**2

    return key_sum(scope, [keys], term, degree=3, scale=4).within(0)


def join_variance(scope: Scope, left: SetExpression, right: SetExpression) -> Estimate:
    if is_same_view(scope, left, right):
        return selfjoin_variance(scope, left)
    if _sides_share_tuples(scope, left, right):
        raise scope.refusal(
            "`variance(join(...))` needs sides that are the same, or that share no uncertain tuples"
        )

    def term(frame: Frame) -> Span:
        (left_mean, left_variance), (right_mean, right_variance) = (
            frame.signed_cumulants(side, 2) for side in (left, right)
        )
        return left_variance * right_variance + left_variance * right_mean**2 + right_variance * left_mean**2

    return key_sum(scope, [left, right], term, degree=3).within(0)


def _joined_by_key(scope: Scope, left: SetExpression, right: SetExpression, signed: bool) -> Estimate:
    def term(frame: Frame) -> Span:
        return frame.signed_cumulants(left, 1)[0] * frame.signed_cumulants(right, 1)[0]

    return key_sum(scope, [left, right], term, degree=2, signed=signed)


def _raw_moment(frame: Frame, keys: SetExpression, power: int) -> Span:
    """Each key's expected count^power, from its cumulants."""
    if not frame.scope.is_uncertain(keys):
        return frame.signed_cumulants(keys, 1)[0] ** power
    k1, k2, *higher = frame.signed_cumulants(keys, power)
    if power == 2:
        return k2 + k1**2
    if power == 3:
        return higher[0] + 3 * k2 * k1 + k1**3
    return higher[1] + 4 * higher[0] * k1 + 3 * k2**2 + 6 * k2 * k1**2 + k1**4


def _may_be_negative(scope: Scope, keys: SetExpression) -> bool:
    return isinstance(keys, Selector) and scope.views[keys].has_deletions


def is_same_view(scope: Scope, left: SetExpression, right: SetExpression) -> bool:
    return (
        isinstance(left, Selector) and isinstance(right, Selector) and scope.views[left] is scope.views[right]
    )


def _sides_share_tuples(scope: Scope, left: SetExpression, right: SetExpression) -> bool:
    return any(share_tuples([one, other]) for one in scope.views_in(left) for other in scope.views_in(right))


def _covariance(scope: Scope, left: SetExpression, right: SetExpression) -> Estimate:
    """A tuple on both sides joins itself whenever it is real, which adds its variance to the expectation."""
    covariance = Estimate.exactly(0.0)
    if not _sides_share_tuples(scope, left, right):
        return covariance
    if not isinstance(left, Selector) or not isinstance(right, Selector):
        raise scope.refusal("a `join` of set expressions needs sides that share no uncertain tuples")
    views = scope.views_in(left, right)
    for region in regions_of(scope, views):
        if len(region.holders) == len(views):
            for view in region.added:
                covariance = add(covariance, total_cumulant(view, 2))
            for view in region.removed:
                covariance = subtract(covariance, total_cumulant(view, 2))
    return covariance


def _sketched_join(scope: Scope, left: SetExpression, right: SetExpression) -> Estimate | None:
    """From the AMS sketches. None where they do not apply, or where the samples are complete."""
    if not isinstance(left, Selector) or not isinstance(right, Selector):
        return None
    scope.refuse_lean()
    views = [scope.views[left], scope.views[right]]
    ragged = [view for view in views if view.edges]
    if all(view.sample.table.complete for view in views) or (
        ragged and any(view.has_deletions for view in views)
    ):
        return None
    estimate = _inner_product(views[0].without_edges, views[1].without_edges, scope.confidence)
    if ragged:
        # Without deletions a join only grows with its sides, so it lies between these two.
        outer = _inner_product(views[0].with_whole_edges, views[1].with_whole_edges, scope.confidence)
        value = prorated(views, estimate.value, outer.value)
        if outer.value > _LOPSIDED * estimate.value:
            by_key = _joined_by_key(scope.quiet(), left, right, signed=False).value
            value = min(max(by_key, estimate.value), outer.value)
        estimate = Estimate(min(estimate.low, value), value, max(outer.high, value))
    return add(estimate, _covariance(scope, left, right))


def _inner_product(left: View, right: View, confidence: float) -> Estimate:
    """Known keys multiply exactly. The sketches cover only what is left, so skew costs no accuracy."""
    sides = Known(left), Known(right)
    width = min(side.ams_width for side in sides)
    if sides[0].is_diffuse(width) and sides[1].is_diffuse(width):
        known, lefts, rights = 0.0, left.ams(width)[None], right.ams(width)[None]
    else:
        hashes = union_of([side.hashes for side in sides])
        counts = [side.expected(hashes) for side in sides]
        known = float((counts[0] * counts[1]).sum())
        if left.sample.table.complete and right.sample.table.complete:
            return Estimate.exactly(known)
        residuals = [side.residual(width) for side in sides]
        # A known count meets the other side's residual only where that side may have missed something.
        exposed = [
            ams.sketch_of(hashes, own * (other.missed(hashes) > 0), width)
            for own, other in zip(counts, reversed(sides), strict=True)
        ]
        lefts = np.array([exposed[0], residuals[0], residuals[0]])
        rights = np.array([residuals[1], exposed[1], residuals[1]])
    unknown, variance = _sum_of_products(lefts, rights)
    value, error = known + unknown, normal_quantile(with_margin(confidence)) * math.sqrt(variance)
    estimate = Estimate(value - error, value, value + error)
    return estimate if left.has_deletions or right.has_deletions else estimate.within(known)


def _sum_of_products(lefts: Floats, rights: Floats) -> tuple[float, float]:
    """The inner products of these AMS sketches, pair by pair, added up; and the variance of that sum."""

    def products(ones: Floats, others: Floats) -> Floats:
        return np.asarray(np.einsum("irc,jrc->ij", ones, others) / ams.ROWS)

    across = products(lefts, rights)
    variance = (products(lefts, lefts) * products(rights, rights) + across * across.T).sum() / lefts[0].size
    return float(across.trace()), max(float(variance), 0.0)
