"""Random streams, sealed and compacted at random. sketchd and the exact engine answer about their past."""

from itertools import product

import pytest

from sketchd.db.tuning import Tuning
from sketchd.model.messages import SketchdError
from tests.engines import OpenEngine
from tests.exact.functions import NoMeaningError
from tests.exact.generate import DAY, FieldScenario, Scenario
from tests.exact.language import Last, selectors_of
from tests.history.archives import TINY, Archive
from tests.query.checking import assert_mostly_covered, close, compare, is_rightly_refused, load

EARLY_FOLDS = Tuning(tail_rows=(37, 37))
TUNINGS = {"tails": None, "folds": EARLY_FOLDS, "cohorts": EARLY_FOLDS._replace(few_rows=0)}
each_tuning = pytest.mark.parametrize("tuning", TUNINGS.values(), ids=TUNINGS)


def archive_for(scenario, seed, folder, tuning, **settings):
    rng = scenario.random
    settings |= {"numeric": True, "horizon": f"{scenario.span // rng.choice([3, 1000])}ms", "history": "200d"}
    options = {
        "seed": seed,
        "streams": scenario.rules(settings),
        "timezone": scenario.timezone,
        "tuning": tuning,
    }
    engine = Archive(folder / str(seed), sizes=rng.choice([TINY, None]), **options)
    updates, piece = scenario.updates, len(scenario.updates) // 7 + 1
    for start in range(0, len(updates), piece):
        assert load(engine, updates[start : start + piece]) == []
        rng.choice([engine.seal, engine.settle, engine.database.cut_history, lambda: None])()
    engine.advance(scenario.now / 1000)
    if rng.random() < 0.5:
        engine.compact()
    return engine


def question(scenario):
    """A query, and a moment that is often on the edge of a step."""
    query = scenario.query()
    while any(isinstance(one.window, Last) for one in selectors_of(query)):
        query = scenario.query()
    at = scenario.moment()
    return query, scenario.random.choice([None, at, at, at - at % 60_000, at - at % 3_600_000])


def comparisons(scenario, engine, queries):
    exact = scenario.exact_engine()
    for _ in range(queries):
        query, at = question(scenario)
        try:
            answer = engine.query(str(query), at=at and at / 1000)
            yield (
                query,
                compare(query, answer, exact.query(query, scenario.now, at), scenario.field_names),
                exact,
            )
        except NoMeaningError:
            continue
        except Exception as error:
            code = error.code if isinstance(error, SketchdError) else None
            is_too_far = code in ("out_of_range", "window_too_long") and not engine.database.history
            if not (is_too_far or is_rightly_refused(error, scenario, exact, query)):
                error.add_note(f"{query} at {at}")
                raise


@each_tuning
@pytest.mark.parametrize("seed", range(12))
def test_while_steps_hold_every_update_no_bound_misses(tmp_path, tuning, seed):
    scenario = Scenario(seed, updates=300, keys=40)
    engine = archive_for(scenario, seed, tmp_path, tuning)
    for query, rows, exact in comparisons(scenario, engine, 30):
        assert all(row.covered for row in rows), str(query)
        assert tuning or all(row.exact for row in rows) or exact.overdraws(query), str(query)


@each_tuning
def test_steps_that_hold_every_key_never_miss_either(tmp_path, tuning):
    inexact = 0
    for seed in range(25):
        scenario = Scenario(seed, updates=500, keys=3)
        engine = archive_for(scenario, seed, tmp_path, tuning, history_k=80)
        for query, rows, _ in comparisons(scenario, engine, 25):
            assert all(row.covered for row in rows), f"seed {seed}: {query}"
            inexact += sum(not row.exact for row in rows)
    assert inexact > 10


