"""The second thread changes when a fold is done, and never what comes of it."""

import multiprocessing
import threading
from concurrent.futures import Future

import numpy as np
import pytest

from sketchd import Engine
from sketchd.db.head import fold_worker, tails
from sketchd.db.head.fold_worker import FoldWorker
from sketchd.db.panes.folded import Folded
from sketchd.native.jit import COMPILED, usable_cores
from tests.storage.engines import state_of

pytestmark = pytest.mark.skipif(
    not COMPILED or usable_cores() < 2, reason="there is no second thread on one core, or without the JIT"
)

START = 1_700_000_000


def test_a_job_runs_beside_its_caller_until_its_owner_asks():
    folds, go, events = FoldWorker(), threading.Event(), []
    folds.start(
        1, lambda: events.append(go.wait(30)), lambda: events.append("afterwards"), worth_a_thread=True
    )

    folds.wait_for(2)
    assert folds.busy
    assert events == []

    go.set()
    folds.wait_for(1)
    assert not folds.busy
    assert events == [True, "afterwards"]


def test_an_owners_jobs_keep_their_order_across_threads():
    folds, random, done = FoldWorker(), np.random.default_rng(0), {0: [], 1: []}
    owners = random.integers(0, 2, 2000).tolist()
    for number, owner in enumerate(owners):
        folds.start(
            owner,
            lambda owner=owner, number=number: done[owner].append(number),
            lambda: None,
            worth_a_thread=random.random() < 0.5,
        )
    folds.finish()

    assert done == {owner: [n for n, each in enumerate(owners) if each == owner] for owner in done}


@pytest.mark.parametrize("worth_a_thread", [False, True])
def test_a_failed_job_is_raised_once_and_still_tidied_up(worth_a_thread):
    folds, tidied = FoldWorker(), []

    def run():
        folds.start(1, lambda: 1 / 0, lambda: tidied.append(1), worth_a_thread=worth_a_thread)
        folds.finish()

    with pytest.raises(ZeroDivisionError):
        run()
    folds.finish()
    assert tidied == [1]


def filled_engine():
    random, engine = np.random.default_rng(1), Engine(streams=[{"k": 256}], clock="event")
    for second in range(12):
        for stream, more in ("a", {}), ("b", {"deltas": random.choice([1, -1], 30_000)}), ("c", {"p": 0.3}):
            times = START + second + np.arange(30_000) / 30_000
            engine.add(stream, random.zipf(1.1, 30_000), t=times, groups=np.arange(30_000) % 9, **more)
    return engine


def test_the_sketches_are_the_same_on_one_core(monkeypatch):
    on_two = state_of(filled_engine())
    monkeypatch.setattr(fold_worker._thread, "_pool", None)

    assert state_of(filled_engine()) == on_two


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_goes_on_folding(monkeypatch):
    monkeypatch.setattr(tails, "_ROWS_WORTH_A_THREAD", 1)
    engine = Engine(clock="event")
    engine.add("s", np.arange(200_000), t=START)

    def go_on():
        engine.add("s", np.arange(200_000), t=START)
        assert engine.query("count(s)").results[0].value == 400_000

    child = multiprocessing.get_context("fork").Process(target=go_on, daemon=True)
    child.start()
    child.join(120)
    assert child.exitcode == 0


def count(engine, query="count(a)", **more):
    return engine.query(query, **more).results[0].value


def test_a_thread_that_cannot_start_folds_nothing_twice(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(fold_worker, "_thread", fold_worker._Thread())
    engine = Engine(clock="event")
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", refuse)
        engine.add("a", np.arange(4096), t=START)
    engine.add("b", np.arange(4096), t=START)

    assert (count(engine, "count(b)"), count(engine)) == (4096, 4096)


def test_an_interrupted_wait_loses_no_fold(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    engine, go, add = Engine(clock="event"), threading.Event(), Folded.add
    engine.add("b", np.arange(50_000), t=START + np.arange(50_000) / 5000)
    assert count(engine, "count(b[1h])") == 50_000
    monkeypatch.setattr(Folded, "add", lambda *given: go.wait(30) and add(*given))
    engine.add("a", np.arange(4096), t=START + 9.9999)

    with monkeypatch.context() as patch:
        patch.setattr(Future, "exception", interrupt)
        with pytest.raises(KeyboardInterrupt):
            engine.add("b", np.arange(8000), t=START + 9.9999)
    go.set()

    assert count(engine) == 4096
    taken = {stream.name: stream.updates for stream in engine.streams()}
    assert count(engine, "count(b[1h])", now=START + 20) == taken["b"] > 50_000


def test_answers_warn_of_a_failed_fold_until_the_stream_is_dropped(monkeypatch):
    def fail(*_):
        raise MemoryError

    engine = Engine(clock="event")
    engine.add("b", ["x"], t=START)
    with monkeypatch.context() as patch:
        patch.setattr(Folded, "add", fail)
        engine.add("a", np.arange(4096), t=START)
        with pytest.raises(MemoryError):
            count(engine)

    assert "a fault kept some updates of `a` out" in engine.query("count(a)").warnings[0]
    assert not engine.query("count(b)").warnings
    engine.drop("a")
    engine.add("a", ["x"], t=START)
    assert not engine.query("count(a)").warnings


def test_a_full_arena_folds_at_the_same_updates_whoever_waited(monkeypatch):
    monkeypatch.setattr(tails, "_MOST_PAGES", 64)
    states = []
    for looked in (False, True):
        engine = Engine(clock="event")
        engine.add("a", np.arange(4096), t=START)
        if looked:
            engine.streams()
        engine.add("b", np.arange(4000), t=START)
        engine.add("c", np.arange(2000), t=START)
        states.append(state_of(engine))

    assert states[0] == states[1]
