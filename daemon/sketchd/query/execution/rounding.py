"""Sums are float64, which holds whole numbers exactly only up to 2^53."""

from sketchd.query.execution.scope import Scope
from sketchd.query.statistics.estimate import Estimate

EXACT_BELOW = 2.0**53
_ROUNDING = 2.0**-40  # What thousands of additions can lose, each half a unit in the last place.
_SUMS_OF_COUNTS = ("count", "frequency")
_WARNING = "a sum has passed 2^53, where floating point rounds, so the figure is not exact"


def allowing_for_rounding(estimate: Estimate, scope: Scope) -> Estimate:
    """Deletions can bring a sum back under 2^53, but not the digits that it lost up there."""
    if not estimate.exact or not estimate.exists:
        return estimate
    size = abs(estimate.value)
    inserted = max((view.most_inserted for view in scope.views.values() if view.has_deletions), default=0)
    if max(size, inserted) < EXACT_BELOW:
        return estimate
    scope.warn(_WARNING)
    slack = _ROUNDING * (max(size, inserted) if scope.call.name in _SUMS_OF_COUNTS else size)
    return Estimate(estimate.low - slack, estimate.value, estimate.high + slack)
