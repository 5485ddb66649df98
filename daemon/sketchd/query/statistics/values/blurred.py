"""Variances that rounding has taken from the buckets, estimated from the sample of keys.

That happens where values differ by less than about a ten-millionth of their size, as Unix times may.
"""

from dataclasses import replace

import numpy as np

from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import Selector
from sketchd.query.statistics.values.bins import Bins
from sketchd.query.statistics.values.sample import ValueSample
from sketchd.sketches.arrays import Mask
from sketchd.work.pacing import paced

BLURRED_SHARE = 0.1
"""A variance is blurred if rounding may have moved it by this share."""
_TRUSTED_BELOW = 4
_FEWEST_SAMPLES = 5


def blurred_rows(bins: Bins) -> Mask:
    error, variance = (bins.rows.sums(bins.weight * one) for one in (bins.variance_error, bins.variance))
    return error > BLURRED_SHARE * np.abs(variance)


def sharpened(scope: Scope, selector: Selector, bins: Bins) -> Bins:
    """The bins are those of this selector alone."""
    if not blurred_rows(bins).any():
        return bins
    sample = ValueSample.of(
        scope, scope.views[selector], lambda frame: frame.counts(selector), _FEWEST_SAMPLES
    )
    if not sample:
        return bins
    variance, error, sampled = bins.variance.copy(), bins.variance_error.copy(), bins.sampled.copy()
    for place in paced(np.flatnonzero(error > BLURRED_SHARE * np.abs(variance)).tolist()):
        ends = bins.least[place], bins.greatest[place]
        if len((inside := sample.between(*ends)).values) < _FEWEST_SAMPLES:
            continue
        estimate, margin = _variance_and_error(inside, *ends)
        # Rounding stays far inside its bound, so while that is near the variance the sums are the closer.
        trusted = error[place] < _TRUSTED_BELOW * estimate
        shift = np.clip(variance[place] - estimate, -margin, margin) if trusted else 0.0
        variance[place], error[place], sampled[place] = estimate + shift, margin + abs(shift), True
    return replace(bins, variance=variance, variance_error=error, sampled=sampled)


def _variance_and_error(sample: ValueSample, least: float, greatest: float) -> tuple[float, float]:
    values, weights = sample.scaled_up()
    offset = np.average(values - least, weights=weights)
    variance = float(np.average(np.square(values - least - offset), weights=weights))
    excess = sample.total(lambda some: np.square(some - least - offset) - variance, np.r_[least, greatest])
    return variance, max(-excess.low, excess.high) / float(weights.sum())
