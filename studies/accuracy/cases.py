"""What the study asks of which workload, and what each answer scores."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from datasketches import theta_intersection, update_theta_sketch

from sketchd.engine import Engine
from sketchd.model.messages import Row
from studies.accuracy import truth
from studies.accuracy.truth import Exact, Floats, Questions, Truth
from studies.accuracy.workloads import (
    ALIGNED,
    BRIEF,
    NOW,
    RAGGED,
    RAGGED_PAST,
    Window,
    Workload,
    cancelling,
    mixed,
    overlapping,
    sized,
)

SIZES = (1000, 5000, 10_000, 14_000, 19_000, 27_000, 38_000)
"""In distinct keys. The levels' sample is smallest just past k times a power of two."""

_ROUNDING = 1e-8
_THETA_LG_K = 12


class Score(NamedTuple):
    """Of one answer. For a list of keys, `error` and `half_width` are those of its first row."""

    error: float
    half_width: float
    covered: float
    few_samples: float
    top_found: float = np.nan
    theta_error: float = np.nan
    exact: float = np.nan
    cannot_tell: float = np.nan
    """Whether a warning says so."""


NO_SCORE = Score(*[np.nan] * len(Score._fields))


@dataclass(frozen=True)
class Case:
    workload: Workload
    window: Window
    question: str
    truth: Truth
    against_theta: bool = False
    goals: tuple[str, ...] = ()
    """The targets that are set for this case in particular."""

    @property
    def query(self) -> str:
        return self.question.replace("A", f"a{self.window.text}").replace("B", f"b{self.window.text}")

    @property
    def setting(self) -> str:
        return f"{self.workload.name}; {self.window.name}"

    def __str__(self) -> str:
        return f"{self.question} on {self.setting}"

    def score(self, engine: Engine, seed: int) -> Score:
        answer = engine.query(self.query, at=NOW if self.workload.age else None)
        listing = isinstance(self.truth, np.ndarray)
        rows = [row for row in answer.results if row.key is not None]
        if not rows:  # It lists nothing, so it has no score.
            return NO_SCORE
        truths = [self.truth_of(row) for row in rows]
        covered = [
            row.low - abs(true) * _ROUNDING <= true <= row.high + abs(true) * _ROUNDING
            for row, true in zip(rows, truths, strict=True)
        ]
        first, scale = rows[0], abs(truths[0]) or 1.0
        return Score(
            error=(first.value - truths[0]) / scale,
            half_width=(first.high - first.low) / 2 / scale,
            covered=sum(covered) / len(covered),
            few_samples=any("few samples" in warning for warning in answer.warnings),
            top_found=sum(np.abs(truths) >= self._tenth_largest) if listing else np.nan,
            theta_error=_theta_intersection(self.workload, seed) / scale - 1
            if self.against_theta
            else np.nan,
            exact=all(row.exact for row in answer.results) and len(rows) == len(answer.results),
            cannot_tell=any("cannot tell" in warning for warning in answer.warnings),
        )

    def truth_of(self, row: Row) -> float:
        return float(self.truth[int(str(row.key))] if isinstance(self.truth, np.ndarray) else self.truth)

    @cached_property
    def _tenth_largest(self) -> float:
        return float(np.partition(np.abs(self.truth), -10)[-10])


def full_study() -> list[list[Case]]:
    """The cases of each workload."""
    workloads = [
        mixed(8000, 0.8, RAGGED_PAST, stretch=6, k=64),
        mixed(80_000, 0, RAGGED, stretch=2),
        mixed(60_000, 0.5, RAGGED),
        mixed(50_000, 0.8, RAGGED_PAST, numeric=True),
        mixed(30_000, 0, RAGGED, "half deleted", numeric=True, grouped=True),
        mixed(30_000, 0.5, RAGGED_PAST, "half deleted"),
        mixed(100_000, 1.1, RAGGED, "every other key deleted", grouped=True),
        mixed(24_000, 0, RAGGED_PAST, "uncertain, retracted"),
        mixed(30_000, 0.5, RAGGED, "uncertain", numeric=True),
        mixed(40_000, 0.8, RAGGED, "uncertain"),
    ]
    counted = [
        *map(sized, SIZES),
        sized(200_000, ALIGNED, RAGGED, BRIEF),
        cancelling(44_000, 0.5),
        cancelling(30_000, 0.001),
        cancelling(10_000_000, 0.001, share_of_seeds=50),
    ]
    return [
        *(_cases(workload, _questions_for(workload)) for workload in workloads),
        *(_cases(workload, truth.DISTINCT) for workload in counted),
        _cases(overlapping(60_000), truth.INTERSECTION, against_theta=True),
    ]


