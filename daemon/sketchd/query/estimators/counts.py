"""`count`, and its cumulants across possible worlds."""

from functools import reduce

from sketchd.db.reader.view import View
from sketchd.query.execution.filtered import FilteredView
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import Selector, SetChain, SetExpression, selectors_in, walk
from sketchd.query.statistics.estimate import Estimate, add
from sketchd.query.statistics.key_sum import key_sum
from sketchd.query.statistics.overlap import share_tuples
from sketchd.sketches.weights import CERTAIN, K1

_HIGHEST_KEY_CUMULANT = 4


def count(scope: Scope, keys: SetExpression) -> Estimate:
    return count_cumulant(scope, keys, 1)


def count_cumulant(scope: Scope, keys: SetExpression, order: int) -> Estimate:
    """The first is the expected count, the second its variance."""
    views = [scope.views[selector] for selector in selectors_in(keys)]
    # Flooring changes nothing without deletions, so a union is then the sum of its operands' totals.
    adds_up = is_union(keys) and not any(view.has_deletions for view in views)
    if isinstance(keys, Selector) or (adds_up and (order == 1 or not share_tuples(views))):
        total = reduce(add, (total_cumulant(view, order) for view in views))
        for view in views:
            if isinstance(view, FilteredView) and total.is_wide:
                samples = int(view.count.samples[0])
                scope.warn(f"`count` has a wide interval, from {samples:,} samples; {scope.remedy([view])}")
        return total
    if order > _HIGHEST_KEY_CUMULANT:
        raise scope.refusal(
            f"central moments past the {_HIGHEST_KEY_CUMULANT}th need the count of a plain selector"
        )
    estimate = key_sum(
        scope, [keys], lambda frame: frame.cumulants(keys, order)[-1], degree=1, signed=order > 2
    )
    return estimate.within(0, _most_counted(scope, keys)) if order == 1 else estimate


def total_cumulant(view: View, order: int) -> Estimate:
    fields = [CERTAIN, K1] if order == 1 else [K1 + order - 1]
    return Estimate.between(*(float(bound[fields, 0].sum()) for bound in view.totals))


def is_union(keys: SetExpression) -> bool:
    """Whether it is a plain selector, or a union of them."""
    return all(
        isinstance(node, Selector)
        or (isinstance(node, SetChain) and all(step[0] == "|" for step in node.steps))
        for node in walk(keys)
    )


def _most_counted(scope: Scope, keys: SetExpression) -> float:
    if isinstance(keys, Selector):
        view = scope.views[keys]
        is_filtered_total = view.fields and not view.has_deletions
        return total_cumulant(view, 1).high if is_filtered_total else view.most_inserted
    if not isinstance(keys, SetChain):
        return _most_counted(scope, keys.keys)
    most = _most_counted(scope, keys.first)
    for operator, operand in keys.steps:
        if operator in ("|", "&"):
            other = _most_counted(scope, operand)
            most = most + other if operator == "|" else min(most, other)
    return most
