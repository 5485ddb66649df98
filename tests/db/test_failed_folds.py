"""A fold that fails costs only its own series, which is then never exact."""

import math
import threading

import numpy as np
import pytest

from sketchd.db.tuning import Tuning
from sketchd.sketches.summary import Summary
from tests.cluster.members import Member
from tests.storage.engines import START, new_engine
from tests.storage.stores import crash, recovered_from, storing

STREAMS = [{"match": "a", "k": 17, "also": ["fm"], "fm_copies": 16}]


@pytest.fixture
def fail_once(monkeypatch):
    """The next fold of `a` runs out of memory."""
    plus, failures = Summary.plus, [MemoryError()]

    def failing(summary, *given, **more):
        if summary.plan.k == 17 and failures:
            raise failures.pop()
        return plus(summary, *given, **more)

    monkeypatch.setattr(Summary, "plus", failing)


def check(engine):
    figures = {q: engine.query(q) for q in ("count(b)", 'count(a{n="2"})', 'count(a{n="1"})', "count(a[1m])")}
    assert [answer.results[0].exact for answer in figures.values()] == [True, True, False, False]
    assert [answer.results[0].value for answer in figures.values()][:2] == [10_000, 3]
    warned = ["a fault kept some updates of `a` out" in str(answer.warnings) for answer in figures.values()]
    assert warned == [False, False, True, True]


def fill(engine):
    engine.add("a", ["x", "y", "z"], t=START, labels={"n": "2"})
    assert engine.add("a", np.arange(5000), t=START, labels={"n": "1"}).accepted == 5000
    assert engine.add("b", np.arange(10_000), t=START).accepted == 10_000
    engine.add("a", np.arange(10_000), t=START, labels={"n": "1"})


@pytest.mark.usefixtures("fail_once")
@pytest.mark.parametrize("rows_worth_a_thread", [1, math.inf], ids=["on the thread", "on the caller's"])
async def test_the_mark_outlasts_a_crash_and_a_stop_and_goes_with_the_stream(
    tmp_path, rows_worth_a_thread, caplog
):
    engine = new_engine(STREAMS, tuning=Tuning(rows_worth_a_thread=rows_worth_a_thread))
    async with storing(tmp_path / "live", engine) as store:
        fill(engine)
        check(engine)
        crashed = await crash(store, tmp_path / "crashed")
    assert "a fold of `a` failed" in caplog.text
    for path in (crashed, tmp_path / "live"):
        check(recovered_from(path)[0])
    engine.drop("a")
    engine.add("a", ["x"], labels={"n": "1"})
    assert engine.query("count(a)").results[0].exact


@pytest.mark.usefixtures("fail_once")
async def test_a_fold_that_fails_after_the_last_update_is_in_the_next_commit(tmp_path):
    engine, release = new_engine(STREAMS, tuning=Tuning(rows_worth_a_thread=1)), threading.Event()
    async with storing(tmp_path / "live", engine) as store:
        engine.catalog.head.worker.start(lambda: release.wait(60))
        engine.add("a", np.arange(5000), t=START)
        release.set()
        assert not engine.query("count(a)").results[0].exact
        crashed = await crash(store, tmp_path / "crashed")
    assert not recovered_from(crashed)[0].query("count(a)").results[0].exact


@pytest.mark.usefixtures("fail_once")
async def test_the_mark_travels_with_a_copy():
    site, hub = Member(site="ams", streams=STREAMS), Member()
    fill(site.engine)
    await hub.import_(await site.export())
    check(hub.engine)
