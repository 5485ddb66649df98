"""What the cases with fields must reach, and their tables."""

from collections import defaultdict
from collections.abc import Sequence

from studies.accuracy.field_cases import StepSize
from studies.accuracy.report import PAGE, targets_table
from studies.accuracy.targets import COVERAGE, Outcome, Target, Verdict
from studies.pages import markdown_table, percent, rewrite_part


def _rms(function: str, title: str, limit: float, from_history: bool) -> Target:
    return Target(
        f"RMS error of the victim's {title}{', from history' * from_history}",
        lambda outcome: function in outcome.case.goals and bool(outcome.case.workload.age) == from_history,
        lambda outcome: outcome.rms_error,
        limit,
        noise=0.71,
    )


def _is_size(outcome: Outcome) -> bool:
    return isinstance(outcome.case, StepSize)


FIELD_TARGETS = [
    COVERAGE._replace(applies=lambda outcome: not _is_size(outcome)),
    _rms("distinct", "sources", 0.07, from_history=False),
    _rms("count", "bytes", 0.05, from_history=False),
    _rms("distinct", "sources", 0.14, from_history=True),
    _rms("count", "bytes", 0.10, from_history=True),
    Target(
        "The size of a step on disk, under the worst seed",
        _is_size,
        lambda outcome: float(outcome.scores.error.max()) / 1000,
        limit=80,
        noise=0,
        show="{:.1f} kB".format,
    ),
]


def write_fields(outcomes: Sequence[Outcome], verdicts: Sequence[Verdict]) -> None:
    rewrite_part(PAGE, "fields", "\n\n".join([targets_table(verdicts), *field_tables(outcomes)]))


def field_tables(outcomes: Sequence[Outcome]) -> list[str]:
    """One of the victim's figures, and one of the smaller workloads."""
    victim = [
        [f"`{one.case.goals[0]}`", one.case.setting, one.seeds]
        + [percent(figure) for figure in (one.coverage, one.bias, one.rms_error, one.half_width)]
        for one in outcomes
        if one.case.goals
    ]
    by_setting = defaultdict(list)
    for outcome in outcomes:
        if not (outcome.case.goals or _is_size(outcome)):
            by_setting[outcome.case.setting].append(outcome)
    smaller = [
        [setting, alike[0].seeds, percent(min(one.coverage for one in alike))]
        + [percent(one.median_error) for one in alike[:2]]
        for setting, alike in by_setting.items()
    ]
    errors = [f"Median error of the victim's `{function}`" for function in ("distinct", "count")]
    return [
        markdown_table(["Query", "Where", "Seeds", "Coverage", "Bias", "RMS error", "Half-width"], victim),
        markdown_table(["10,000 flows", "Seeds", "Least coverage", *errors], smaller),
    ]
