"""`differing` and `changes`: the keys whose counts are not the same on two sides.

Levels and AMS sketches are linear, so what the sides share cancels when they are subtracted. The error then
follows the size of the difference, and not that of the sides.
"""

import math

import numpy as np

from sketchd.db.reader.merging import union_of
from sketchd.db.reader.view import View
from sketchd.query.estimators.joins import is_same_view
from sketchd.query.estimators.listings import largest, leaders
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import Selector, SetChain, SetExpression
from sketchd.query.statistics import intervals
from sketchd.query.statistics.estimate import Estimate, Ranked, each_of
from sketchd.query.statistics.frame import Frame, Term
from sketchd.query.statistics.known import Known, most_unlisted
from sketchd.query.statistics.samples import frame_of, sampled_terms
from sketchd.query.statistics.span import Span
from sketchd.sketches import ams, table
from sketchd.sketches.arrays import Floats, Hashes, Mask


def differing(scope: Scope, left: SetExpression, right: SetExpression) -> Estimate:
    if scope.is_uncertain(left, right):
        raise scope.refusal(
            "`differing` over uncertain data needs each key's whole distribution, which is not kept"
        )
    if is_same_view(scope, left, right):
        return Estimate.exactly(0.0)
    change = _change(left, right)
    frame, differs = sampled_terms(
        scope, [left, right], lambda frame: change(frame).passes("!=", 0).settled(), subtracts=True
    )
    if frame.rate < 1:
        _warn_if_unsubtracted(scope, left, right)
        scope.warn_if_few(int(differs.mid.sum()), scope.views_in(left, right))
    return intervals.sampled_total(differs, frame.rate, scope.confidence)


def changes(scope: Scope, limit: int, left: SetExpression, right: SetExpression) -> list[Ranked]:
    hashes, found, unlisted = _changes(scope, left, right, table.EMPTY.hashes)
    top, best_left_out = largest(scope, limit, abs(found), unlisted)
    return leaders(scope, scope.views_in(left, right), hashes[top], each_of(found.take(top)), best_left_out)


def of_keys(
    scope: Scope, wanted: Hashes, _: int, left: SetExpression, right: SetExpression
) -> list[Estimate]:
    hashes, found, _unlisted = _changes(scope, left, right, wanted)
    return each_of(found.at(table.locate(hashes, wanted)))


def either_surplus(left: SetExpression, right: SetExpression) -> SetExpression:
    """The keys that one side has more of."""
    one, other = SetChain(left, (("except all", right),)), SetChain(right, (("except all", left),))
    return SetChain(one, (("|", other),))


def _change(left: SetExpression, right: SetExpression) -> Term:
    return lambda frame: frame.signed_cumulants(left, 1)[0] - frame.signed_cumulants(right, 1)[0]


def _changes(
    scope: Scope, left: SetExpression, right: SetExpression, wanted: Hashes
) -> tuple[Hashes, Span, float]:
    """The keys that may have changed most and the `wanted` ones, their changes, and the most of any other."""
    scope.refuse_lean()
    change, views = _change(left, right), scope.views_in(left, right)
    sample = frame_of(scope, [left, right], subtracts=True)
    if sample.rate == 1:
        return sample.hashes, change(sample), 0.0
    _warn_if_unsubtracted(scope, left, right)
    hashes = union_of([wanted, sample.hashes, *(Known(view).hashes for view in views)])
    found = change(Frame(scope, hashes, lambda view: Known(view).bounds(hashes)))
    sampled = change(sample).at(table.locate(sample.hashes, hashes))
    is_sampled = hashes < sample.threshold
    found = sampled.map(lambda exact, bounded: np.where(is_sampled, exact, bounded), found)
    unlisted = most_unlisted(scope, change)
    if isinstance(left, Selector) and isinstance(right, Selector):
        found, reach = _sketched(scope.views[left], scope.views[right], hashes, found, ~is_sampled)
        unlisted = min(unlisted, reach)
    return hashes, found, unlisted


def _warn_if_unsubtracted(scope: Scope, left: SetExpression, right: SetExpression) -> None:
    views = scope.views_in(left, right)
    are_whole = all(isinstance(one, Selector) and not one.window for one in (left, right))
    lacking = [view for view in views if not view.has_levels]
    if lacking and are_whole and not (scope.context.is_past or scope.is_uncertain(left, right)):
        scope.warn(
            f"`{scope.call.name}` cannot cancel what the streams share: {scope.names_of(lacking, 'and')} "
            'must have deletion_proof = "stream" from the start, not be `lean`, and add up to under 2^59'
        )


def _sketched(left: View, right: View, hashes: Hashes, found: Span, unsampled: Mask) -> tuple[Span, float]:
    """With better figures where a side missed some of a key, and the most that any other key has changed."""
    doubts = [Known(view).missed(hashes) * unsampled for view in (left, right)]
    lost = [doubt * view.has_deletions for doubt, view in zip(doubts, (left, right), strict=True)]
    least, most = found.mid - lost[0] - doubts[1], found.mid + doubts[0] + lost[1]
    # Taking the changes that are sure out of the sketch leaves less noise for the others.
    sure, width = np.clip(0, least, most), min(Known(view).ams_width for view in (left, right))
    rest = _prorated_ams(left, width) - _prorated_ams(right, width) - ams.sketch_of(hashes, sure, width)
    more = ams.counts_in(rest, hashes)
    # Among thousands of candidates, the noisiest would otherwise outrank small changes that are real.
    more[np.abs(more) <= 2 * ams.count_error(rest, 0.99)] = 0
    value = np.clip(sure + (more if left.uncertain or right.uncertain else np.rint(more)), least, most)
    if left.edges or right.edges:
        return Span(found.low, value, found.high), math.inf
    # No error is more than the root of all their squares, which the sketch knows within a few percent.
    errors = rest - ams.sketch_of(hashes, value - sure, width)
    reach = math.floor(1.25 * math.sqrt(ams.inner_product(errors, errors))) + 1
    return Span(np.maximum(found.low, value - reach), value, np.minimum(found.high, value + reach)), reach


def _prorated_ams(view: View, width: int) -> Floats:
    inside = view.without_edges.ams(width)
    return inside + view.edge_share * (view.with_whole_edges.ams(width) - inside)
