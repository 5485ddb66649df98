"""The files of history: their number, their budget, damage, and a disk that is full."""

import asyncio
import errno
import gc
import re
from pathlib import Path

import duckdb
import numpy as np
import pyarrow.parquet as pq
import pytest
from msgspec import structs

from sketchd.alerting.backtest import backtest
from sketchd.db.history import parquet
from sketchd.db.history.edges import fine_since
from sketchd.model.messages import Rule
from sketchd.query.execution.ranges import times_between
from sketchd.storage.history.archivist import Archivist
from sketchd.storage.history.planning import next_sacrifice
from sketchd.storage.history.writing import Sizes
from tests.fuzz import history as forging
from tests.history.archives import DAY, HOUR, MINUTE, START, TINY, Archive, committed
from tests.history.test_past import later, spread


def fill(engine, minutes, stream="s", size=3000, start=START, each=None):
    for minute in range(minutes):
        engine.add(stream, np.arange(size) + minute * size, t=spread(start + minute * MINUTE, 60, size))
        each() if each else None


def on_disk(engine):
    gc.collect()
    return {path.name for path in engine.folder.iterdir()}


def test_files_merge_into_one_an_hour_and_then_one_a_day_and_go_when_too_old(tmp_path):
    engine = Archive(tmp_path, streams=[{"history_k": 64}])
    fill(engine, 130, size=200, each=engine.settle)
    assert len(engine.history.index.files) <= 2 + 10
    later(engine, HOUR)
    assert len(on_disk(engine)) == 3
    fine = engine.bytes
    later(engine, 9 * DAY)
    assert (len(on_disk(engine)), engine.bytes < fine / 4) == (1, True)
    assert engine.exactly("count(s[3h])", START + 3 * HOUR) == 130 * 200
    later(engine, 82 * DAY)
    assert not on_disk(engine)


def six_hours(engine, size):
    for hour in range(6):
        fill(engine, 20, size=size, start=START + hour * HOUR)
        engine.settle()
    later(engine, HOUR)


@pytest.mark.parametrize(("size", "files"), [(100, 1), (600, 6)])
def test_six_hours_share_a_file_unless_a_stream_has_much_in_them(tmp_path, size, files):
    engine = Archive(tmp_path)
    six_hours(engine, size)
    engine.add("s", ["late"], t=START + 2 * HOUR)
    engine.settle()
    assert sum(name.endswith(".updates.parquet") for name in on_disk(engine)) == files
    hours = engine.over("count(s[1h])", START + HOUR, START + 6 * HOUR, HOUR).results[0].value
    assert hours == [20 * size + (hour == 2) for hour in range(6)]


def test_past_the_budget_hours_that_share_a_file_give_up_their_minutes_together(tmp_path):
    engine = Archive(tmp_path, streams=[{"history_k": 64}])
    six_hours(engine, 200)
    assert len(on_disk(engine)) == 1
    assert asyncio.run(Archivist(engine.database, 1, committed, Sizes()).compact())
    assert engine.exactly("count(s[6h])", START + 6 * HOUR) == 6 * 20 * 200
    for hour in range(6):
        (warning,) = engine.query("count(s[1m])", at=START + hour * HOUR + MINUTE).warnings
        assert "narrower than the steps" in warning


def test_the_budget_gets_past_an_old_step_that_reaches_into_the_days_of_minutes(tmp_path):
    engine = Archive(tmp_path)
    fill(engine, 1)
    later(engine, 10 * DAY)
    (file,), now = engine.history.index.files, engine.database.aged_to
    wide = structs.replace(file, last=fine_since(now) + 1)  # As a pane that was imported may be.
    index = structs.replace(engine.history.index, files=(wide,))
    stream, until, erases = next_sacrifice(index, now)
    assert (wide.coarse, until > wide.last, erases) == (True, True, False)
    assert next_sacrifice(structs.replace(index, coarse_until={stream: until}), now).erases


def test_a_query_under_way_keeps_the_files_that_it_reads(tmp_path):
    engine = Archive(tmp_path)
    fill(engine, 3, each=engine.seal)
    version, before = engine.database.read(["s"]), on_disk(engine)
    later(engine, DAY)
    assert before < on_disk(engine)
    del version
    engine.advance(0)
    assert not before & on_disk(engine)


def test_past_its_budget_the_largest_stream_gives_up_its_minutes_and_then_its_oldest(tmp_path):
    def kept_within(limit):
        engine = Archive(tmp_path / str(limit), max_history=limit, streams=[{"history_k": 256}])
        for hour in range(4):
            fill(engine, 60, "large", 400, START + hour * HOUR)
            fill(engine, 2, "small", 20, START + hour * HOUR)
            engine.settle()
        later(engine, HOUR)
        assert engine.bytes <= limit
        assert not engine.query("distinct(small[1m])", at=START + MINUTE).warnings
        return engine, engine.query("count(large[1m])", at=START + MINUTE).warnings

    engine, warnings = kept_within(500_000)
    assert "narrower than the steps" in warnings[0]
    assert not engine.query("count(large[1m])", at=START + 4 * HOUR).warnings
    assert engine.exactly("count(large[4h])", START + 4 * HOUR) == 4 * 60 * 400
    status = engine.archivist.status()
    assert "`large` has steps of an hour before" in status.warnings[0]
    assert 1 < status.days_that_fit < 10

    engine, warnings = kept_within(50_000)
    assert "since `max_history` was full" in warnings[0]
    assert engine.exactly("count(large[1h])", START + 4 * HOUR) == 60 * 400
    hours = START + HOUR, START + 4 * HOUR, 3 * HOUR
    drawn = engine.over("count(large[1h])", *hours)
    assert drawn.results[0].value == [None, 60 * 400]
    assert "since `max_history` was full" in drawn.warnings[0]
    tested = backtest(engine.queries, Rule(q="count(large[1h]) < 1"), times_between(*hours))
    assert not tested.events
    assert "1 of the times were skipped" in tested.warnings[0]

    engine.add("large", ["sent again"], t=START + MINUTE)
    assert engine.over("count(large[1h])", *hours).results[0].value == [1, 60 * 400]


