"""A snapshot writes only what has changed, and its file is still complete in itself."""

import math
import random
import shutil

import numpy as np
import pytest

from sketchd.query.execution.selection import matching
from sketchd.query.language.syntax import Matcher
from sketchd.storage.store import Timing
from tests.storage.engines import START, answers, feed, new_engine, state_of
from tests.storage.stores import crash, recovered_from, storing
from tests.storage.test_recovery import reshape

ONE_FILE = Timing(replay_seconds=math.inf, growth=math.inf)


def latest(path):
    return max(path.glob("snapshot-*"))


def alone(snapshot, folder):
    """The engine that a backup of this one file gives."""
    folder.mkdir()
    shutil.copy(snapshot, folder)
    return recovered_from(folder)[0]


async def bytes_of_a_snapshot(store):
    before = store.status().snapshot_bytes
    assert await store.snapshot()
    return store.status().snapshot_bytes - before


def load_busy_and_quiet(engine):
    for second in range(100):
        engine.add("busy", np.arange(3000) + 3000 * second, t=START + second)
    for number in range(2000):
        engine.add("quiet", np.arange(30), labels={"id": str(number)})


async def test_only_new_panes_and_new_updates_are_written(tmp_path):
    engine = new_engine([{"k": 1024, "deletion_proof": "off", "also": ["bloom"]}])
    async with storing(tmp_path / "live", engine, ONE_FILE) as store:
        load_busy_and_quiet(engine)
        everything, nothing = await bytes_of_a_snapshot(store), await bytes_of_a_snapshot(store)
        assert nothing < 2000 < 3_000_000 < everything
        engine.add("quiet", [1], labels={"id": "7"})
        assert await bytes_of_a_snapshot(store) < nothing + 500
        engine.add("busy", np.arange(6000), t=START + 100)
        assert await bytes_of_a_snapshot(store) < engine.series("busy").folded.bytes / 3
    assert state_of(alone(latest(tmp_path / "live"), tmp_path / "backup")) == state_of(engine)


async def test_a_restart_goes_on_with_the_same_file(tmp_path):
    async with storing(tmp_path, engine := new_engine([{"k": 1024, "also": ["bloom"]}]), ONE_FILE):
        load_busy_and_quiet(engine)
    async with storing(tmp_path, engine := new_engine([{"k": 1024, "also": ["bloom"]}]), ONE_FILE) as store:
        engine.add("quiet", [1], labels={"id": "7"})
        assert await bytes_of_a_snapshot(store) < 3000
    assert state_of(recovered_from(tmp_path)[0]) == state_of(engine)


@pytest.mark.parametrize("seed", range(4))
async def test_any_run_of_changes_snapshots_and_crashes_gives_the_same_engine(tmp_path, seed):
    rng, path, calm = random.Random(seed), tmp_path / "0", new_engine()

    def change(engine, step):
        dice = random.Random(f"{seed} {step}")
        feed(engine, step, size=dice.choice([10, 1500]))
        for _ in range(30):
            engine.add("many", [step], labels={"id": str(dice.randrange(40)), "dc": dice.choice("ab")})
        if dice.random() < 0.5:
            doomed = Matcher("dc", False, "a") if dice.random() < 0.5 else Matcher("id", False, "1")
            engine.database.drop_series(matching(engine.database.read().streams["many"].series, [doomed]))
        if step == 5:
            reshape(engine)

    for life in range(5):
        async with storing(path, engine := new_engine(), ONE_FILE) as store:
            for step in range(3 * life, 3 * life + 3):
                for one in (engine, calm):
                    change(one, step)
                if rng.random() < 0.6:
                    assert await store.snapshot()
            path = await crash(store, tmp_path / str(life + 1)) if rng.random() < 0.7 else path
    copy = recovered_from(path)[0]
    assert state_of(copy) == state_of(calm)
    assert answers(copy) == answers(calm)


async def test_a_section_that_was_cut_short_is_no_damage(tmp_path):
    async with storing(tmp_path / "live", engine := new_engine(), ONE_FILE) as store:
        feed(engine, 0)
        await store.snapshot()
        feed(engine, 1)
        crashed = await crash(store, tmp_path / "crashed")
    earlier, grown = latest(crashed), latest(tmp_path / "live").read_bytes()
    for size in np.linspace(earlier.stat().st_size, len(grown), 12).astype(int):
        earlier.write_bytes(grown[:size])
        copy, warnings = recovered_from(crashed)
        assert (state_of(copy), warnings) == (state_of(engine), [])
    async with storing(crashed, engine := new_engine(), ONE_FILE):
        feed(engine, 2)
    assert state_of(alone(latest(crashed), tmp_path / "backup")) == state_of(engine)


async def test_a_file_that_is_mostly_of_no_use_gives_way_to_a_new_one(tmp_path):
    async with storing(tmp_path, engine := new_engine([{"k": 1024}])) as store:
        load_busy_and_quiet(engine)
        await store.snapshot()
        large = store.status().snapshot_bytes
        for name in ("busy", "quiet"):
            engine.drop(name)
        engine.add("small", ["k"])
        await store.snapshot()
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < large / 100


async def test_a_stream_that_did_not_change_is_not_written_again(tmp_path):
    engine = new_engine([])
    async with storing(tmp_path / "live", engine, ONE_FILE):
        for number in range(300):
            engine.add(f"s{number}", [1], t=START)
    async with storing(tmp_path / "live", engine := new_engine([]), ONE_FILE) as store:
        engine.drop("s1")
        engine.declare("s2", {"k": 64})
        assert await bytes_of_a_snapshot(store) < 2000
    assert state_of(alone(latest(tmp_path / "live"), tmp_path / "copy")) == state_of(engine)
