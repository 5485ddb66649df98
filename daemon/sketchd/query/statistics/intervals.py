"""Confidence intervals for sums and shares over a sample of keys."""

import math

import numpy as np
from scipy.special import betaincinv, erfinv, gammaincinv

from sketchd.query.statistics.estimate import Estimate
from sketchd.query.statistics.span import Span
from sketchd.sketches.arrays import Floats

_TELLING_TERMS = 30
_FURTHER = 4  # One sample in about so many has a term as large as the next is taken to be.


def normal_quantile(confidence: float) -> float:
    return math.sqrt(2) * float(erfinv(confidence))


def with_margin(confidence: float) -> float:
    """What to aim for. Variances are estimates and laws are limits, so allow a fifth fewer misses."""
    return 1 - max(0.8 * (1 - confidence), 1e-15)


def total(terms: Span) -> Estimate:
    """The sum over keys that were all seen."""
    mid = float(terms.mid.sum())
    return Estimate.exactly(mid) if terms.sure else Estimate.between(terms.low.sum(), mid, terms.high.sum())


def sampled_total(
    terms: Span, rate: float, confidence: float, unit: float = 1.0, signed: bool = False
) -> Estimate:
    """The sum over all keys, from those that were kept with chance `rate`.

    `unit` is what one more key might add, so that the upper bound is above 0 even with no sample. If
    `signed`, it might take as much away.
    """
    if rate == 1:
        return total(terms)
    rise = next_term(np.maximum(terms.high, 0), unit)
    fall = next_term(np.maximum(-terms.low, 0), unit) if signed or terms.low.min(initial=0) < 0 else 0.0
    return reaching_total(terms, rate, confidence, rise, fall)


def reaching_total(terms: Span, rate: float, confidence: float, rise: float, fall: float) -> Estimate:
    """As `sampled_total`, given the most that one more key can add, and the most that it can take away."""
    tail = tail_for(confidence)
    mid = float(terms.mid.sum()) / rate
    low, high = _bounds(terms.low, rate, tail, rise, fall)
    if not terms.sure:
        high = _bounds(terms.high, rate, tail, rise, fall)[1]
    return Estimate(min(low, mid), mid, max(high, mid))


def next_term(sizes: Floats, unit: float, most: float = 0.0) -> float:
    """The most that one more key is taken to add. A few small terms do not show that all are small.

    Nor do many, if their tail is long. That is followed past the largest, up to `most`, as a power law
    fitted to the largest terms.
    """
    largest = float(sizes.max(initial=0))
    if np.count_nonzero(sizes) < _TELLING_TERMS:
        return max(largest, unit)
    if most <= largest:
        return largest
    logs = np.log(np.partition(sizes, -_TELLING_TERMS)[-_TELLING_TERMS:])
    further = logs[0] + (logs[1:] - logs[0]).mean() * math.log(_FURTHER * _TELLING_TERMS)
    return max(largest, math.exp(min(further, math.log(most))))


def selected_total(terms: Span, rate: float, confidence: float, rivals: int) -> Estimate:
    """As `sampled_total`, for a sum that was picked for being the largest among this many."""
    plain = sampled_total(terms, rate, confidence)
    if rate == 1:
        return plain
    tail = tail_for(confidence)
    return plain._replace(low=min(plain.low, _gamma_bounds(terms.low, rate, tail / rivals, tail, 1.0)[0]))


def sampled_share(part: Span, whole: Span, rate: float, confidence: float) -> Estimate:
    """The ratio of two sums of chances, where no term of `part` exceeds that of `whole`."""
    if not whole.mid.any():
        return Estimate.missing(rate == 1 and not whole.high.any())
    mid = float(part.mid.sum() / whole.mid.sum())
    if rate == 1 and part.settled().sure and whole.settled().sure:
        return Estimate.exactly(mid)
    # The share is least with the fewest keys in the part and the most outside it.
    outside = (whole - part).floored()
    low = 1 - _highest_share(outside.high, part.low, rate, confidence)
    high = _highest_share(part.high, outside.low, rate, confidence)
    return Estimate(min(low, mid), mid, max(high, mid))


def tail_for(confidence: float) -> float:
    return (1 - with_margin(confidence)) / 2


def _bounds(terms: Floats, rate: float, tail: float, rise: float, fall: float) -> tuple[float, float]:
    if not fall and terms.min(initial=0) >= 0:
        return _gamma_bounds(terms, rate, tail, tail, rise)
    # Terms of the two signs come from different keys, so their errors are independent.
    gains, losses = terms[terms > 0], -terms[terms < 0]
    gain, loss = float(gains.sum()) / rate, float(losses.sum()) / rate
    gain_low, gain_high = _gamma_bounds(gains, rate, tail, tail, rise)
    loss_low, loss_high = _gamma_bounds(losses, rate, tail, tail, fall)
    return (
        gain - loss - math.hypot(gain - gain_low, loss_high - loss),
        gain - loss + math.hypot(gain_high - gain, loss - loss_low),
    )


def _gamma_bounds(
    terms: Floats, rate: float, low_tail: float, high_tail: float, largest: float
) -> tuple[float, float]:
    """What was seen, plus the rest as a weighted sum of Poisson counts.

    The gamma bounds are from Fay and Feuer, "Confidence intervals for directly standardized rates".
    Unlike normal ones, they hold for few samples and for skewed terms.
    """
    seen = float(terms.sum())
    rest, variance = seen * (1 - rate) / rate, float(np.square(terms).sum()) * (1 - rate) / rate**2
    one_more = largest / rate
    # Keys come whole. At a rate near 1 there may well be no other, which a gamma never allows.
    low = max(_gamma_quantile(rest, variance, low_tail) - largest * rate, 0.0)
    return seen + low, seen + _gamma_quantile(rest + one_more, variance + one_more**2, 1 - high_tail)


def _gamma_quantile(mean: float, variance: float, probability: float) -> float:
    if not mean or not variance:
        return mean
    return float(gammaincinv(mean / variance * mean, probability)) * variance / mean


def _highest_share(part: Floats, rest: Floats, rate: float, confidence: float) -> float:
    """A beta quantile after one more key joins `part`. For terms of 0 and 1 that is Clopper-Pearson."""
    if not rest.any():
        return 1.0
    one_more = 0.0 if rate == 1 else 1.0
    size = float(part.sum() + rest.sum()) + one_more
    share = (float(part.sum()) + one_more) / size
    squares = (1 - rate) * float(np.square(part * (1 - share) - rest * share).sum())
    variance = (squares + (one_more * (1 - share)) ** 2) / size**2
    if not variance or share == 1:
        return share
    trials = min(share * (1 - share) / variance, 1e12)
    return float(betaincinv(share * trials, (1 - share) * trials, 1 - tail_for(confidence)))
