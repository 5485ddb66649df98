"""`distinct` and `jaccard`: sums of each key's chance of being present."""

import math
from typing import NamedTuple

import numpy as np

from sketchd.query.execution.scope import Scope, prorated
from sketchd.query.language.syntax import Having, Selector, SetChain, SetExpression
from sketchd.query.statistics import intervals
from sketchd.query.statistics.estimate import Estimate, add
from sketchd.query.statistics.frame import Frame, views_needed
from sketchd.query.statistics.span import Span
from sketchd.sketches import table, weights

_LEAST_GAIN = 4


class _Counted(NamedTuple):
    estimate: Estimate
    samples: int | None
    """How many keys it rests on, if it is sampled."""


def distinct(scope: Scope, keys: SetExpression) -> Estimate:
    estimate, samples = _distinct(scope, keys)
    if estimate.low < estimate.high and samples is not None:
        scope.warn_if_few(samples, scope.views_in(keys))
    return _without_rounding_noise(scope, estimate)


def distinct_cumulant(scope: Scope, keys: SetExpression, order: int) -> Estimate:
    """The second or third cumulant across possible worlds. Keys are independent, so theirs add up."""
    frame = presence_frame(scope, keys)
    chance = frame.presence(keys)
    terms = chance * (1 - chance) if order == 2 else chance * (1 - chance) * (1 - 2 * chance)
    if frame.rate < 1:
        scope.warn_if_few(int(np.count_nonzero(terms.mid)), scope.views_in(keys))
    return _without_rounding_noise(
        scope, intervals.sampled_total(terms, frame.rate, scope.confidence, unit=0.25, signed=order == 3)
    )


def nonzero_keys(scope: Scope, keys: Selector) -> Estimate:
    """Counts the keys with a negative count too."""
    frame, view = presence_frame(scope, keys), scope.views[keys]
    negative = (0 - frame.field(view, weights.CERTAIN)).positive()
    # Uncertain tuples, if any is real, may bring such a count to 0.
    stays_negative = negative * (0 - frame.field(view, weights.LOG_ABSENCE).floored()).map(np.exp)
    chance = frame.presence(keys).map(np.maximum, Span(stays_negative.low, stays_negative.mid, negative.high))
    if frame.rate < 1:
        scope.warn_if_few(int(np.count_nonzero(chance.mid)), [view])
    return _without_rounding_noise(
        scope, intervals.sampled_total(chance.settled(), frame.rate, scope.confidence)
    )


def jaccard(scope: Scope, left: SetExpression, right: SetExpression) -> Estimate:
    both, either = SetChain(left, (("&", right),)), SetChain(left, (("|", right),))
    frame = presence_frame(scope, both)
    overlap = frame.presence(both)
    if frame.rate < 1:
        scope.warn_if_few(int(np.count_nonzero(overlap.mid)), scope.views_in(both))
    return _without_rounding_noise(
        scope, intervals.sampled_share(overlap, frame.presence(either), frame.rate, scope.confidence)
    )


def presence_frame(scope: Scope, keys: SetExpression) -> Frame:
    return Frame.of_samples(scope, {view: view.presence_sample for view in views_needed(scope, keys)})


def _distinct(scope: Scope, keys: SetExpression) -> _Counted:
    memo = scope.views[keys].memo if isinstance(keys, Selector) and not scope.is_uncertain(keys) else {}
    if ("distinct", scope.confidence) not in memo:
        frame = presence_frame(scope, keys)
        counted = _with_levels_at_edges(scope, keys, frame) or _present_in(frame, keys)
        if not counted.estimate.exact:
            counted = counted._replace(estimate=counted.estimate.within(*_limits(scope, keys)))
        memo["distinct", scope.confidence] = counted
    result: _Counted = memo["distinct", scope.confidence]
    return result


def _present_in(frame: Frame, keys: SetExpression) -> _Counted:
    chance = frame.presence(keys)
    estimate = intervals.sampled_total(chance, frame.rate, frame.scope.confidence)
    return _Counted(estimate, int(np.count_nonzero(chance.mid)) if frame.rate < 1 else None)


def _with_levels_at_edges(scope: Scope, keys: SetExpression, frame: Frame) -> _Counted | None:
    """For ragged windows in which many keys cancel, and so crowd the others out of `frame`.

    Levels keep no times, so they count the window with its cut panes in full. `frame` need only bound
    the difference. None where there are no levels, or where they see little more than it does.
    """
    views = scope.views_in(keys)
    if not any(view.edges and view.has_deletions and view.edges[0].plan.levels for view in views):
        return None
    if frame.rate > 1 / _LEAST_GAIN or scope.is_uncertain(keys):
        return None
    outer = presence_frame(scope.with_views(lambda view: view.with_whole_edges), keys)
    if outer.rate < _LEAST_GAIN * frame.rate:
        return None
    whole_panes, samples = _present_in(outer, keys)

    threshold = min(view.presence_sample.table.threshold for view in views)
    hashes = table.union([frame.hashes, outer.hashes], threshold)
    window, panes = (
        Frame(each, hashes, lambda view: view.presence_sample.at(hashes)).presence(keys)
        for each in (scope, outer.scope)
    )
    difference = intervals.sampled_total(window - panes, frame.rate, scope.confidence, signed=True)
    bounds = add(whole_panes, difference)

    inner = _present_in(presence_frame(scope.with_views(lambda view: view.without_edges), keys), keys)
    value = prorated(views, inner.estimate.value, whole_panes.value)
    return _Counted(bounds._replace(value=min(max(value, bounds.low), bounds.high)), samples)


def _limits(scope: Scope, keys: SetExpression) -> tuple[float, float]:
    """What the operands allow. One with few keys has a denser sample than the whole expression."""
    if isinstance(keys, Selector):
        return 0.0, scope.views[keys].most_inserted
    if isinstance(keys, Having):
        return 0.0, _distinct(scope, keys.keys).estimate.high
    least, _, most, _ = _distinct(scope, keys.first).estimate
    for operator, operand in keys.steps:
        other = _distinct(scope, operand).estimate
        if operator == "|":
            least, most = max(least, other.low), most + other.high
        elif operator == "&":
            least, most = 0.0, min(most, other.high)
        else:
            least = max(0.0, least - other.high)
    return least, most


def _without_rounding_noise(scope: Scope, estimate: Estimate) -> Estimate:
    """Chances come from logarithms kept to about 11 digits, and 0.82 should not read 0.8199999999987."""
    uncertain = any(view.uncertain for view in scope.views.values())
    if not (uncertain and estimate.exact and estimate.exists and estimate.value):
        return estimate
    digits = max(9, 8 - math.floor(math.log10(abs(estimate.value))))
    return Estimate.exactly(round(estimate.value, digits))
