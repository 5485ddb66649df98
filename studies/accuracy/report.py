"""The study's tables and plots."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import PercentFormatter

from studies.accuracy.targets import Outcome, Verdict
from studies.accuracy.workloads import WHOLE
from studies.pages import DOCS, markdown_table, percent, plot, rewrite_part

PAGE = DOCS / "accuracy.md"
_NEGLIGIBLE = 1e-3


def targets_table(verdicts: Sequence[Verdict]) -> str:
    rows = []
    for verdict in (one for one in verdicts if one.outcomes):
        target = verdict.target
        # The noise of a case that runs for few seeds would hide the others.
        seeds = max(outcome.seeds for outcome in verdict.outcomes)
        worst = (verdict.misses or [outcome for outcome in verdict.outcomes if outcome.seeds == seeds])[0]
        rows.append(
            [
                target.title,
                f"{'at least' if target.at_least else 'at most'} {target.show(target.limit)}",
                target.show(target.figure(worst)) + (" (missed)" if verdict.misses else ""),
                f"`{worst.case.question}`: {worst.case.setting}",
                len(verdict.outcomes),
            ]
        )
    return markdown_table(["What", "Target", "Worst", "Where", "Cases"], rows)


def write_page(outcomes: Sequence[Outcome], verdicts: Sequence[Verdict]) -> None:
    seeds = max(outcome.seeds for outcome in outcomes)
    rewrite_part(PAGE, "targets", f"{len(outcomes)} cases, {seeds:,} seeds.\n\n{targets_table(verdicts)}")
    rewrite_part(PAGE, "estimators", _estimators_table([each for each in outcomes if each.seeds == seeds]))
    rewrite_part(PAGE, "cancelling", _cancelling_table(outcomes))
    _plot_sizes(outcomes)
    _plot_intervals([outcome for outcome in outcomes if outcome.seeds == seeds])


def write_targets(part: str, outcomes: Sequence[Outcome], verdicts: Sequence[Verdict]) -> None:
    rewrite_part(
        PAGE, part, f"{len(outcomes)} cases, {outcomes[0].seeds:,} seeds.\n\n{targets_table(verdicts)}"
    )


def write_hard(outcomes: Sequence[Outcome], verdicts: Sequence[Verdict]) -> None:
    write_targets("hard", outcomes, verdicts)
    rewrite_part(PAGE, "hard-cases", cases_table(outcomes))


def cases_table(outcomes: Sequence[Outcome]) -> str:
    rows = [
        [
            f"`{each.case.question}`",
            each.case.workload.name,
            *map(percent, (each.coverage, each.bias, each.median_error, each.rms_error, each.half_width)),
        ]
        for each in outcomes
        if np.ndim(each.case.truth) == 0 and each.case.truth and each.rms_error > _NEGLIGIBLE
    ]
    return markdown_table(
        ["Query", "Keys", "Coverage", "Bias", "Median error", "RMS error", "Half-width"], rows
    )


def _estimators_table(outcomes: Sequence[Outcome]) -> str:
    by_question = defaultdict(list)
    for outcome in outcomes:
        by_question[outcome.case.question].append(outcome)
    rows = []
    for question, alike in by_question.items():
        standard = [outcome for outcome in alike if outcome.is_standard]
        rows.append(
            [
                f"`{question}`",
                len(alike),
                percent(min(outcome.coverage for outcome in alike)),
                percent(max(outcome.rms_error for outcome in standard)),
                percent(max(outcome.half_width for outcome in standard)),
            ]
        )
    return markdown_table(["Query", "Cases", "Least coverage", "Worst RMS error", "Widest half-width"], rows)


def _cancelling_table(outcomes: Sequence[Outcome]) -> str:
    rows = [
        [each.case.setting, each.seeds, *map(percent, (each.coverage, each.rms_error, each.half_width))]
        for each in outcomes
        if each.proof_in_windows
    ]
    return markdown_table(["Keys", "Seeds", "Coverage", "RMS error", "Half-width"], rows)


def _plot_sizes(outcomes: Sequence[Outcome]) -> None:
    sized = [
        each for each in outcomes if each.case.workload.name.endswith(" keys") and each.case.window == WHOLE
    ]
    with plot(DOCS / "images" / "accuracy-distinct.svg") as (axes,):
        keys = [each.case.truth for each in sized]
        axes.plot(keys, [each.half_width for each in sized], "s--", label="half-width of the 95% interval")
        axes.plot(keys, [each.high_error for each in sized], "o-", label="95th-percentile error")
        axes.plot(keys, [each.rms_error for each in sized], "^-", label="RMS error")
        axes.set(xscale="log", xlabel="distinct keys", title="distinct over a whole stream, k = 4096")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.legend()


def _plot_intervals(outcomes: Sequence[Outcome]) -> None:
    estimated = [each for each in outcomes if each.high_error > 1e-4 and each.half_width > 1e-4]
    with plot(DOCS / "images" / "accuracy-intervals.svg", panels=2) as (coverage, widths):
        coverage.hist([each.coverage for each in estimated], bins=40, range=(0.9, 1))
        coverage.axvline(0.93, color="black", linestyle="--")
        coverage.set(xlabel="intervals that hold the truth", ylabel="cases")
        coverage.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        for ragged, label in ((False, "whole stream or aligned window"), (True, "ragged window")):
            chosen = [each for each in estimated if each.case.window.ragged == ragged]
            errors, half_widths = [each.high_error for each in chosen], [each.half_width for each in chosen]
            widths.loglog(errors, half_widths, "x" if ragged else ".", markersize=4, label=label)
        widths.plot([1e-4, 1], [1e-4, 1], color="black", linewidth=0.6)
        widths.set(xlabel="95th-percentile relative error", ylabel="relative half-width")
        widths.legend()
