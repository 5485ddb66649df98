"""What history takes of `max_memory` while it waits to be written, and while it is."""

import weakref

import numpy as np

from sketchd.db.budget import MemoryBudget
from sketchd.db.history import parquet
from tests.history.archives import MINUTE, START, Archive
from tests.history.test_past import spread


def test_a_batch_does_not_hold_the_sketches_of_a_series_that_shrinks(tmp_path):
    engine = Archive(tmp_path)
    engine.add("s", np.arange(100_000), t=spread(START, 60, 100_000))
    engine.database.cut_history()
    engine.catalog.head.worker.wait()  # It keeps the results of its last two jobs.
    (series,) = engine.live_series()
    whole = weakref.ref(series.folded.whole)
    engine.catalog.limit_k(series, 16)
    assert engine.history.batches
    assert whole() is None
    engine.add("later", ["k"], t=START + 200 * MINUTE)
    engine.seal()
    assert engine.exactly("count(s[1m])", START + MINUTE) == 100_000


def test_a_job_fits_a_tenth_of_the_limit_which_no_series_pays_for(tmp_path, monkeypatch):
    budget, write, set_aside = MemoryBudget(100_000_000, lambda: 0), parquet.write, []
    engine = Archive(tmp_path, budget=budget)
    budget.start(0)
    monkeypatch.setattr(parquet, "write", lambda *given: set_aside.append(budget.job_bytes) or write(*given))
    for number in range(200):
        engine.add("s", np.arange(500), t=START, labels={"n": str(number)})
    engine.add("later", ["k"], t=START + 200 * MINUTE)
    engine.settle()
    assert (set(set_aside), budget.job_bytes) == ({10_000_000}, 0)
    assert max(file.entries for file in engine.history.index.files) <= 25_000
    assert engine.exactly("count(s[1m])", START + MINUTE) == 100_000
