"""The second thread changes when a fold is done, and never what comes of it."""

import math
import multiprocessing
import threading
from concurrent.futures import Future

import numpy as np
import pytest

from sketchd.db.head import fold_worker
from sketchd.db.head.fold_worker import FoldWorker
from sketchd.db.panes.folded import Folded
from sketchd.db.tuning import Tuning
from sketchd.native.jit import COMPILED, usable_cores
from tests.engines import OpenEngine
from tests.storage.engines import state_of

pytestmark = pytest.mark.skipif(
    not COMPILED or usable_cores() < 2, reason="there is no second thread on one core, or without the JIT"
)

START = 1_700_000_000


def test_a_job_runs_beside_its_caller():
    worker, go = FoldWorker(), threading.Event()
    job = worker.start(lambda: go.wait(30))
    worker.wait(leaving=1)
    assert worker.busy
    go.set()
    worker.wait()
    assert not worker.busy
    assert job.result() is True


def filled_engine(rows_worth_a_thread):
    tuning = Tuning(rows_worth_a_thread=rows_worth_a_thread)
    random, engine = np.random.default_rng(1), OpenEngine(streams=[{"k": 256}], clock="event", tuning=tuning)
    for second in range(12):
        for stream, more in ("a", {}), ("b", {"deltas": random.choice([1, -1], 30_000)}), ("c", {"p": 0.3}):
            times = START + second + np.arange(30_000) / 30_000
            engine.add(stream, random.zipf(1.1, 30_000), t=times, groups=np.arange(30_000) % 9, **more)
    return engine


@pytest.mark.parametrize("rows_worth_a_thread", [1, 35_000], ids=["all on the thread", "some on the thread"])
def test_the_sketches_are_the_same_on_one_core(rows_worth_a_thread):
    assert state_of(filled_engine(rows_worth_a_thread)) == state_of(filled_engine(math.inf))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_goes_on_folding():
    engine = OpenEngine(clock="event", tuning=Tuning(rows_worth_a_thread=1))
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
    engine = OpenEngine(clock="event")
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", refuse)
        engine.add("a", np.arange(4096), t=START)
    engine.add("b", np.arange(4096), t=START)

    assert (count(engine, "count(b)"), count(engine)) == (4096, 4096)


def test_an_interrupted_wait_loses_no_fold(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    engine, go, add = OpenEngine(clock="event"), threading.Event(), Folded.plus
    engine.add("b", np.arange(50_000), t=START + np.arange(50_000) / 5000)
    assert count(engine, "count(b[1h])") == 50_000
    monkeypatch.setattr(Folded, "plus", lambda *given, **more: go.wait(30) and add(*given, **more))
    engine.add("a", np.arange(4096), t=START + 9.9999)

    with monkeypatch.context() as patch:
        patch.setattr(Future, "exception", interrupt)
        with pytest.raises(KeyboardInterrupt):
            engine.add("b", np.arange(8000), t=START + 9.9999)
    go.set()

    assert count(engine) == 4096
    taken = {stream.name: stream.updates for stream in engine.streams()}
    assert count(engine, "count(b[1h])", now=START + 20) == taken["b"] > 50_000


def test_a_full_arena_folds_at_the_same_updates_whoever_waited():
    states = []
    for looked in (False, True):
        engine = OpenEngine(clock="event", tuning=Tuning(arena_pages=64))
        engine.add("a", np.arange(4096), t=START)
        if looked:
            engine.streams()
        engine.add("b", np.arange(4000), t=START)
        engine.add("c", np.arange(2000), t=START)
        states.append(state_of(engine))

    assert states[0] == states[1]
