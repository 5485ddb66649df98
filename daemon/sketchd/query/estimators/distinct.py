"""`distinct` and `jaccard`: sums of each key's chance of being present."""

import math

import numpy as np

from sketchd.query.execution.scope import Scope, prorated
from sketchd.query.language.syntax import Having, Selector, SetChain, SetExpression, walk
from sketchd.query.statistics import intervals
from sketchd.query.statistics.anchors import anchored
from sketchd.query.statistics.estimate import Estimate, add, divide
from sketchd.query.statistics.frame import Frame, Term
from sketchd.query.statistics.key_sum import key_sum
from sketchd.query.statistics.samples import PLENTY, frame_of, sampled_terms
from sketchd.query.statistics.span import Span
from sketchd.sketches import table, weights

_LEAST_GAIN = 4
_PRECISE = 0.2  # The width of an interval, relative to its value.


def distinct(scope: Scope, keys: SetExpression) -> Estimate:
    return _without_rounding_noise(scope, _distinct(scope, keys))


def distinct_cumulant(scope: Scope, keys: SetExpression, order: int) -> Estimate:
    """The second or third cumulant across possible worlds. Keys are independent, so theirs add up."""

    def term(frame: Frame) -> Span:
        chance = frame.presence(keys)
        variance = (chance * (1 - chance)).map(lambda values: np.minimum(values, 0.25))
        return variance if order == 2 else variance * (1 - 2 * chance)

    return _without_rounding_noise(scope, _over_keys(scope, keys, term, 0.25, signed=order == 3))


def nonzero_keys(scope: Scope, keys: Selector) -> Estimate:
    """Counts the keys with a negative count too."""

    def term(frame: Frame) -> Span:
        view = scope.views[keys]
        negative = (0 - frame.field(view, weights.CERTAIN)).positive()
        # Uncertain tuples, if any is real, may bring such a count to 0.
        stays = negative * (0 - frame.field(view, weights.LOG_ABSENCE).floored()).map(np.exp)
        return frame.presence(keys).map(np.maximum, Span(stays.low, stays.mid, negative.high)).settled()

    return _without_rounding_noise(scope, _over_keys(scope, keys, term))


def jaccard(scope: Scope, left: SetExpression, right: SetExpression) -> Estimate:
    both, either = SetChain(left, (("&", right),)), SetChain(left, (("|", right),))
    frame, overlap = sampled_terms(scope, [both], lambda frame: frame.presence(both), presence=True)
    share = intervals.sampled_share(overlap, frame.presence(either), frame.rate, scope.confidence)
    if frame.rate < 1 and not share.high - share.low < _PRECISE * share.value:
        # Heavy keys, or the sample of a small operand, may tell more about each of the two sets.
        quotient = divide(_distinct(scope.quiet(), both), _distinct(scope.quiet(), either)).within(0, 1)
        if quotient.high - quotient.low < share.high - share.low:
            share = quotient
        if share.is_wide:
            scope.warn_if_few(int(np.count_nonzero(overlap.mid)), scope.views_in(both))
    return _without_rounding_noise(scope, share)


def _distinct(scope: Scope, keys: SetExpression) -> Estimate:
    memo = scope.views[keys].memo if isinstance(keys, Selector) and not scope.is_uncertain(keys) else {}
    if (key := ("distinct", scope.call.name, scope.confidence)) not in memo:
        quiet = scope.quiet()
        estimate = _with_levels_at_edges(quiet, keys) or _present_in(quiet, keys)
        if not estimate.exact:
            estimate = estimate.within(*_limits(scope.quiet(), keys))
        memo[key] = estimate, quiet.context.warnings
    result: Estimate = memo[key][0]
    scope.context.warnings.update(memo[key][1])
    return result


def _present_in(scope: Scope, keys: SetExpression) -> Estimate:
    return _over_keys(scope, keys, lambda frame: frame.presence(keys))


def _over_keys(
    scope: Scope, keys: SetExpression, term: Term, most: float = 1.0, signed: bool = False
) -> Estimate:
    """The sum of a term that depends on presence alone, and is at most `most` in size."""
    frame, terms = sampled_terms(scope, [keys], term, presence=True)
    if frame.rate == 1:
        return intervals.total(terms)
    # Heavy keys take time to find, so they are used only where they count for far more than others.
    has_having = any(isinstance(node, Having) for node in walk(keys))
    is_uncertain = scope.is_uncertain(keys)
    if not scope.is_lean and (is_uncertain or (has_having and np.count_nonzero(terms.mid) < PLENTY)):
        return key_sum(scope, [keys], term, degree=0, scale=most, signed=signed)
    estimate = None if is_uncertain or isinstance(keys, Selector) else anchored(frame, keys, terms)
    if estimate and not estimate.is_wide:
        return estimate
    scope.warn_if_few(int(np.count_nonzero(terms.mid)), scope.views_in(keys))
    return estimate or intervals.sampled_total(terms, frame.rate, scope.confidence, most, signed)


def _with_levels_at_edges(scope: Scope, keys: SetExpression) -> Estimate | None:
    """For ragged windows in which many keys cancel, and so crowd the others out of the sample.

    Levels keep no times, so they count the window with its cut panes in full. The sample need only bound
    the difference. None where there are no levels, or where they see little more than it does.
    """
    views = scope.views_in(keys)
    if not any(view.edges and view.has_deletions and view.edges[0].plan.levels for view in views):
        return None
    frame = frame_of(scope, [keys], presence=True)
    if frame.rate > 1 / _LEAST_GAIN or scope.is_uncertain(keys):
        return None
    outer = frame_of(scope.with_views(lambda view: view.with_whole_edges), [keys], presence=True)
    if outer.rate < _LEAST_GAIN * frame.rate:
        return None
    whole_panes = _present_in(outer.scope, keys)

    threshold = min(view.presence_sample.table.threshold for view in views)
    hashes = table.union([frame.hashes, outer.hashes], threshold)
    window, panes = (
        Frame(each, hashes, lambda view: view.presence_sample.at(hashes)).presence(keys)
        for each in (scope, outer.scope)
    )
    difference = intervals.sampled_total(window - panes, frame.rate, scope.confidence, signed=True)
    bounds = add(whole_panes, difference)

    inner = _present_in(scope.quiet().with_views(lambda view: view.without_edges), keys)
    value = prorated(views, inner.value, whole_panes.value)
    return bounds._replace(value=min(max(value, bounds.low), bounds.high))


def _limits(scope: Scope, keys: SetExpression) -> tuple[float, float]:
    """What the operands allow. One with few keys has a denser sample than the whole expression."""
    if isinstance(keys, Selector):
        return 0.0, scope.views[keys].most_inserted
    if isinstance(keys, Having):
        return 0.0, _distinct(scope, keys.keys).high
    least, _, most, _ = _distinct(scope, keys.first)
    for operator, operand in keys.steps:
        other = _distinct(scope, operand)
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