def history_study() -> list[list[Case]]:
    workloads = [
        mixed(40_000, 0, RAGGED).in_steps_of("a minute"),
        mixed(30_000, 0.8, RAGGED_PAST, numeric=True).in_steps_of("an hour"),
        mixed(30_000, 1.1, RAGGED_PAST, "half deleted", grouped=True).in_steps_of("a minute"),
        mixed(16_000, 0.5, RAGGED, "uncertain").in_steps_of("an hour"),
    ]
    counted = [
        sized(40_000, ALIGNED, Window("one step", 1), BRIEF).in_steps_of("a minute"),
        sized(8000, ALIGNED, Window("one step", 1)).in_steps_of("an hour"),
        cancelling(20_000, 0.1).in_steps_of("an hour"),
    ]
    return [
        *(_cases(workload, _questions_for(workload)) for workload in workloads),
        *(_cases(workload, truth.DISTINCT) for workload in counted),
    ]


def short_study() -> list[list[Case]]:
    workloads = [
        mixed(30_000, 0.5, RAGGED),
        mixed(50_000, 1.1, RAGGED_PAST, "half deleted", numeric=True, grouped=True),
        mixed(20_000, 0, RAGGED, "uncertain"),
    ]
    return [
        *(_cases(workload, _questions_for(workload)) for workload in workloads),
        _cases(cancelling(30_000, 0.5), truth.DISTINCT),
        _cases(sized(12_000, ALIGNED, RAGGED).in_steps_of("a minute"), truth.DISTINCT),
        _cases(overlapping(30_000), truth.INTERSECTION, against_theta=True),
    ]


def run_trial(study: list[list[Case]], seed: int) -> Floats:
    """A row for each case, and a column for each field of `Score`. NaN where this seed is passed over."""
    scores = []
    for cases in study:
        workload = cases[0].workload
        if seed % workload.share_of_seeds:
            scores += [NO_SCORE] * len(cases)
        else:
            with workload.engine(seed) as engine:
                scores += [case.score(engine, seed) for case in cases]
    return np.array(scores, np.float64)


def _questions_for(workload: Workload) -> Questions:
    stream = workload.streams["a"]
    questions = truth.ANY_DATA | (truth.CERTAIN if stream.p is None else truth.UNCERTAIN)
    if workload.settings["numeric"]:
        questions |= truth.NUMERIC | (truth.EXTREMES if stream.p is None else {})
    return questions | ({} if stream.groups is None else truth.GROUPED)


def _cases(workload: Workload, questions: Questions, against_theta: bool = False) -> list[Case]:
    domain = 1 + max(int(stream.keys.max()) for stream in workload.streams.values())
    cases = []
    for window in workload.windows:
        sides = [Exact(stream.take(window.holds(stream.t)), domain) for stream in workload.streams.values()]
        cases += [
            Case(workload, window, question, answer(sides[0], sides[-1]), against_theta)
            for question, answer in questions.items()
        ]
    return cases


def _theta_intersection(workload: Workload, seed: int) -> float:
    intersection = theta_intersection(seed)
    for stream in workload.streams.values():
        sketch = update_theta_sketch(_THETA_LG_K, seed=seed)
        for key in stream.keys.tolist():
            sketch.update(key)
        sketch.trim()
        intersection.update(sketch)
    return float(intersection.get_result().get_estimate())