@pytest.mark.parametrize("harm", ["removed", "cut short", "empty", "footer", "page", "page header"])
@pytest.mark.parametrize("size", [3000, 50], ids=["steps", "updates"])
def test_a_damaged_file_costs_only_its_own_span(tmp_path, harm, size, caplog):
    engine = Archive(tmp_path)
    for hour in (0, 6, 12):
        fill(engine, 2, size=size, start=START + hour * HOUR)
    later(engine, DAY)
    path = sorted(engine.folder.iterdir())[1]
    data = bytearray(path.read_bytes())
    spots = {"footer": [len(data) - 200], "page": range(100, 400, 20), "page header": range(4, 12)}
    for spot in spots.get(harm, ()):
        data[spot] ^= 0x55
    path.write_bytes({"cut short": data[:-100], "empty": b""}.get(harm, data))
    path.unlink() if harm == "removed" else None
    for _ in range(2):
        answer = engine.query("count(s[13h])", at=START + 13 * HOUR)
        assert (answer.results[0].value, answer.results[0].exact) == (4 * size, False)
        assert re.search("from 2023-11-15 06:00:00 UTC to .* damaged", answer.warnings[0])
        assert engine.exactly("count(s[1h])", START + 13 * HOUR) == 2 * size
        drawn = engine.over("count(s[1h])", START + HOUR, START + 13 * HOUR, 6 * HOUR)
        assert drawn.results[0].value == [2 * size, None, 2 * size]
        engine.compact()
    assert path.with_suffix(".corrupt").exists() == (harm != "removed")
    assert "is damaged" in caplog.text


@pytest.mark.parametrize(
    "change",
    [
        ("updates", "p", 0, 7.0),
        ("updates", "key]", 1, 0),
        ("steps", "keys_hash", 1, 0),
        ("steps", "keys_sums]", 1, 1),
        ("steps", "keys_sums", 0, np.nan),
        ("steps", "keys_first]", 1, 0),
        ("steps", "pairs_more]", 1, 1),
        ("steps", "keys_text]", 1, 1),
        ("steps", "k", 0, 0),
    ],
    ids=str,
)
def test_a_file_with_good_checksums_and_unsound_columns_is_damaged(change, caplog):
    forging.check(forging.change(*change))
    assert re.search(r"is damaged \(its column `\w+` is malformed\)", caplog.text)


def test_while_the_disk_is_full_the_past_is_answered_from_memory_and_nothing_is_lost(tmp_path, monkeypatch):
    def full(path, *_):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    engine = Archive(tmp_path, sizes=TINY)
    with monkeypatch.context() as patch:
        patch.setattr(parquet, "write", full)
        for hour in range(3):
            fill(engine, 2, start=START + hour * HOUR)
            with pytest.raises(OSError, match="No space"):
                engine.seal()
        asyncio.run(engine.archivist.caught_up())
        assert engine.exactly("count(s[1d])") == 18_000
        assert "No space left" in engine.archivist.status().warnings[0]
        assert not on_disk(engine)
        engine.history.shed(engine.history.waiting - 1, "it could not be written")
    later(engine, HOUR)
    assert engine.exactly("count(s[2h])", START + 3 * HOUR) == 12_000
    assert "could not be written" in engine.query("count(s[1d])").warnings[0]


def test_the_manuals_query_runs_in_duckdb(tmp_path):
    engine = Archive(tmp_path)
    fill(engine, 2, "src")
    engine.add("src", ["quiet"] * 3, t=START + 5 * MINUTE)
    engine.settle()
    manual = (Path(__file__).parents[2] / "docs/history.md").read_text()
    (sql,) = re.findall(r"```sql\n(.*?)```", manual, re.DOTALL)
    rows = duckdb.sql(sql.replace("history/", f"{engine.folder}/")).fetchall()
    assert [row[-1] for row in rows] == [3000, 3000, 3]


def test_a_small_stream_is_read_without_most_of_the_others(tmp_path):
    engine = Archive(tmp_path)
    for stream in range(100):
        engine.add(f"s{stream:02}", np.arange(300), t=START)
    engine.advance(START + 2 * 3600)
    engine.seal()
    (path,) = engine.folder.glob("*.updates.parquet")
    groups = pq.read_metadata(path)
    sizes = [groups.row_group(place).num_rows for place in range(groups.num_row_groups)]
    assert sum(sizes) == 30_000
    assert all(size % 300 == 0 and size < 5000 for size in sizes)
    assert len(sizes) < 10
    assert [engine.exactly(f"distinct(s{stream:02}[1m])", START + 60) for stream in (0, 14, 99)] == [300] * 3
