"""The memory budget, with a measure of memory that the tests control."""

import mmap
import tracemalloc

import numpy as np
import pytest

from sketchd import SketchdError
from sketchd.db.budget import MemoryBudget
from sketchd.formats.lines import LineDecoder
from sketchd.model.display import memory_troubles
from sketchd.model.status import Memory
from sketchd.native.memory import allowed_bytes
from tests.engines import OpenEngine

LIMIT = 100_000_000


class Process:
    """Its memory is its sketches, and `other`."""

    def __init__(self, streams=()):
        self.other = self.peak = 0
        self.budget = MemoryBudget(LIMIT, self._measure)
        self.engine = OpenEngine(clock="event", streams=streams, budget=self.budget)
        self.budget.start(0)
        self._lines = LineDecoder(self.engine.seed)

    def _measure(self):
        self.peak = max(self.peak, size := self.other + self.sketches)
        return size

    @property
    def sketches(self):
        return sum(stream.bytes for stream in self.engine.streams())

    @property
    def memory(self):
        budget, reduced = self.budget, self.engine.database.reduced()
        return Memory(
            resident=budget.measure(),
            sketches=0,
            refusing_series=budget.refusing_series,
            refusing_updates=budget.full,
            reduced=reduced,
        )

    def fill_to(self, share):
        self.other = round(share * LIMIT) - self.sketches
        for _ in range(50):  # A review works for a slice of time.
            self.engine.database.maintain()

    def send(self, line):
        return self.engine.ingest(self._lines.feed(f"{line}\n".encode()).batch).counts

    def load(self, stream, keys):
        self.engine.add(stream, np.arange(keys) // 2, t=1000 + np.arange(keys) / keys * 4)


def test_new_series_are_refused_near_the_limit_and_let_in_again():
    process = Process()
    process.send("a,n=1 k")
    process.fill_to(0.85)
    assert [process.send(line) for line in ("a,n=1 j", "a,n=2 k", "b k")] == [{}, *[{"memory_limit": 1}] * 2]
    assert "`max_memory`" in str(process.engine.query("distinct(a)").warnings)
    assert memory_troubles(process.memory) == ["new series are refused near max_memory"]
    process.fill_to(0.7)
    assert process.send("a,n=2 k") == {}
    assert memory_troubles(process.memory) == []


def test_the_largest_series_shrinks_and_its_intervals_widen_and_hold():
    process = Process([{"match": "large", "k": 65_536}])
    process.load("large", 600_000)
    process.load("small", 100)
    queries = ["distinct(large)", "distinct(large[5m])"]
    before = [process.engine.query(query).results[0] for query in queries]
    process.fill_to(0.94)
    assert process.memory.reduced == {}
    process.fill_to(0.96)
    assert process.memory.reduced == {"large": 1}
    assert process.memory.resident <= 0.9 * LIMIT
    for query, narrow in zip(queries, before, strict=True):
        answer = process.engine.query(query, confidence=0.9999)
        assert answer.results[0].low <= 300_000 <= answer.results[0].high
        assert process.engine.query(query).results[0].stderr > 1.5 * narrow.stderr
        assert "smaller k" in str(answer.warnings)
    assert process.engine.query("distinct(small)").results[0].exact
    process.fill_to(0.5)
    assert process.memory.reduced == {}


def test_latest_rows_shrink_too_and_a_series_that_would_only_grow_is_left_alone():
    process = Process([{"last": 100_000}])
    process.load("a", 100_000)
    process.load("quiet", 3000)
    before = process.sketches
    process.fill_to(1)
    assert process.sketches < before / 3
    assert process.memory.reduced == {"a": 1}
    assert process.engine.query("count(a)").results[0].value == 100_000
    assert not process.engine.query("count(a[last 90000])").results[0].exact


def test_series_that_all_fold_within_one_batch_do_not_pass_the_limit_together():
    process = Process()
    for number in range(60):
        process.engine.add("a", ["first"], t=1000, labels={"n": str(number)})
    for number, series in enumerate(process.engine.live_series()):
        process.engine.add("a", np.arange(series.state.most_rows - 2), t=1000, labels={"n": str(number)})
    process.fill_to(0.94)
    process.peak = 0
    assert process.send("\n".join(f"a,n={number} last" for number in range(60))) == {}
    assert process.memory.reduced
    assert process.peak < 1.05 * LIMIT


@pytest.mark.parametrize("held", ["body_bytes", "query_bytes", "job_bytes"])
def test_requests_under_way_cost_no_series_its_accuracy(held):
    process = Process()
    process.load("a", 20_000)
    setattr(process.budget, held, LIMIT // 2)
    process.fill_to(1.2)
    assert memory_troubles(process.memory) == []


class TracedProcess(Process):
    """Its memory is all that Python has allocated, so what only a reader holds counts too."""

    def __init__(self):
        Process().load("a", 100_000)  # Loading kernels allocates too.
        super().__init__()
        tracemalloc.start()
        for number in range(20):
            self.grow(number)

    @property
    def sketches(self):
        return tracemalloc.get_traced_memory()[0]

    def grow(self, number):
        self.engine.add("a", np.arange(80_000), t=1000, labels={"n": str(number)})
        self.engine.query("count(a)")  # It waits for the folds.


@pytest.fixture
def traced():
    yield TracedProcess()
    tracemalloc.stop()


READERS = {"snapshot": lambda database: database.image(), "query": lambda database: database.read(["a"])}


@pytest.mark.parametrize("reader", READERS)
def test_copies_for_a_reader_slow_senders_and_cost_no_series_its_accuracy(traced, reader):
    traced.fill_to(0.82)
    held = READERS[reader](traced.engine.database)
    for number in range(20):
        traced.grow(number)
    assert traced.memory.resident > 1.05 * LIMIT
    assert (traced.memory.reduced, traced.memory.refusing_updates) == ({}, False)
    assert traced.engine.slows_senders()
    del held
    assert traced.budget.outdated_bytes == 0
    assert not traced.engine.slows_senders()


@pytest.mark.parametrize("reader", READERS)
def test_a_reader_does_not_make_more_series_shrink_than_the_limit_needs(traced, reader):
    held = READERS[reader](traced.engine.database)
    traced.fill_to(0.96)
    reduced = traced.memory.reduced
    assert traced.memory.resident > 0.96 * LIMIT
    traced.fill_to(1.01)
    assert traced.memory.reduced == reduced != {}
    del held
    assert traced.memory.resident < 0.95 * LIMIT


def test_with_nothing_left_to_shrink_all_updates_are_refused_until_there_is_room():
    process = Process()
    process.send("a k")
    process.fill_to(1.2)
    assert process.send("a j") == {"memory_limit": 1}
    assert process.memory.refusing_updates
    assert "refused" in str(process.engine.query("distinct(a)").warnings)
    process.fill_to(1)
    assert process.send("a j") == {}


def test_settings_that_ask_for_much_at_once_are_refused_before_they_get_it():
    bloom = {"also": ["bloom"], "bloom_capacity": 10**9}
    process = Process([{"match": "bloom", **bloom}, {"match": "levels", "also": ["two_level"]}])
    with pytest.raises(SketchdError, match="max_memory"):
        process.engine.declare("declared", bloom)
    assert process.send("bloom k") == {"memory_limit": 1}
    refused = process.send("\n".join(f"levels,n={number} k" for number in range(30)))["memory_limit"]
    assert 0 < refused < 30
    assert process.sketches <= 0.8 * LIMIT


def test_a_limit_below_what_the_program_itself_takes_is_raised(caplog):
    budget = MemoryBudget(LIMIT, lambda: 2 * LIMIT)
    budget.start(0)
    assert not budget.refusing_series
    assert "is raised from 100 MB" in caplog.text


@pytest.mark.skipif(mmap.PAGESIZE != 4096, reason="a tail's pages are not the system's")
def test_freed_tail_pages_go_back_and_those_in_use_stay():
    engine = OpenEngine(clock="event")
    for stream in ("gone", "kept"):
        engine.add(stream, ["in a page that both share"] * 300, t=1)
        engine.add(stream, ["filler"] * 200, t=1)
    for stream in ("gone", "kept") * 5:
        engine.add(stream, [f"{stream}{number}" for number in range(200)], t=1)
    engine.drop("gone")
    tails = engine.catalog.head.tails
    tails.release_free_pages()
    assert b"gone" not in tails.arena.tape[: 1 << 20].tobytes()
    assert engine.query("distinct(kept)").results[0].value == 202
    engine.drop("kept")
    tails.release_free_pages()
    assert not tails.arena.tape[: 1 << 20].any()


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/a/b", {"a/memory.max": "5000\n", "a/b/memory.max": "max\n"}),
        ("0::/a/b", {"a/memory.high": "5000\n", "a/b/memory.max": "9000\n", "a/b/memory.high": "max\n"}),
        ("0::/", {"memory.max": "5000\n"}),
        ("3:cpu:/x\n2:memory:/docker/1", {"memory/memory.limit_in_bytes": "5000", "x/memory.max": "1"}),
    ],
)
def test_a_cgroup_bounds_the_default(tmp_path, groups, files):
    assert allowed_bytes(tmp_path) > 10**8
    for name, text in {"../../../proc/self/cgroup": groups, **files}.items():
        path = (tmp_path / "sys/fs/cgroup" / name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    assert allowed_bytes(tmp_path) == 5000
