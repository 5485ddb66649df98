"""A short run of the two experiments in which the default must beat the published method fivefold."""

import numpy as np

from studies.experiments import set_expressions, sliding_windows
from studies.experiments.measures import rms, sketch_bytes


def test_set_expressions_at_equal_bytes_of_the_whole_sketch():
    budget = sketch_bytes("two_level", {"two_level_copies": 128})
    default, weight = set_expressions.default_errors(0, set_expressions.largest_k_within(budget))
    assert weight <= budget
    assert 5 * rms(default) <= rms(set_expressions.published_errors(0, 128)) < 1.5


def test_sliding_windows_at_equal_bytes_of_what_answers():
    budget = sliding_windows.bytes_that_answer(500)
    default, (sample, _) = sliding_windows.default_errors(0, sliding_windows.k_within(budget))
    assert sample <= budget
    published = sliding_windows.published_errors(0, 500)
    assert 5 * np.mean(abs(default)) <= np.mean(abs(published)) < 0.25
