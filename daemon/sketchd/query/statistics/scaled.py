"""Intervals for many sums at once, over samples whose items each had a chance of their own.

They are the gamma bounds of `intervals`, as columns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from sketchd.query.statistics.estimate import Estimates
from sketchd.query.statistics.intervals import tail_for
from sketchd.query.statistics.span import Span
from sketchd.sketches.arrays import Floats, Integers, Mask

_ROUNDING = 1e-12


class Moments(NamedTuple):
    """Of sums whose terms are not negative."""

    seen: Floats
    rest: Floats
    """What the items that were left out are estimated to add."""
    variance: Floats

    @classmethod
    def of(cls, cells: Integers, terms: Floats, scales: Floats, size: int) -> "Moments":
        rest = terms * (scales - 1)
        sums = [np.bincount(cells, one, size) for one in (terms, rest, rest * terms * scales)]
        return cls(*np.array(sums, np.float64))


def scaled_totals(moments: Sequence[Moments], units: Floats, confidence: float, picked: bool) -> Estimates:
    """From the low, the middle and the high terms. `units` are what one more sampled item would add.

    Sums are `picked` if they are there because the sample showed them. Their lower bound then does without
    one item, and allows for the others that noise could have put in their place.
    """
    (low, mid, high), tail = moments, tail_for(confidence)
    value, rest, variance, low_tail = mid.seen + mid.rest, low.rest, low.variance, np.full(len(units), tail)
    if picked and units.any():
        ascending, noise = np.sort(value), 2 * np.sqrt(mid.variance)
        low_tail /= np.maximum(
            ascending.searchsorted(value, "right") - ascending.searchsorted(value - noise), 1
        )
        rest = np.maximum(rest - units, 0)
        variance = variance * rest / np.maximum(low.rest, 1e-300)
    # Items come whole. At a chance near 1 there may well be no other, which a gamma never allows.
    least = low.seen + np.maximum(_quantiles(rest, variance, low_tail) - 1, 0)
    most = high.seen + _quantiles(high.rest + units, high.variance + units**2, np.full(len(units), 1 - tail))
    return Estimates.around(least, value, most, (least == most) & (units == 0))


def weighted_totals(
    cells: Integers, terms: Span, scales: Floats, units: Floats, signed: Mask, confidence: float, picked: bool
) -> Estimates:
    """Each term goes to its cell. In cells that are `signed`, items that were left out may be negative."""

    def totals(span: Span, units: Floats) -> Estimates:
        moments = [
            Moments.of(cells, one, scales, len(units)) for one in span.columns[: 1 if span.sure else 3]
        ]
        return scaled_totals(moments * (3 // len(moments)), units, confidence, picked)

    gains = totals(terms.floored(), units)
    if not signed.any():
        return gains
    losses = totals((0 - terms).floored(), units * signed)
    value = _without_rounding(gains.value - losses.value, gains.value + losses.value)
    # Their sampling errors are independent. What an edge leaves in doubt is not.
    doubts = [np.bincount(cells, scales * np.abs(one - terms.mid), len(units)) for one in terms.columns[::2]]
    down = np.maximum(np.hypot(gains.value - gains.low, losses.high - losses.value), doubts[0])
    up = np.maximum(np.hypot(gains.high - gains.value, losses.value - losses.low), doubts[1])
    return Estimates(value - down, value, value + up, gains.exact & losses.exact)


def net_sums(cells: Integers, terms: Floats, size: int) -> Floats:
    """A tuple and its retraction may be in different rows, and must still leave nothing."""
    sums = np.bincount(cells, terms, size).astype(np.float64)
    if terms.min(initial=0) >= 0:
        return sums
    return _without_rounding(sums, np.bincount(cells, np.abs(terms), size).astype(np.float64))


def _without_rounding(net: Floats, gross: Floats) -> Floats:
    return np.where(np.abs(net) < np.minimum(_ROUNDING * gross, 0.5), 0.0, net)


def _quantiles(means: Floats, variances: Floats, chances: Floats) -> Floats:
    found, noisy = means.copy(), np.flatnonzero((means > 0) & (variances > 0))
    spreads = variances[noisy] / means[noisy]
    # Most cells have one of a few small counts of samples.
    cases, places = np.unique(
        (means[noisy] / spreads).astype(np.float32) + 1j * chances[noisy], return_inverse=True
    )
    found[noisy] = gammaincinv(cases.real, cases.imag)[places] * spreads
    return found
