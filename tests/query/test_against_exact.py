"""Random streams and queries, answered by sketchd and by the exact engine."""

import pytest

from sketchd.db.tuning import Tuning
from sketchd.model.messages import SketchdError
from tests.engines import OpenEngine
from tests.exact.functions import NoMeaningError
from tests.exact.generate import FieldScenario, Scenario
from tests.exact.language import Last
from tests.query.checking import assert_mostly_covered, compare, is_rightly_refused, load

ROUNDING = 1e-6


# Sends even short streams through the sketches, so that the exact engine can keep up.
EARLY_FOLDS = Tuning(tail_rows=(37, 37))
# And has readers take a few series at a time, as they do where there are many.
SMALL_PIECES = EARLY_FOLDS._replace(piece_rows=32)
# And has kernels answer all rows of a `by` at once, however few they are.
COHORTS = EARLY_FOLDS._replace(few_rows=0, cohort_entries=4000)
TUNINGS = ["whole", "in pieces", "in cohorts"]
each_tuning = pytest.mark.parametrize("tuning", [EARLY_FOLDS, SMALL_PIECES, COHORTS], ids=TUNINGS)


def engine_for(scenario, seed, tuning=None, **settings):
    settings |= {
        "numeric": True,
        "horizon": f"{scenario.horizon}ms",
        "deletion_proof": scenario.random.choice(["stream", "windows", "off"]),
    }
    engine = OpenEngine(
        seed=seed, streams=scenario.rules(settings), timezone=scenario.timezone, clock="event", tuning=tuning
    )
    assert load(engine, scenario.updates) == []
    engine.advance(scenario.now / 1000)
    return engine


def comparisons(seed, updates, keys, queries, kind=Scenario, **settings):
    """Yields each query that has a meaning and is answered, and how its rows compare."""
    scenario = kind(seed, updates, keys)
    engine, exact = engine_for(scenario, seed, **settings), scenario.exact_engine()
    for _ in range(queries):
        query = scenario.query()
        try:
            answer = engine.query(str(query))
            yield query, compare(query, answer, exact.query(query, scenario.now), scenario.field_names), exact
        except NoMeaningError:
            continue
        except Exception as error:
            if not is_rightly_refused(error, scenario, exact, query):
                error.add_note(f"seed {seed}: {query}")
                raise


@pytest.mark.parametrize(("updates", "keys", "seeds"), [(6, 3, 30), (60, 12, 30), (1000, 300, 4)])
@pytest.mark.parametrize("tuning", [None, Tuning(piece_rows=32), Tuning(few_rows=0)], ids=TUNINGS)
def test_up_to_1000_updates_every_answer_is_exact(updates, keys, seeds, tuning):
    for seed in range(seeds):
        for query, rows, exact in comparisons(seed, updates, keys, queries=30, tuning=tuning):
            assert all(row.covered for row in rows), f"seed {seed}: {query}"
            assert all(row.exact for row in rows) or exact.overdraws(query), f"seed {seed}: {query}"


@each_tuning
def test_while_samples_hold_every_key_the_bounds_of_ragged_windows_never_miss(tuning):
    inexact = 0
    for seed in range(30):
        for query, rows, _ in comparisons(seed, updates=250, keys=40, queries=30, tuning=tuning):
            assert all(row.covered for row in rows), f"seed {seed}: {query}"
            inexact += sum(not row.exact for row in rows)
    assert inexact > 100


@each_tuning
def test_intervals_of_overflowing_sketches_mostly_hold_the_truth(tuning):
    assert_mostly_covered(
        one
        for seed in range(30)
        for one in comparisons(seed, updates=500, keys=400, queries=40, k=16 << seed % 3, tuning=tuning)
    )


@pytest.mark.parametrize(("updates", "keys", "seeds"), [(6, 3, 12), (60, 12, 20), (600, 150, 3)])
def test_with_fields_small_cases_are_exact_and_have_every_row(updates, keys, seeds):
    for seed in range(seeds):
        for query, rows, exact in comparisons(seed, updates, keys, queries=25, kind=FieldScenario):
            assert all(row.covered for row in rows), f"seed {seed}: {query}"
            assert all(row.exact for row in rows) or exact.overdraws(query), f"seed {seed}: {query}"


def test_while_samples_hold_every_record_no_bound_misses():
    inexact = 0
    for seed in range(18):
        tuning = (EARLY_FOLDS, SMALL_PIECES, COHORTS)[seed % 3]
        for query, rows, _ in comparisons(seed, 250, 40, queries=25, kind=FieldScenario, tuning=tuning):
            assert all(row.covered for row in rows), f"seed {seed}: {query}"
            inexact += sum(not row.exact for row in rows)
    assert inexact > 50


def test_intervals_of_overflowing_samples_of_records_mostly_hold_the_truth():
    assert_mostly_covered(
        one
        for seed in range(12)
        # Among few keys, most are capped.
        for one in comparisons(seed, 800, (400, 20)[seed % 2], 25, FieldScenario, k=16, tuning=EARLY_FOLDS)
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tuning", [None, Tuning(piece_rows=512)], ids=["whole", "in pieces"])
def test_streams_long_enough_to_fill_the_levels(seed, tuning):
    rows = [
        row
        for _, rows, _ in comparisons(seed, updates=12_000, keys=6000, queries=12, k=256, tuning=tuning)
        for row in rows
    ]
    assert sum(row.covered for row in rows) >= 0.93 * len(rows) - 1


@pytest.mark.parametrize("confidence", [1e-300, 0.5, 0.95, 1 - 2**-53])
def test_intervals_stay_inside_logical_limits_at_any_confidence(confidence):
    def ask(query):
        (row,) = engine.query(query, confidence=confidence).results
        assert row.value is None or row.low <= row.value <= row.high, query
        return row

    for seed in range(4):
        scenario = Scenario(seed, updates=500, keys=400)
        engine = engine_for(scenario, seed, EARLY_FOLDS, k=16)
        for _ in range(6):
            a, b = scenario.selector(), scenario.selector()
            try:
                both, either, only = (ask(f"distinct({a} {operator} {b})") for operator in "&|-")
            except SketchdError:
                assert Last in (type(a.window), type(b.window))
                continue
            left, right, overlap = ask(f"distinct({a})"), ask(f"distinct({b})"), ask(f"jaccard({a}, {b})")
            assert 0 <= both.low <= both.high <= min(left.high, right.high) + ROUNDING
            assert max(left.low, right.low) - ROUNDING <= either.low
            assert either.high <= left.high + right.high + ROUNDING
            assert 0 <= only.low <= only.high <= left.high + ROUNDING
            assert overlap.value is None or 0 <= overlap.low <= overlap.high <= 1
            assert ask(f"selfjoin({a})").low >= 0
            assert ask(f"moment(4, {a})").low >= 0
            assert ask(f"variance(distinct({a}))").low >= 0
