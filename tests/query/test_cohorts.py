"""`by` over many rows: the kernels against the exact engine, and against one row at a time."""

from dataclasses import replace

import numpy as np
import pytest

from sketchd.db.tuning import Tuning
from sketchd.query import parse
from sketchd.query.execution import calls
from sketchd.query.functions import FUNCTIONS
from tests.engines import OpenEngine
from tests.exact.engine import ExactEngine
from tests.exact.functions import NoMeaningError
from tests.exact.generate import Scenario
from tests.query.checking import compare, load
from tests.query.test_against_exact import engine_for

IDS = 30
TAILS, PANES = Tuning(cohort_entries=2000), Tuning(tail_rows=(11, 11), cohort_entries=2000)


def scenario_of(seed):
    """Certain data, and series that not every stream has. One stream may lack the label."""
    scenario = Scenario(seed, updates=900, keys=25)
    unlabelled = scenario.random.choice(["", "", "c"])

    def labels(update):
        number = scenario.random.randrange(IDS) + 3 * "abc".index(update.stream)
        return update.labels if update.stream == unlabelled else (*update.labels, ("id", str(number)))

    scenario.updates = [replace(one, p=1.0, labels=labels(one)) for one in scenario.updates]
    return scenario


def grouped_figures(scenario, count):
    while count:
        if FUNCTIONS[(figure := scenario.figure()).name].grouped:
            count -= 1
            yield replace(figure, by=scenario.random.choice([("id",), ("dc", "id")]))


@pytest.fixture
def rows_alone(monkeypatch):
    """Grows with each row that an estimator works out by itself."""
    seen, cells = [], calls._cells
    monkeypatch.setattr(calls, "_cells", lambda *given: seen.append(1) or cells(*given))
    return seen


@pytest.mark.parametrize("tuning", [TAILS, PANES], ids=["tails", "panes"])
@pytest.mark.parametrize("seed", range(8))
def test_kernels_agree_with_the_exact_engine(seed, tuning, rows_alone):
    scenario, rows = scenario_of(seed), []
    engine, exact = engine_for(scenario, seed, tuning), ExactEngine(scenario.updates, scenario.timezone)
    for query in grouped_figures(scenario, 30):
        try:
            found = compare(query, engine.query(str(query)), exact.query(query, scenario.now))
        except NoMeaningError:
            continue
        assert all(row.covered for row in found), query
        assert tuning is PANES or all(row.exact for row in found), query
        rows += found
    assert len(rows) > 500
    assert len(rows_alone) < len(rows) / 2


@pytest.mark.parametrize("tuning", [TAILS, PANES], ids=["tails", "panes"])
@pytest.mark.parametrize("seed", range(8, 12))
def test_a_row_has_the_figures_warnings_and_examples_that_it_has_alone(seed, tuning):
    together, alone = (
        engine_for(scenario_of(seed), seed, one) for one in (tuning, tuning._replace(few_rows=10**6))
    )
    for query in grouped_figures(scenario_of(seed), 30):
        ours, theirs = together.query(str(query)), alone.query(str(query))
        for row, other in zip(ours.results, theirs.results, strict=True):
            assert (row.labels, row.warming_up) == (other.labels, other.warming_up)
            if row.exact and other.exact:
                assert row.value == pytest.approx(other.value, abs=1e-7), query
        plain = [{text for text in one.warnings if "narrower" not in text} for one in (ours, theirs)]
        assert plain[0] == plain[1], query
        labels = [row.labels for row in ours.results]
        examples = [list(one.queries.examples(parse(str(query)), labels)) for one in (together, alone)]
        assert examples[0] == examples[1], query


def test_quantiles_of_sampled_series_come_from_their_buckets_all_at_once(rows_alone):
    engine = OpenEngine(
        clock="event", streams=[{"numeric": True, "k": 16}], tuning=Tuning(tail_rows=(100, 100))
    )
    values = np.random.default_rng(0).lognormal(3, 1, (IDS, 500)).round(3)
    times = 1000 + np.arange(500) / 5
    load(engine, [f"s,id={n:02} {values[n, at]} t={t}" for at, t in enumerate(times) for n in range(IDS)])
    inside = values[:, times >= engine.now - 61.3]
    for q, truths in (
        ("quantile(0.9, s[61300ms])", np.quantile(inside, 0.9, axis=1, method="inverted_cdf")),
        ("avg(s[61300ms])", inside.mean(axis=1)),
        ("max(s)", values.max(axis=1)),
    ):
        for row, truth in zip(engine.query(f"{q} by (id)").results, truths, strict=True):
            assert row.low - 1e-9 <= truth <= row.high + 1e-9
            assert row.value == pytest.approx(truth, rel=0.1)
    assert not rows_alone


def test_rows_that_a_kernel_cannot_answer_go_to_the_estimators(rows_alone):
    engine = OpenEngine(clock="event", streams=[{"k": 16}], tuning=Tuning(tail_rows=(100, 100)))
    for number in range(IDS):
        engine.add("s", range(5), labels={"id": str(number)}, t=1)
    engine.add("s", range(500), labels={"id": "sampled"})
    engine.add("s", ["a"], p=0.25, labels={"id": "uncertain"})
    engine.add("s", ["a"], labels={"id": "incomplete"})
    engine.catalog.find("s", (("id", "incomplete"),)).mark_incomplete()
    rows = {row.labels["id"]: row for row in engine.query("distinct(s) by (id)").results}
    assert len(rows_alone) == 3
    assert (rows["0"].value, rows["0"].exact, rows["uncertain"].value) == (5, True, 0.25)
    assert not rows["incomplete"].exact
    assert [rows["sampled"]] == engine.query('distinct(s{id="sampled"}) by (id)').results
