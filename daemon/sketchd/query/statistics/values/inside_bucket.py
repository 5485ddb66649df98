"""Where a quantile is inside its bucket, from the moments of the bins that share that bucket."""

import numpy as np

from sketchd.query.statistics.span import Span
from sketchd.query.statistics.values.bins import Bins
from sketchd.query.statistics.values.max_entropy import fitted_quantiles
from sketchd.sketches import buckets
from sketchd.sketches.arrays import Floats
from sketchd.sketches.segments import Segments

_RANK_ROUNDING = 1e-11  # As a share of a row's weight.


def placed_in_bucket(bins: Bins, share: float, near: Floats) -> Span:
    """For each row. `near` is in the quantile's bucket, and is the quantile if that has only single values.

    The bounds always hold in rows whose weights and moments are all sure.
    """
    ranks, wanted = (buckets.ranks_of(np.nan_to_num(values)) for values in (bins.least, near))
    wanted = wanted[bins.rows.owners]
    inside = (ranks == wanted) & (bins.weight > 0)
    chosen = bins.rows.any(inside & (bins.least < bins.greatest))
    found = Span(np.full(len(near), -np.inf), near.copy(), np.full(len(near), np.inf))
    if not chosen.any():
        return found
    inside &= chosen[bins.rows.owners]
    total, before = (bins.rows.sums(bins.weight * part)[chosen] for part in (True, ranks < wanted))
    rows = Segments((chosen.cumsum() - 1)[bins.rows.owners[inside]], len(total))
    weight = rows.sums(bins.weight[inside])

    def pooled(values: Floats) -> Floats:
        return rows.sums(bins.weight[inside] / weight[rows.owners] * values)

    least, greatest = rows.least(bins.least[inside]), -rows.least(-bins.greatest[inside])
    mean = least + pooled(bins.mean[inside] - least[rows.owners])
    distance, variance = np.abs(bins.mean[inside] - mean[rows.owners]), bins.variance[inside]
    part, slack = (share * total - before) / weight, _RANK_ROUNDING * total / weight
    found.mid[chosen] = fitted_quantiles(least, greatest, mean, pooled(variance + distance**2), part)

    variance_error = np.where(bins.sampled, np.inf, bins.variance_error)[inside]
    deviation = np.sqrt(pooled(variance + variance_error + (distance + bins.mean_error[inside]) ** 2))
    mean_error = pooled(bins.mean_error[inside]) + 4 * np.spacing(np.abs(mean))
    found.low[chosen] = -_highest(-greatest, mean_error - mean, deviation, part - slack)
    found.high[chosen] = _highest(least, mean + mean_error, deviation, 1 - part - slack)
    return found


def _highest(least: Floats, mean: Floats, deviation: Floats, above: Floats) -> Floats:
    """No higher value has this share at or above it, by Markov's and Cantelli's inequalities."""
    odds = np.maximum(1 - above, 0) / above
    return np.where(above > 0, mean + np.fmin((mean - least) * odds, deviation * np.sqrt(odds)), np.inf)
