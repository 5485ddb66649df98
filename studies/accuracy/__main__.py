"""Runs the study, prints its table, and exits with 1 if a target is missed."""

import argparse
import functools
import sys

from studies.accuracy.cases import full_study, history_study, run_trial
from studies.accuracy.field_cases import field_study
from studies.accuracy.field_targets import FIELD_TARGETS, write_fields
from studies.accuracy.hard_cases import hard_study
from studies.accuracy.hard_targets import HARD_TARGETS
from studies.accuracy.report import PAGE, targets_table, write_hard, write_page, write_targets
from studies.accuracy.targets import FULL_SEEDS, TARGETS, judge, outcomes_of
from studies.seeds import run_seeds

PARTS = {
    "live": (full_study, TARGETS, write_page),
    "history": (history_study, TARGETS, functools.partial(write_targets, "history")),
    "hard": (hard_study, HARD_TARGETS, write_hard),
    "fields": (field_study, FIELD_TARGETS, write_fields),
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m studies.accuracy", description=__doc__)
    parser.add_argument(
        "--seeds", type=int, default=FULL_SEEDS, help=f"{FULL_SEEDS} or more also rewrite docs/{PAGE.name}"
    )
    parser.add_argument("--only", choices=PARTS)
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    return max([_run(part, arguments.seeds) for part in ([arguments.only] if arguments.only else PARTS)])


def _run(part: str, seeds: int) -> int:
    make_study, targets, write = PARTS[part]
    study = make_study()
    outcomes = outcomes_of(study, run_seeds(functools.partial(run_trial, study), range(seeds), "Seeds"))
    verdicts = judge(outcomes, targets)
    print(targets_table(verdicts))
    if seeds >= FULL_SEEDS:
        write(outcomes, verdicts)
    for verdict in verdicts:
        target = verdict.target
        for miss in verdict.misses:
            print(
                f"Missed: {target.title}: {target.show(target.figure(miss))} for {miss.case}", file=sys.stderr
            )
    return int(any(verdict.misses for verdict in verdicts))


if __name__ == "__main__":
    sys.exit(main())
