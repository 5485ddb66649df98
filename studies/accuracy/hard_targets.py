"""What the hard cases must reach. Each target applies to the cases that name its goal."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from studies.accuracy.targets import COVERAGE, Outcome, Target


def _goal(
    goal: str, title: str, figure: Callable[[Outcome], float], limit: float, noise: float = 0.0, **more: Any
) -> Target:
    return Target(title, lambda outcome: goal in outcome.case.goals, figure, limit, noise, **more)


def _rms(goal: str, title: str, limit: float) -> Target:
    return _goal(goal, f"RMS error of {title}", lambda outcome: outcome.rms_error, limit, noise=0.71)


def _worst_error(outcome: Outcome) -> float:
    return float(np.abs(outcome.scores.error).max())


def _excess_bias(outcome: Outcome) -> float:
    return abs(outcome.bias) / max(0.1, 3 * float(np.std(outcome.scores.error)) / math.sqrt(outcome.seeds))


def _share_exact(outcome: Outcome) -> float:
    return float(np.mean(outcome.scores.exact * (outcome.scores.covered == 1)))


def _share_warned(outcome: Outcome) -> float:
    """Of the answers that are not exact."""
    return float(np.mean(outcome.scores.cannot_tell[outcome.scores.exact < 1]))


_RATIO = "{:.2f}".format

HARD_TARGETS = [
    COVERAGE,
    _goal(
        "nothing",
        "The largest value of a count that is 0, out of 20,000,000",
        _worst_error,
        1000,
        show="{:,.0f}".format,
    ),
    _goal(
        "warned", "Lists with keys that may not belong, which warn of that", _share_warned, 1, at_least=True
    ),
    _goal(
        "unknown",
        "Answers about a key that is neither heavy nor sampled, which warn of that",
        _share_warned,
        1,
        at_least=True,
    ),
    _goal(
        "unbiased",
        "Bias of a sum of bytes, over the larger of 10% and three standard errors",
        _excess_bias,
        1,
        show=_RATIO,
    ),
    _goal(
        "median",
        "Its median error where a tenth of the keys are left",
        lambda outcome: outcome.median_error,
        0.25,
        noise=1.2,
    ),
    _goal(
        "exact",
        "Answers that are exact and right, where heavy keys or a difference decide them",
        _share_exact,
        1,
        at_least=True,
    ),
    _rms("inside", "a small set inside a huge one", 0.03),
    _rms("new", "the number of new sources", 0.05),
    _rms("apart", "a difference past k, which is 3% of its streams", 0.03),
    _rms("surge", "a window with a surge just past its edge", 0.1),
    _rms("victim", "the rise of a key that the other side does not list", 0.1),
    _goal(
        "share",
        "Half-width of a share, over 1.5 times its 95th-percentile error",
        lambda outcome: outcome.half_width / (1.5 * outcome.high_error),
        1,
        noise=1,
        show=_RATIO,
    ),
    _goal(
        "digits",
        "Error of `stdvar` where it is `exact`",
        lambda outcome: float(np.abs(outcome.scores.error * outcome.scores.exact).max()),
        1e-6,
        show="{:.0e}".format,
    ),
    _goal("bell", "Error of a quantile, in standard deviations of the data", _worst_error, 0.1, show=_RATIO),
    _goal(
        "changers",
        "How many of the ten keys that changed most `changes` finds",
        lambda outcome: float(np.mean(outcome.scores.top_found)),
        9,
        noise=0.07,
        at_least=True,
        show=_RATIO,
    ),
]
