"""The sum, over all keys, of any function of their counts.

A uniform sample alone fails on skewed data, where a few keys hold most of the sum. So each heavy key adds
a guess at its term, and the sample stands for the other keys, and for how far those guesses are off. That
is unbiased however poor the guesses are, except where the sum has to be held within its sure bounds.
"""

import math
from collections.abc import Sequence

import numpy as np

from sketchd.db.reader.edges import Bounds
from sketchd.db.reader.merging import union_of
from sketchd.db.reader.view import View
from sketchd.query.execution.scope import FEW_SAMPLES, Scope
from sketchd.query.language.syntax import SetExpression
from sketchd.query.statistics import intervals
from sketchd.query.statistics.estimate import Estimate, add
from sketchd.query.statistics.frame import Frame, Term, views_needed
from sketchd.query.statistics.known import ANY_OTHER, Known, most_unlisted, warn_of_unknown_keys
from sketchd.query.statistics.samples import sampled_terms
from sketchd.query.statistics.span import Span
from sketchd.sketches import ams, table, weights
from sketchd.sketches.arrays import Floats, Hashes, Mask
from sketchd.work.pacing import paced

_LOOKALIKES = 63
_MUCH = 0.05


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
    sample, terms = sampled_terms(scope, sets, term, presence=not degree)
    if sample.rate == 1:
        return intervals.total(terms)
    views, most = views_needed(scope, *sets), most_unlisted(scope, term)
    heavy = union_of([Known(view).clearly_heavy if most else view.heavy.keys.hashes for view in views])
    guesses, places = _guesses(sample, terms, views, term, heavy), table.locate(heavy, sample.hashes)
    errors, light = terms - guesses.at(places).mid, terms.take(places < 0)
    is_bounded = _worth_bounding(scope, guesses, light.mid, sample.rate)
    of_bounded = np.append(is_bounded, False)[places]

    bounded = heavy[is_bounded]
    bounds = term(Frame(scope, bounded, lambda view: Known(view).bounds(bounded)))
    value = guesses.mid[is_bounded].sum() + errors.mid[of_bounded].sum() / sample.rate
    estimate = Estimate.between(bounds.low.sum(), value, bounds.high.sum())

    # A key as heavy as those that the set leaves out may be in it.
    unit = scale * max(1.0, *(_largest_light_count(sample, view) for view in views)) ** degree
    unseen = max(min(unit, most), intervals.next_term(abs(light).high, 0.0, most))
    others = guesses.take(~is_bounded)
    rise = float((others.high - others.mid).max(initial=unseen))
    fall = float((others.mid - others.low).max(initial=unseen * signed))
    if rise or fall:
        rest = intervals.reaching_total(errors.take(~of_bounded), sample.rate, scope.confidence, rise, fall)
        estimate = add(estimate, add(Estimate.exactly(float(others.mid.sum())), rest))
    hidden = 0.0
    if most and degree:
        hidden = sum(_hidden_mass(view, degree, scope.confidence) for view in views)
        hidden *= scale * len(views) ** (degree - 1)
        estimate = Estimate(estimate.low - hidden * signed, estimate.value, estimate.high + hidden)

    if not estimate.is_wide:
        return estimate
    samples = int(np.count_nonzero(terms.mid[~of_bounded]))
    if (bounds.high - bounds.low).sum() > (estimate.high - estimate.low) / 2:
        warn_of_unknown_keys(scope, views, bounded[bounds.low < bounds.high])
    elif degree and samples >= FEW_SAMPLES and rise / sample.rate + hidden > _MUCH * abs(estimate.value):
        scope.warn(f"a few unsampled keys may hold much of this `{scope.call.name}`; {scope.remedy(views)}")
    elif rise or fall:
        scope.warn_if_few(samples, views, skewed=bool(degree))
    return estimate


