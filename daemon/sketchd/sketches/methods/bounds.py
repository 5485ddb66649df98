"""Confidence intervals over a sketch's independent copies."""

import math

import numpy as np
from scipy.special import betaincinv, stdtrit

from sketchd.sketches.arrays import Floats
from sketchd.sketches.methods.base import Interval

GROUPS = 5
_ROUNDING = 1e-12


def group_means(values: Floats) -> Floats:
    return np.array([group.mean() for group in np.array_split(values, GROUPS)])


def mean_of(values: Floats, confidence: float) -> Interval:
    """With Student's interval."""
    mean, quantile = float(values.mean()), stdtrit(len(values) - 1, (1 + confidence) / 2)
    error = float(quantile * values.std(ddof=1)) / math.sqrt(len(values)) + _ROUNDING * abs(mean)
    return Interval(mean - error, mean, mean + error)


def share_of(hits: float, trials: int, confidence: float) -> Interval:
    """With the Clopper-Pearson interval. It also holds for trials that each score from 0 to 1."""
    tail = (1 - confidence) / 2
    return Interval(
        float(betaincinv(hits, trials - hits + 1, tail)) if hits > 0 else 0.0,
        hits / trials if trials else 0.0,
        float(betaincinv(hits + 1, trials - hits, 1 - tail)) if hits < trials else 1.0,
    )


def product_of(one: Interval, other: Interval) -> Interval:
    """Of independent estimates that cannot be negative. Their errors add in squares, on a log scale."""
    value = one.value * other.value
    if not one.low * other.low:
        return Interval(0.0, value, one.high * other.high)
    below = math.hypot(math.log(one.value / one.low), math.log(other.value / other.low))
    above = math.hypot(math.log(one.high / one.value), math.log(other.high / other.value))
    return Interval(value * math.exp(-below), value, value * math.exp(above))


def around(value: float, low: float, high: float, least: float = -math.inf) -> Interval:
    """For a published estimate whose bounds were worked out apart from it, and so may not hold it."""
    return Interval(*(max(float(figure), least) for figure in (min(low, value), value, max(high, value))))
