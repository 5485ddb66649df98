"""The promises, and whether the scores keep them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from studies.accuracy.cases import Case, Score
from studies.accuracy.truth import Floats
from studies.accuracy.workloads import DEFAULT_K, WHOLE
from studies.pages import percent

FULL_SEEDS = 1000

_STANDARD_ERRORS = 4
_HIGHER_ORDER = ("moment", "central(3", "variance(selfjoin", "variance(join")
_NOT_SAMPLED = ("frequency", "variance(frequency", "contains", "topk", "min", "max")


@dataclass(frozen=True)
class Outcome:
    """One case over all of its seeds. Errors and widths are relative to the truth."""

    case: Case
    scores: Score
    """Each field is an array."""

    @property
    def seeds(self) -> int:
        return len(self.scores.error)

    @property
    def coverage(self) -> float:
        return float(np.mean(self.scores.covered))

    @property
    def rms_error(self) -> float:
        return _rms(self.scores.error)

    @property
    def high_error(self) -> float:
        """The 95th percentile."""
        return float(np.quantile(np.abs(self.scores.error), 0.95))

    @property
    def median_error(self) -> float:
        return float(np.median(np.abs(self.scores.error)))

    @property
    def bias(self) -> float:
        return float(np.mean(self.scores.error))

    @property
    def half_width(self) -> float:
        return float(np.median(self.scores.half_width))

    @property
    def excess_width(self) -> float:
        """The half-width, as a share of the most that is allowed."""
        return self.half_width / max(1.5 * self.high_error, 0.03)

    def asks(self, *questions: str) -> bool:
        return self.case.question in questions and self.is_standard

    @property
    def is_standard(self) -> bool:
        """Whether it has the default k, and a whole stream or an aligned window."""
        return self.has_default_k and not self.case.window.ragged

    @property
    def has_default_k(self) -> bool:
        return self.case.workload.settings.get("k", DEFAULT_K) == DEFAULT_K and not self.case.workload.age

    @property
    def deletes(self) -> bool:
        return self.case.workload.streams["a"].deltas is not None

    @property
    def proof_in_windows(self) -> bool:
        return self.case.workload.settings.get("deletion_proof") == "windows"


class Target(NamedTuple):
    title: str
    applies: Callable[[Outcome], bool]
    figure: Callable[[Outcome], float]
    limit: float
    noise: float
    """The standard error of the figure after one seed, as a share of the limit."""
    at_least: bool = False
    show: Callable[[float], str] = percent

    def met_by(self, outcome: Outcome) -> bool:
        """A run of fewer than 1,000 seeds is allowed its sampling noise. A full run is allowed nothing."""
        slack = _STANDARD_ERRORS * self.noise / math.sqrt(outcome.seeds) * (outcome.seeds < FULL_SEEDS)
        figure = self.figure(outcome)
        return figure >= self.limit * (1 - slack) if self.at_least else figure <= self.limit * (1 + slack)


class Verdict(NamedTuple):
    target: Target
    outcomes: list[Outcome]
    """The worst first."""

    @property
    def misses(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if not self.target.met_by(outcome)]


def _rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(np.square(errors))))


def _rests_on_samples(outcome: Outcome) -> bool:
    return (
        outcome.is_standard
        and not outcome.case.question.startswith(_HIGHER_ORDER + _NOT_SAMPLED)
        and np.mean(outcome.scores.few_samples) < 0.5
    )


def _is_plain_distinct(outcome: Outcome) -> bool:
    window = outcome.case.window
    promised = window == WHOLE or not (window.offset or outcome.deletes)
    return outcome.case.question == "distinct(A)" and outcome.has_default_k and promised


def _error_target(title: str, limit: float, applies: Callable[[Outcome], bool]) -> Target:
    return Target(f"RMS error of {title}", applies, lambda outcome: outcome.rms_error, limit, noise=0.71)


def _ranking_target(question: str) -> Target:
    return Target(
        f"How many of the true ten `{question}` finds, on Zipf 1.1",
        lambda outcome: outcome.asks(question) and outcome.case.workload.skew == 1.1,
        lambda outcome: float(np.mean(outcome.scores.top_found)),
        limit=9,
        noise=0.07,
        at_least=True,
        show="{:.2f}".format,
    )


COVERAGE = Target(
    "Share of 95% intervals that hold the truth",
    lambda outcome: True,
    lambda outcome: outcome.coverage,
    limit=0.93,
    noise=0.28,
    at_least=True,
)
TARGETS = [
    COVERAGE,
    Target(
        "Half-width, over the larger of 1.5 times the 95th-percentile error and 3% of the value",
        _rests_on_samples,
        lambda outcome: outcome.excess_width,
        limit=1,
        noise=1,
        show="{:.2f}".format,
    ),
    _error_target(
        "`distinct`: whole streams, and insert-only windows that end now", 0.018, _is_plain_distinct
    ),
    _error_target(
        '`distinct` in a window whose keys cancel, with `deletion_proof = "windows"`',
        0.025,
        lambda outcome: (
            outcome.asks("distinct(A)") and outcome.proof_in_windows and outcome.case.window != WHOLE
        ),
    ),
    _error_target(
        "`distinct` from history, without deletions and on the edges of steps",
        0.035,
        lambda outcome: (
            outcome.case.question == "distinct(A)"
            and outcome.case.workload.age > 0
            and not (outcome.deletes or outcome.case.window.ragged)
        ),
    ),
    Target(
        "RMS error of an intersection that is 1/8 of its union, over that of DataSketches theta",
        lambda outcome: outcome.case.against_theta,
        lambda outcome: outcome.rms_error / _rms(outcome.scores.theta_error),
        limit=1.1,
        noise=1,
        show="{:.2f}".format,
    ),
    _error_target("`selfjoin`", 0.03, lambda outcome: outcome.asks("selfjoin(A)")),
    _error_target(
        "`join` of Zipf streams",
        0.05,
        lambda outcome: outcome.asks("join(A, B)") and outcome.case.workload.skew > 0,
    ),
    _error_target("`variance(distinct)`", 0.03, lambda outcome: outcome.asks("variance(distinct(A))")),
    _error_target(
        "`variance(selfjoin)` and `moment(3)`, on uniform keys and on Zipf 0.8 or more",
        0.10,
        lambda outcome: (
            outcome.asks("variance(selfjoin(A))", "moment(3, A)") and not 0 < outcome.case.workload.skew < 0.8
        ),
    ),
    _ranking_target("topk(10, A)"),
    _ranking_target("spreaders(10, A)"),
]


def outcomes_of(study: Sequence[Sequence[Case]], trials: Sequence[Floats]) -> list[Outcome]:
    by_case = np.stack(trials, axis=2)
    cases = [case for cases in study for case in cases]
    return [
        Outcome(case, Score(*scores[:, ~np.isnan(scores[0])]))
        for case, scores in zip(cases, by_case, strict=True)
    ]


def judge(outcomes: Sequence[Outcome], targets: Sequence[Target] = TARGETS) -> list[Verdict]:
    return [
        Verdict(
            target, sorted(filter(target.applies, outcomes), key=target.figure, reverse=not target.at_least)
        )
        for target in targets
    ]