def _guesses(sample: Frame, terms: Span, views: Sequence[View], term: Term, heavy: Hashes) -> Span:
    """Each one's term, whether it happens to be sampled or not, since that would bias the sum."""
    fields = {view: Known(view).bounds(heavy, use_sample=False) for view in views}
    for view in paced(views):
        if (unlisted := Known(view).unlisted(heavy)).any():
            typical = _typical_fields(sample, terms, view, term)
            fields[view].mid[: len(typical), unlisted] = typical[:, None]
    low, mid, high = term(Frame(sample.scope, heavy, fields.__getitem__)).columns
    return Span(low, np.clip(mid, low, high), high)


def _typical_fields(sample: Frame, terms: Span, view: View, term: Term) -> Floats:
    """What a view has of a key that it does not list, going by the sampled ones for which it matters most.

    Seven in eight of them have a term as high, since a guess that is too high can dwarf the whole sum.
    """
    known = Known(view)
    blank = Bounds(*(bound.repeat(len(sample.hashes), axis=1) for bound in known.bounds(ANY_OTHER)))
    blind = term(Frame(sample.scope, sample.hashes, lambda one: blank if one is view else sample.fields(one)))
    stakes = (blind.high - blind.low) * known.unlisted(sample.hashes)
    alike = np.argsort(-stakes, kind="stable")[: min(_LOOKALIKES, np.count_nonzero(stakes))]
    if not len(alike):
        return np.zeros(0)
    reached = (terms.mid - blind.low)[alike] / stakes[alike]
    return np.asarray(sample.fields(view).mid[:, alike[np.argsort(reached)[len(alike) // 8]]])


def _worth_bounding(scope: Scope, guesses: Span, light: Floats, rate: float) -> Mask:
    """The heavy keys whose whole doubt widens the interval less than leaving them to the sample would."""
    doubts = guesses.high - guesses.low
    order = np.argsort(-doubts)
    squares = np.square(light).sum() / rate + np.r_[np.cumsum(np.square(doubts[order])[::-1])[::-1], 0]
    noise = intervals.normal_quantile(scope.confidence) * np.sqrt(squares * (1 / rate - 1))
    chosen = doubts == 0
    chosen[order[: (np.r_[0, np.cumsum(doubts[order])] / 2 + noise).argmin()]] = True
    return np.asarray(chosen)


def _largest_light_count(sample: Frame, view: View) -> float:
    light = table.locate(Known(view).clearly_heavy, sample.hashes) < 0
    counts = sample.field(view, weights.CERTAIN).high + sample.field(view, weights.K1).high
    return float(np.abs(counts[light]).max(initial=0))


def _hidden_mass(view: View, degree: int, confidence: float) -> float:
    """What keys too light to be listed and too rare to be sampled may add to the sum of count^degree.

    They are the trouble near Zipf 0.5. The totals see their counts and the AMS sketch their squares.
    """
    known = Known(view if degree == 1 else view.with_whole_edges)  # An AMS sketch cannot be cut.
    sample = known.view.sample
    if sample.table.complete:
        return 0.0
    power, rate = min(degree, 2), sample.table.rate
    if power == 1:
        unknown = weights.expected(view.totals.mid.T)[0] - known.expected(known.hashes).sum()
        unknown, variance = float(unknown - known.missed(known.clearly_heavy).sum()), 0.0
    else:
        residual = known.residual(known.ams_width)
        unknown = ams.inner_product(residual, residual)
        variance = 2 * unknown**2 / residual.size
    unsampled = known.hashes[known.hashes >= np.uint64(sample.table.threshold)]
    doubtful = table.without(unsampled, known.clearly_heavy)
    recorded = known.expected(doubtful)
    seen = known.expected(table.without(sample.hashes, known.clearly_heavy)) ** power
    excess = unknown + float((recorded**power).sum() - seen.sum() * (1 / rate - 1))
    variance += float(np.square(seen).sum()) * (1 - rate) / rate**2
    noise = intervals.normal_quantile(confidence) * math.sqrt(variance)
    if degree <= 2:
        return excess + noise if excess > noise else 0.0
    heaviest = max(known.floor, float((np.abs(recorded) + known.missed(doubtful)).max(initial=0)))
    return max(excess + noise, 0.0) * heaviest ** (degree - 2)
