"""Quantiles of values of which only the range, the mean and the variance are known.

The distribution that assumes least has the density exp(a x + b x^2): a cut normal, a flat or sloping one,
or a U. Newton's method fits it on a grid, for many sets of values at once. A beta distribution needs no
fitting, but misses the 99th percentile of a cut normal by up to 0.3 standard deviations.
"""

import numpy as np

from sketchd.sketches.arrays import Floats

_NODES = np.linspace(0, 1, 65)
_CELL_EDGES = np.r_[0, (_NODES[1:] + _NODES[:-1]) / 2, 1]
_REACH = 7  # In standard deviations. The grid leaves out what is further from the mean.
_MOST_STEPS = 60
_TOLERANCE = 1e-12
_MARGIN = 1e-9  # No density has its mean at an end of its range, or the least or the greatest variance.


def fitted_quantiles(
    least: Floats, greatest: Floats, mean: Floats, variance: Floats, share: Floats
) -> Floats:
    """They never fall as `share` rises. Impossible moments count as the nearest possible ones."""
    width = greatest - least
    centre = np.clip((mean - least) / width, _MARGIN, 1 - _MARGIN)
    # Squares of values may overflow or vanish, which leaves the variance unknown.
    part_of_most = np.nan_to_num(variance / (width**2 * centre * (1 - centre)), nan=1 / 3)
    spread = np.clip(part_of_most, _MARGIN, 1 - _MARGIN) * centre * (1 - centre)
    # A mean close to one end owes its variance to a few values far towards the other.
    start = np.maximum(centre - np.maximum(_REACH * np.sqrt(spread), _REACH * spread / (1 - centre)), 0)
    end = np.minimum(centre + np.maximum(_REACH * np.sqrt(spread), _REACH * spread / centre), 1)
    scores = ((start - centre)[:, None] + np.outer(end - start, _NODES)) / np.sqrt(spread)[:, None]
    place = start + (end - start) * _on_grid(_fitted_masses(scores), share)
    return np.asarray(np.clip(least + width * place, least, greatest))


def _fitted_masses(scores: Floats) -> Floats:
    """A mass for each score, so that each row has mean 0 and variance 1. It minimises the dual."""
    squares = np.square(scores) - 1
    logs = np.log(np.diff(_CELL_EDGES)) - squares / (2 + np.abs(scores).max(axis=1, keepdims=True) / _REACH)
    masses, dual = _normalised(logs)
    rows, strides = np.arange(len(scores)), np.ones(len(scores))
    for _ in range(_MOST_STEPS):
        step, gain = _newton_step(masses[rows], scores[rows], squares[rows])
        rows, step = rows[gain > _TOLERANCE], step[gain > _TOLERANCE]
        if not len(rows):
            break
        tried = logs[rows] + strides[rows, None] * step
        new_masses, new_dual = _normalised(tried)
        better = new_dual < dual[rows]
        moved = rows[better]
        logs[moved], masses[moved], dual[moved] = tried[better], new_masses[better], new_dual[better]
        strides[rows] = np.where(better, np.minimum(2 * strides[rows], 1), strides[rows] / 4)
    return masses


def _newton_step(masses: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """What to add to the masses' logarithms so that both terms average 0, and how much that promises."""

    def mean(terms: Floats) -> Floats:
        return np.asarray(np.einsum("ij,ij->i", masses, terms)[:, None])

    # Without its part that goes with the first term, the second can be solved for alone.
    centred = first - mean(first)
    first_variance = mean(np.square(centred))
    second = second - first * (mean(centred * second) / first_variance)
    second_variance = mean(np.square(second - mean(second)))
    step = -first * (mean(first) / first_variance) - second * (mean(second) / second_variance)
    return step, -mean(step)[:, 0]


def _normalised(logs: Floats) -> tuple[Floats, Floats]:
    """The masses, and the logarithm of what they added up to."""
    largest = logs.max(axis=1)
    masses = np.exp(logs - largest[:, None])
    total = masses.sum(axis=1)
    return masses / total[:, None], largest + np.log(total)


def _on_grid(masses: Floats, share: Floats) -> Floats:
    """Each node's mass is spread evenly over its cell."""
    before = masses.cumsum(axis=1) - masses
    parts = np.clip((share[:, None] - before) / np.maximum(masses, _TOLERANCE), 0, 1)
    return np.asarray((parts * np.diff(_CELL_EDGES)).sum(axis=1))
