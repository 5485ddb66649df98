"""What history takes of `max_memory` while it waits to be written, and while it is."""

import weakref

import numpy as np

from sketchd.db.budget import MemoryBudget
from sketchd.db.history import parquet
from tests.history.archives import DAY, HOUR, MINUTE, START, Archive
from tests.history.test_hub import Cluster
from tests.history.test_past import spread


class Limited(Archive):
    """It has 100 MB, and its `resident` memory is what a test says."""

    def __init__(self, folder):
        self.resident, self.budget = 0, MemoryBudget(100_000_000, lambda: self.resident)
        super().__init__(folder, budget=self.budget)
        self.budget.start(0)

    def backfill(self):
        self.add("s", np.arange(600_000), t=spread(START, DAY, 600_000))
        self.advance(START + DAY)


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
    engine = Limited(tmp_path)
    budget, write, set_aside = engine.budget, parquet.write, []
    monkeypatch.setattr(parquet, "write", lambda *given: set_aside.append(budget.job_bytes) or write(*given))
    for number in range(200):
        engine.add("s", np.arange(500), t=START, labels={"n": str(number)})
    engine.add("later", ["k"], t=START + 200 * MINUTE)
    engine.settle()
    assert (set(set_aside), budget.job_bytes) == ({10_000_000}, 0)
    assert max(file.entries for file in engine.history.index.files) <= 25_000
    assert engine.exactly("count(s[1m])", START + MINUTE) == 100_000


def test_the_backfill_of_one_series_is_sealed_in_pieces(tmp_path):
    engine = Limited(tmp_path)
    engine.backfill()
    engine.database.cut_history()
    (batch,) = engine.history.batches
    sizes = [len(piece.rows.records) for piece in batch.pieces(50_000)]
    assert (sum(sizes), max(sizes) < 150_000) == (600_000, True)
    engine.seal()
    assert engine.exactly("count(s[1d])", START + DAY) == 600_000


def test_senders_are_slowed_while_memory_is_short_and_much_waits_to_be_sealed(tmp_path):
    engine = Limited(tmp_path)
    engine.backfill()
    assert not engine.slows_senders()
    engine.resident = 92_000_000
    assert engine.slows_senders()
    engine.database.cut_history()
    assert engine.slows_senders()
    engine.seal()
    assert not engine.slows_senders()


def test_what_was_read_keeps_to_a_share_of_the_limit_and_goes_before_a_series_shrinks(tmp_path):
    engine = Limited(tmp_path)
    engine.backfill()
    engine.seal()
    shelf = engine.history.shelf
    assert sum(engine.over("count(s[1h])", START + HOUR, START + DAY, HOUR).results[0].value) == 600_000
    shelf.trim()
    assert 0 < sum(block.bytes for blocks, _ in shelf._kept.values() for block in blocks) < 100_000_000 / 16
    engine.budget.measure = lambda: 90_000_000 + 6_000_000 * bool(shelf._kept)
    engine.database.maintain()
    assert (len(shelf._kept), engine.database.reduced()) == (0, {})


def test_all_that_replies_wait_for_also_brings_the_next_cut_nearer(tmp_path):
    cluster = Cluster(tmp_path)
    hub, history = cluster.hub, cluster.hub.history
    hub.seal = lambda: None
    cluster.run(range(10))
    assert history.uncut == history.waiting > 0
