"""`variance` and `central`: how far a figure varies across the possible worlds of uncertain data."""

from collections.abc import Callable
from functools import reduce

from sketchd.query.estimators.counts import count_cumulant
from sketchd.query.estimators.distinct import distinct_cumulant
from sketchd.query.estimators.joins import join_variance, selfjoin_variance
from sketchd.query.estimators.keys import frequency_variance
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import Call
from sketchd.query.statistics.estimate import Estimate, add, multiply

_VARIANCES: dict[str, Callable[..., Estimate]] = {
    "distinct": lambda scope, keys: distinct_cumulant(scope, keys, 2),
    "count": lambda scope, keys: count_cumulant(scope, keys, 2),
    "frequency": frequency_variance,
    "selfjoin": selfjoin_variance,
    "join": join_variance,
}

# Each central moment is a sum of terms: a coefficient, and the orders of the cumulants that it multiplies.
_CENTRAL_MOMENTS: dict[int, list[tuple[int, tuple[int, ...]]]] = {
    1: [],
    2: [(1, (2,))],
    3: [(1, (3,))],
    4: [(1, (4,)), (3, (2, 2))],
    5: [(1, (5,)), (10, (3, 2))],
    6: [(1, (6,)), (15, (4, 2)), (10, (3, 3)), (15, (2, 2, 2))],
}
_CUMULANTS = {"count": (count_cumulant, 6), "distinct": (distinct_cumulant, 3)}


def variance(scope: Scope, of: Call) -> Estimate:
    if of.name not in _VARIANCES:
        raise scope.refusal(
            f"there is no estimator for `variance` of `{of.name}`; it takes {', '.join(_VARIANCES)}"
        )
    if _is_certain(scope):
        return Estimate.exactly(0.0)
    return _floored(scope, _VARIANCES[of.name](scope, *of.arguments))


def central(scope: Scope, order: int, of: Call) -> Estimate:
    cumulant_of, highest = _CUMULANTS.get(of.name, (count_cumulant, 0))
    if order > highest:
        raise scope.refusal(
            f"there is no estimator for `central({order}, {of.name}(...))`; "
            "it takes `count` up to order 6 and `distinct` up to order 3"
        )
    moment = Estimate.exactly(0.0)
    if _is_certain(scope):
        return moment
    terms = _CENTRAL_MOMENTS[order]
    cumulants = {each: cumulant_of(scope, of.arguments[0], each) for _, orders in terms for each in orders}
    for coefficient, orders in terms:
        moment = add(
            moment, reduce(multiply, (cumulants[each] for each in orders), Estimate.exactly(coefficient))
        )
    return moment if order % 2 else _floored(scope, moment)


def _is_certain(scope: Scope) -> bool:
    if any(view.uncertain for view in scope.views.values()):
        return False
    if any(view.series for view in scope.views.values()):
        scope.warn(
            f"`{scope.call.name}` is across possible worlds, and no update here has a `p=`, so it is 0; "
            "`stdvar` gives the variance of numeric values, and `selfjoin` the skew of counts"
        )
    return True


def _floored(scope: Scope, estimate: Estimate) -> Estimate:
    if estimate.value < -1e-9:
        scope.warn("retractions pushed a variance below 0, and it is floored there")
    return Estimate(max(estimate.low, 0.0), max(estimate.value, 0.0), max(estimate.high, 0.0), estimate.exact)
