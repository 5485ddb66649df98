"""A reader sees one instant, whatever happens while it pauses, and what it pinned is freed after it."""

import asyncio
import contextlib
import gc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sketchd import SketchdError
from sketchd.db.tuning import Tuning
from sketchd.work.pacing import Work
from sketchd.work.queue import WorkQueue
from tests.engines import OpenEngine

START = 1_700_000_000
TUNING = Tuning(tail_rows=(150, 150), rows_worth_a_thread=160, piece_rows=64)
STREAMS = [
    {"match": "a", "k": 16, "numeric": True, "deletion_proof": "windows", "horizon": "1m", "last": 40},
    {
        "match": "b",
        "k": 32,
        "also": ["bloom", "fm"],
        "fm_copies": 16,
        "bloom_capacity": 5000,
        "expire_after": "1h",
    },
]
QUERIES = [
    "distinct(a)",
    "distinct(a[20s] - b[40s]) by (n)",
    "count(a[7s]) / count(b) > 0.5",
    "topk(5, a | b)",
    "sample(5, a[last 30]) by (n)",
    "selfjoin(a[30s]) + join(a, b)",
    "quantile(0.5, a[15s]) by (n)",
    "spreaders(3, b[1m])",
    "variance(distinct(u[30s] | u[10s]))",
    "distinct(b) using fm by (n)",
    " + ".join(f"contains(b, {key}) using bloom" for key in range(0, 3000, 300)),
    "distinct(later) + count(a)",
]


def send(engine, stream, label, seed, size):
    random = np.random.default_rng(seed)
    more = {"a": {"deltas": random.choice([1, 1, 2, -1], size)}, "b": {"groups": random.integers(0, 5, size)}}
    times = max(engine.now, START) + np.sort(random.random(size)) * 3
    keys = random.integers(0, 3000, size)
    engine.add(stream, keys, t=times, labels={"n": str(label)}, **more.get(stream, {"p": 0.5}))


def drop(engine, stream):
    if stream in engine.catalog.streams:
        engine.drop(stream)


def shrink(engine):
    for series in engine.live_series():
        engine.catalog.limit_k(series, 16)


def ask(engine, query):
    try:
        return engine.query(query, missing_ok=True)
    except SketchdError as error:
        return error.message


streams = st.sampled_from(["a", "b", "u", "later"])
sends = st.tuples(st.just(send), streams, st.integers(0, 3), st.integers(0, 1 << 30), st.integers(1, 2500))
changes = st.one_of(
    sends,
    sends,
    st.tuples(st.just(drop), streams),
    st.tuples(st.just(ask), st.sampled_from(QUERIES)),
    st.tuples(st.sampled_from([OpenEngine.fold_all, shrink])),
    st.tuples(
        st.just(lambda engine, seconds: engine.advance(engine.now + seconds)), st.sampled_from([1, 90, 4000])
    ),
    st.tuples(st.just(lambda engine, k: engine.declare("u", {"k": k})), st.sampled_from([16, 64])),
)


def filled(history):
    engine = OpenEngine(streams=STREAMS, clock="event", tuning=TUNING)
    for number, stream in enumerate("abuabu"):
        send(engine, stream, number % 2, number, 1700)
    for change, *arguments in history:
        change(engine, *arguments)
    return engine


@pytest.mark.parametrize("query", QUERIES, ids=lambda query: query[:30])
@settings(max_examples=12, deadline=None)
@given(
    before=st.lists(sends, max_size=4),
    between=st.lists(st.tuples(st.integers(0, 25), changes), min_size=3, max_size=10),
)
def test_a_paused_query_answers_as_if_nothing_had_come_in_between(query, before, between):
    engine = filled(before)
    paused = Work(lambda: ask(engine, query))
    paused.resume(0)
    assert not paused.done
    for steps, (change, *arguments) in between:
        change(engine, *arguments)
        for _ in range(steps):
            if not paused.done:
                paused.resume(0)
    assert paused.finish() == ask(filled(before), query)


@pytest.fixture
def _no_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


@pytest.mark.usefixtures("_no_collector")
@pytest.mark.parametrize("query", [*QUERIES, "distinct(a) + avg(b)"], ids=lambda query: query[:30])
@pytest.mark.parametrize("cancelled", [False, True])
def test_a_query_that_has_ended_pins_nothing(query, cancelled):
    engine = filled([])
    work = Work(lambda: ask(engine, query))
    for _ in range(8 * cancelled):
        work.resume(0)
    if cancelled:
        work.cancel()
    while not work.done:
        work.resume(1)
    engine.add("other", ["x"])
    assert list(engine.catalog.pinned) == []


@pytest.mark.usefixtures("_no_collector")
@pytest.mark.parametrize("slice_seconds", [1e-9, 10], ids=["after pauses", "at once"])
async def test_a_query_that_was_refused_pins_nothing(slice_seconds):
    engine = filled([])
    with contextlib.suppress(SketchdError):
        await WorkQueue(slice_seconds).run(lambda: engine.query("distinct(a) + avg(b)"))
    await asyncio.sleep(0)
    engine.add("other", ["x"])
    assert list(engine.catalog.pinned) == []


def test_an_append_never_pauses():
    engine = filled([])
    appending = Work(lambda: send(engine, "b", 0, 0, 2000))
    appending.resume(0)
    assert appending.done


def test_a_reader_that_holds_a_full_arena_costs_updates_only_until_it_ends():
    engine = OpenEngine(clock="event", tuning=Tuning(arena_pages=16))
    engine.add("s", np.arange(1900), t=START)
    held = engine.series("s")
    receipt = engine.add("s", np.arange(1900), t=START)
    assert receipt.reasons == {"memory_limit": receipt.rejected}
    assert engine.query("count(s)").results[0].value == 1900 + receipt.accepted < 3800
    assert len(held.tail().records) == 1900
    del held
    assert engine.add("s", np.arange(9000), t=START).rejected == 0