@pytest.mark.long
@each_tuning
def test_intervals_of_sampled_steps_mostly_hold_the_truth(tmp_path, tuning):
    def compared(seed):
        scenario = Scenario(seed, updates=2000, keys=800)
        engine = archive_for(scenario, seed, tmp_path, tuning, k=64, history_k=16 << seed % 2)
        return comparisons(scenario, engine, 30)

    assert_mostly_covered(one for seed in range(30) for one in compared(seed))


@pytest.mark.parametrize("tuning", [None, EARLY_FOLDS], ids=["tails", "folds"])
@pytest.mark.parametrize("seed", range(5))
def test_while_history_holds_every_record_no_bound_misses(tmp_path, tuning, seed):
    scenario = FieldScenario(seed, updates=500, keys=(40, 3)[seed % 2])
    engine = archive_for(scenario, seed, tmp_path, tuning, history_k=256 if tuning else 1024)
    for query, rows, exact in comparisons(scenario, engine, 25):
        assert all(row.covered for row in rows), str(query)
        assert tuning or all(row.exact for row in rows) or exact.overdraws(query), str(query)


def test_intervals_of_sampled_records_mostly_hold_the_truth(tmp_path):
    def compared(seed):
        scenario = FieldScenario(seed, updates=1200, keys=(600, 20)[seed % 2])
        engine = archive_for(scenario, seed, tmp_path, EARLY_FOLDS, k=16, history_k=16)
        return comparisons(scenario, engine, 60)

    assert_mostly_covered(one for seed in range(6) for one in compared(seed))


@pytest.mark.parametrize(
    ("kind", "seed"), [*product([Scenario], range(12)), *product([FieldScenario], range(5))]
)
def test_without_history_the_panes_answer_as_far_as_they_reach(kind, seed):
    scenario = kind(seed, updates=300, keys=40)
    settings = {"numeric": True, "horizon": f"{scenario.horizon}ms"}
    options = {"timezone": scenario.timezone, "clock": "event", "tuning": EARLY_FOLDS}
    engine = OpenEngine(seed=seed, streams=scenario.rules(settings), **options)
    assert load(engine, scenario.updates) == []
    engine.advance(scenario.now / 1000)
    for query, rows, _ in comparisons(scenario, WithoutLacks(engine), 30):
        assert all(row.covered for row in rows), str(query)


class WithoutLacks:
    """An answer that says that it lacks updates has no claim to hold the truth, but may not be exact."""

    def __init__(self, engine):
        self.engine, self.database = engine, engine.database

    def query(self, q, at):
        answer = self.engine.query(q, at=at)
        if any("reaches past what" in warning for warning in answer.warnings):
            raise NoMeaningError
        return answer


@pytest.mark.parametrize("seed", range(10))
def test_a_range_agrees_with_single_queries_at_its_times(tmp_path, seed):
    scenario = Scenario(seed, updates=600, keys=200)
    engine = archive_for(scenario, seed, tmp_path, EARLY_FOLDS, k=64, history_k=16)
    step, compared = max(scenario.span // 7 // 60_000 * 60, 7), 0
    start = (
        (scenario.now - scenario.span) // 60_000 * 60
        if scenario.span > DAY
        else scenario.now / 1000 - 7 * step
    )
    for _ in range(12):
        q = str(question(scenario)[0])
        try:
            found = engine.over(q, start, start + 9 * step, step)
        except SketchdError as error:
            assert error.code == "unsupported"  # noqa: PT017
            continue
        for place, time in enumerate(found.times):
            single = engine.query(q, at=time).results if time <= engine.now else []
            wanted = {(str(row.labels), row.key): row for row in single if row.key is not None}
            listed = [row for row in found.results if row.exact[place] is not None]
            assert len(listed) == len(single), q
            for row in listed:
                if one := wanted.get((str(row.labels), row.key)):
                    assert row.exact[place] == one.exact, q
                    assert all(
                        close(getattr(row, end)[place], getattr(one, end)) for end in ("low", "value", "high")
                    ), q
                    compared += 1
    assert compared > 20
