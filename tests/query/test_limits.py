"""What a query may cost holds inside one function, and its memory follows k and not the series."""

import contextlib
import functools
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sketchd import SketchdError
from sketchd.query.execution.limits import QueryLimits
from sketchd.query.execution.runner import Queries
from sketchd.work.pacing import Work
from tests.engines import OpenEngine

START = 1_700_000_000
THREADS = ThreadPoolExecutor(1)
HEAVY = {f"{10**9 + number}": 2000 + 100 * number for number in range(10)}
FUNCTIONS = [
    "distinct(#)",
    "count(# - other)",
    "topk(10, #)",
    "sample(10, #)",
    "spreaders(10, #)",
    "selfjoin(#)",
    "moment(3, #)",
    'frequency(#, "7")',
    "quantile(0.5, #)",
    "distinct(#) by (id)",
]


@pytest.fixture(scope="module")
def engine():
    """`many` is past k keys in each series. `exact` is not, so its answers take memory for every key."""
    engine = OpenEngine(streams=[{"numeric": True}], clock="event")
    engine.add("other", range(100), t=START)
    for stream, series, size in (("many", 200, 11_000), ("exact", 600, 1000)):
        for number in range(series):
            keys = number * size + np.arange(size)
            times = START + np.arange(size) / size * 20
            engine.add(stream, keys, t=times, groups=keys % 50, labels={"id": str(number)})
    for number, (key, count) in enumerate(HEAVY.items()):
        engine.add("many", [key], deltas=count, labels={"id": str(20 * number + 19)})
    engine.warm_up()
    return engine


def ask(engine, query, limits):
    engine.database._caches.clear()
    return Work(lambda: Queries(engine.database, limits).answer(query), THREADS).finish()


@contextlib.contextmanager
def peak_under(most):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < most
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("window", ["", "[5m]", "[13s]"])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_many_large_series_are_answered_in_little_memory(engine, function, window):
    with peak_under(64e6):
        assert ask(engine, function.replace("#", f"many{window}"), QueryLimits(max_bytes=100e6)).results


def test_heavy_keys_among_many_series_are_counted_exactly_wherever_they_are(engine):
    rows = ask(engine, "topk(10, many[5m])", QueryLimits()).results
    assert {row.key: row.value for row in rows if row.exact} == HEAVY


@pytest.mark.parametrize("most", [20e6, 50e6])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_query_stays_within_its_memory_or_is_refused_before_it_takes_it(engine, function, most):
    limits = QueryLimits(max_bytes=most)
    with peak_under(most), contextlib.suppress(SketchdError):
        ask(engine, function.replace("#", "exact[5m]"), limits)
    assert limits.refused.keys() <= {"max_query_memory"}
    assert (limits.running, limits.budget.query_bytes) == (set(), 0)


def test_a_query_that_is_refused_for_memory_is_exact_with_more(engine):
    with pytest.raises(SketchdError, match="needs more than 20 MB, the limit `max_query_memory`"):
        ask(engine, "distinct(exact)", QueryLimits(max_bytes=20e6))
    (row,) = ask(engine, "distinct(exact)", QueryLimits(max_bytes=200e6)).results
    assert (row.value, row.exact) == (600_000, True)


def test_queries_under_way_share_the_memory_and_the_largest_gives_way(engine):
    limits = QueryLimits(max_bytes=26e6)
    queries = Queries(engine.database, limits)
    first, second = (
        Work(functools.partial(queries.answer, q)) for q in ("topk(1, many)", "topk(2, many[5m])")
    )
    engine.database._caches.clear()
    while limits.budget.query_bytes < 8e6 and not first.done:
        first.resume(0)
    with pytest.raises(SketchdError, match="with the others under way"):
        second.finish()
    assert first.finish().results


@pytest.mark.parametrize("stream", ["many", "exact"])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_query_stops_at_its_time_inside_one_function(engine, function, stream):
    limits = QueryLimits(max_seconds=1e-3)
    with pytest.raises(SketchdError, match="max_query_time"):
        ask(engine, function.replace("#", f"{stream}[5m]"), limits)
    assert limits.refused == {"max_query_time": 1}


def test_only_a_refusal_looks_for_similar_names(engine, monkeypatch):
    with pytest.raises(SketchdError, match="did you mean `many`"):
        engine.query("count(mny)")
    monkeypatch.delattr("difflib.get_close_matches")
    assert engine.query("count(mny)", missing_ok=True).results[0].value == 0
