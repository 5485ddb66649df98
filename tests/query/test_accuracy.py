"""A short run of `make accuracy`."""

import numpy as np
import pytest

from studies.accuracy.cases import Score, run_trial, short_study
from studies.accuracy.field_cases import field_study
from studies.accuracy.field_targets import FIELD_TARGETS, field_tables
from studies.accuracy.hard_cases import hard_study
from studies.accuracy.hard_targets import HARD_TARGETS
from studies.accuracy.targets import judge, outcomes_of

SEEDS, HARD_SEEDS, FIELD_SEEDS = 30, 6, 4


@pytest.fixture(scope="module")
def study():
    return short_study()


@pytest.fixture(scope="module")
def trials(study):
    return [run_trial(study, seed) for seed in range(SEEDS)]


def test_every_target_is_checked_and_met(study, trials):
    for verdict in judge(outcomes_of(study, trials)):
        assert verdict.outcomes, verdict.target.title
        assert [str(miss.case) for miss in verdict.misses] == [], verdict.target.title


def test_the_estimates_together_hold_the_truth_as_often_as_they_claim(study, trials):
    outcomes = outcomes_of(study, trials)
    estimated = [each.coverage for each in outcomes if each.is_standard and each.rms_error > 0.002]
    assert len(estimated) > 30
    assert np.mean(estimated) >= 0.93


def test_bad_scores_miss_every_target(study, trials):
    bad = Score(error=0.3, half_width=1, covered=0.5, few_samples=0, top_found=7, theta_error=0.1)
    verdicts = judge(outcomes_of(study, [np.broadcast_to(bad, trial.shape) for trial in trials]))
    assert all(verdict.misses for verdict in verdicts)


@pytest.mark.long
def test_the_hard_cases_meet_their_targets_and_bad_scores_miss_them():
    study = hard_study()
    trials = [run_trial(study, seed) for seed in range(HARD_SEEDS)]
    for verdict in judge(outcomes_of(study, trials), HARD_TARGETS):
        assert verdict.outcomes, verdict.target.title
        assert [str(miss.case) for miss in verdict.misses] == [], verdict.target.title
    bad = Score(error=2000, half_width=10**5, covered=0, few_samples=0, top_found=7, exact=0.5, cannot_tell=0)
    verdicts = judge(
        outcomes_of(study, [np.broadcast_to(bad, trial.shape) for trial in trials]), HARD_TARGETS
    )
    assert all(verdict.misses for verdict in verdicts)


def test_the_cases_with_fields_meet_their_targets_and_bad_scores_miss_them():
    study = field_study(flows=50_000, share_of_seeds=1)
    trials = [run_trial(study, seed) for seed in range(FIELD_SEEDS)]
    outcomes = outcomes_of(study, trials)
    for verdict in judge(outcomes, FIELD_TARGETS):
        assert verdict.outcomes, verdict.target.title
        assert [str(miss.case) for miss in verdict.misses] == [], verdict.target.title
    assert np.nanmean([outcome.coverage for outcome in outcomes]) >= 0.93
    assert all("from history" in table or "in steps of" in table for table in field_tables(outcomes))
    bad = Score(error=10**5, half_width=1, covered=0, few_samples=0)
    verdicts = judge(
        outcomes_of(study, [np.broadcast_to(bad, trial.shape) for trial in trials]), FIELD_TARGETS
    )
    assert all(verdict.misses for verdict in verdicts)
