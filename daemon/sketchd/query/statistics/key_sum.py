"""The sum, over all keys, of any function of their counts.

A uniform sample alone fails on skewed data, where a few keys hold most of the sum. So heavy keys are
counted one by one, and the sample stands for the rest.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from sketchd.db.reader.merging import union_of
from sketchd.db.reader.view import View
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import SetExpression
from sketchd.query.statistics import intervals
from sketchd.query.statistics.estimate import Estimate, add
from sketchd.query.statistics.frame import Frame, views_needed
from sketchd.query.statistics.known import Known
from sketchd.query.statistics.span import Span
from sketchd.sketches import ams, table, weights
from sketchd.sketches.arrays import Hashes, Mask

Term = Callable[[Frame], Span]


def key_sum(
    scope: Scope,
    sets: Sequence[SetExpression],
    term: Term,
    degree: int,
    scale: float = 1.0,
    signed: bool = False,
) -> Estimate:
    """`term` is at most about `scale` times a key's count to the power of `degree`.

    It is `signed` if it can be negative.
    """
    scope.refuse_lean()
    views = views_needed(scope, *sets)
    sample = Frame.of_samples(scope, {view: view.sample for view in views})
    terms = term(sample)
    if sample.rate == 1:
        return intervals.total(terms)
    heavy = _worth_counting(scope, views, term, sample, terms)
    counted = intervals.total(term(Frame(scope, heavy, lambda view: Known(view).bounds(heavy))))
    light = table.locate(heavy, sample.hashes) < 0
    rest = terms.take(light)
    unit = scale * max(1.0, *(_largest_count(sample, view, light) for view in views)) ** degree
    estimate = add(counted, intervals.sampled_total(rest, sample.rate, scope.confidence, unit, signed))
    if estimate.high - estimate.low > 0.4 * abs(estimate.value):
        scope.warn_if_few(int(np.count_nonzero(rest.mid)), views)
    hidden = sum(_hidden_mass(Known(view.with_whole_edges), degree, scope.confidence) for view in views)
    hidden *= scale * len(views) ** (degree - 1)
    return Estimate(estimate.low - hidden * signed, estimate.value, estimate.high + hidden)


def _worth_counting(scope: Scope, views: Sequence[View], term: Term, sample: Frame, terms: Span) -> Hashes:
    """The heavy keys that narrow the interval if they are counted and not left to the sample.

    A key that is heavy in one operand may be unknown in another, and counting it adds that whole
    doubt. The choice ignores which keys happen to be sampled, or it would bias the rest.
    """
    candidates = union_of([Known(view).clearly_heavy for view in views])
    bounds = term(Frame(scope, candidates, lambda view: Known(view).bounds(candidates, use_sample=False)))
    doubts, squares = (bounds.high - bounds.low) / 2, np.square(abs(bounds).high)
    order = np.argsort(doubts / np.maximum(squares, 1e-300))
    others = np.square(terms.mid[table.locate(candidates, sample.hashes) < 0]).sum() / sample.rate
    left_to_sample = others + np.r_[np.cumsum(squares[order][::-1])[::-1], 0]
    noise = intervals.normal_quantile(scope.confidence) * np.sqrt(left_to_sample * (1 / sample.rate - 1))
    widths = np.r_[0, np.cumsum(doubts[order])] + noise
    return candidates[np.sort(order[: widths.argmin()])]


def _largest_count(sample: Frame, view: View, light: Mask) -> float:
    counts = sample.field(view, weights.CERTAIN).high + sample.field(view, weights.K1).high
    return float(np.abs(counts[light]).max(initial=0))


def _hidden_mass(known: Known, degree: int, confidence: float) -> float:
    """What keys too light to be listed and too rare to be sampled may add to the sum of count^degree.

    They are the trouble near Zipf 0.5. The AMS sketch sees their squares, and the sample does not.
    """
    sample = known.view.sample
    if degree < 2 or sample.table.complete:
        return 0.0
    z, rate, residual = (
        intervals.normal_quantile(confidence),
        sample.table.rate,
        known.residual(known.ams_width),
    )
    unsampled = known.hashes[known.hashes >= np.uint64(sample.table.threshold)]
    doubtful = table.without(unsampled, known.clearly_heavy)
    recorded = np.abs(known.expected(doubtful))
    sketched = ams.inner_product(residual, residual)
    squares = np.square(known.expected(table.without(sample.hashes, known.clearly_heavy)))
    excess = sketched + float(np.square(recorded).sum() - squares.sum() * (1 / rate - 1))
    noise = z * math.sqrt(
        2 * sketched**2 / residual.size + float(np.square(squares).sum()) * (1 - rate) / rate**2
    )
    if degree == 2:
        return excess + noise if excess > noise else 0.0
    heaviest = max(known.floor, float((recorded + known.missed(doubtful)).max(initial=0)))
    return max(excess + noise, 0.0) * heaviest ** (degree - 2)
