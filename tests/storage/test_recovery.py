"""The journal and snapshots give back the very same engine, whenever they were written."""

import asyncio
import os
import shutil

import pytest

from sketchd.model.messages import SketchdError
from sketchd.storage import snapshots
from sketchd.storage.directory import Directory
from sketchd.storage.store import Timing
from tests.daemons import until
from tests.storage.engines import START, STREAMS, answers, feed, new_engine, state_of
from tests.storage.stores import crash, recovered_from, storing


def reshape(engine):
    """Every change but an update."""
    catalog = engine.catalog
    engine.declare("plain", {"k": 16, "last": 5})
    engine.declare("empty", {"also": ["bloom"], "bloom_capacity": 10})
    engine.database.change("fielded", {"fields": ["later"]})
    engine.drop("grouped")
    engine.add("newcomer", ["takes", "a", "freed", "slot"])
    catalog.limit_k(catalog.find("proof", ()), 16)
    engine.query("distinct(published) using fm")


async def test_the_journal_alone_rebuilds_the_engine(tmp_path):
    engine = new_engine()
    async with storing(tmp_path / "live", engine) as store:
        for step in range(10):
            feed(engine, step)
            if step == 5:
                reshape(engine)
                await store.stored()
        crashed = await crash(store, tmp_path / "crashed")
    assert not list(crashed.glob("snapshot*"))
    for path in (crashed, tmp_path / "live"):
        copy, warnings = recovered_from(path)
        assert (state_of(copy), warnings) == (state_of(engine), [])
        assert answers(copy) == answers(engine)


async def test_a_snapshot_is_of_one_instant_whatever_happens_while_it_is_written(tmp_path):
    engine = new_engine()
    async with storing(tmp_path / "live", engine) as store:
        for step in range(6):
            feed(engine, step)
        at_the_start = state_of(engine)
        write = snapshots.Snapshot.write

        async def write_after_changes(*given):
            engine.add("quiet", ["only the tail grows"])
            engine.add("published", ["a query will feed this early"])
            reshape(engine)
            for step in range(6, 9):
                feed(engine, step)
            return await write(*given)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(snapshots.Snapshot, "write", write_after_changes)
            assert await store.snapshot()
        crashed = await crash(store, tmp_path / "crashed")
    assert state_of(recovered_from(crashed)[0]) == state_of(engine)
    for journal in crashed.glob("journal-*"):
        journal.unlink()
    (crashed / "accept-loss").touch()
    assert state_of(recovered_from(crashed)[0]) == at_the_start


async def test_restarts_change_nothing(tmp_path):
    uninterrupted, path = new_engine(), tmp_path / "0"
    for step in range(8):
        engine = new_engine()
        async with storing(path, engine) as store:
            for one in (engine, uninterrupted):
                feed(one, step)
            await store.stored()
        if step % 3:  # As if it had been killed before it could save.
            max(path.glob("snapshot-*")).unlink()
    assert state_of(recovered_from(path)[0]) == state_of(uninterrupted)


async def test_series_that_expired_stay_gone(tmp_path):
    engine = new_engine([{"expire_after": "1m", "horizon": "0s"}])
    async with storing(tmp_path / "live", engine) as store:
        engine.add("old", ["a"], t=START)
        engine.advance(START)
        engine.advance(START + 61)
        engine.add("new", ["b"])
        copy, _ = recovered_from(await crash(store, tmp_path / "crashed"))
    assert [(stream.name, stream.updates) for stream in copy.streams()] == [("new", 1)]


async def test_a_lower_series_limit_loses_nothing(tmp_path):
    async with storing(tmp_path / "live", engine := new_engine()) as store:
        feed(engine, 0)
        crashed = await crash(store, tmp_path / "crashed")
    copy, _ = recovered_from(crashed, new_engine([], max_series=1))
    assert state_of(copy) == state_of(engine)


async def test_changed_settings_apply_only_where_the_sketches_allow(tmp_path):
    async with storing(tmp_path, engine := new_engine()):
        engine.declare("declared", {"k": 64})
        feed(engine, 0)
    rules = [
        {"match": "gated", "only_in": "plain"},
        {"match": "plain", "horizon": "2h", "numeric": True},
        *STREAMS,
    ]
    async with storing(tmp_path, engine := new_engine(rules)) as store:
        assert engine.add("plain", ["not a number"], labels={"dc": "dc0"}).accepted == 1
        crashed = await crash(store, tmp_path.parent / f"{tmp_path.name}-crashed")
    for one in (engine, recovered_from(crashed)[0]):
        settings = {stream.name: stream.settings for stream in one.streams()}
        assert (settings["plain"]["horizon"], settings["plain"]["numeric"]) == ("2h", False)
        assert (settings["gated"]["only_in"], settings["declared"]["k"]) == ("allowed", 64)
    unfiltered, numeric, gated = store.warnings
    assert unfiltered.startswith("`plain`: the config file filters by this stream")
    assert numeric.startswith("`plain`: `numeric` stays false")
    assert gated.startswith("`gated`: the stored settings stay")


async def test_a_large_journal_brings_a_snapshot(tmp_path):
    async with storing(tmp_path, engine := new_engine(), snapshot_after_bytes=1024) as store:
        feed(engine, 0)
        await until(lambda: store.status().snapshots == 1)


async def test_old_files_go_and_a_slow_journal_brings_a_snapshot(tmp_path):
    async with storing(tmp_path, engine := new_engine(), Timing(replay_seconds=1e-3, growth=0)) as store:
        await until(lambda: engine.add("plain", range(100)) and store.status().snapshots >= 3)
    older, newer = sorted(path.name[-16:] for path in tmp_path.glob("snapshot-*"))
    assert sorted(path.name[-16:] for path in tmp_path.glob("journal-*")) == [older, newer]


@pytest.mark.parametrize(("fsync", "expected"), [("always", 1), ("everysec", 0)])
async def test_acknowledgements_share_an_fsync_that_follows_their_write(
    tmp_path, monkeypatch, fsync, expected
):
    sizes, real = [], os.fsync
    async with storing(tmp_path, engine := new_engine(), Timing(1e6, 1e6), fsync=fsync) as store:
        monkeypatch.setattr(os, "fsync", lambda file: (sizes.append(os.fstat(file).st_size), real(file)))

        async def send(key):
            engine.add("s", [key])
            await store.stored()

        await asyncio.gather(*map(send, range(50)))
        (journal,) = tmp_path.glob("journal-*")
        assert sizes == [journal.stat().st_size] * expected
        assert (
            recovered_from(await crash(store, tmp_path.parent / f"{fsync}-crashed"))[0].streams()[0].updates
            == 50
        )


async def test_input_that_nobody_waits_for_is_synced_too(tmp_path, monkeypatch):
    sizes, real = [], os.fsync
    async with storing(tmp_path, engine := new_engine()):
        (journal,) = tmp_path.glob("journal-*")
        before = journal.stat().st_size
        monkeypatch.setattr(os, "fsync", lambda file: (sizes.append(os.fstat(file).st_size), real(file)))
        engine.add("s", ["a"])
        await until(lambda: sizes and sizes[-1] > before)


async def test_a_failed_fsync_is_not_tried_again_on_the_same_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(5, "Input/output error")

    async with storing(tmp_path / "live", engine := new_engine()) as store:
        feed(engine, 0)
        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", fail)
            with pytest.raises(SketchdError, match="Input/output error"):
                await store.stored()
            feed(engine, 1)
        await until(lambda: not store.error)
        feed(engine, 2)
        crashed = await crash(store, tmp_path / "crashed")
    assert state_of(recovered_from(crashed)[0]) == state_of(engine)


async def test_a_crash_while_a_gap_is_closed_is_not_taken_for_a_loss(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    def crash_and_publish(directory, *names):
        crashes.append(shutil.copytree(directory.path, tmp_path / str(len(crashes))))
        publish(directory, *names)

    crashes, publish = [], Directory.publish
    async with storing(tmp_path / "live", engine := new_engine()) as store:
        engine.add("s", ["acknowledged"])
        await store.stored()
        with monkeypatch.context() as patch:
            patch.setattr(os, "write", fail)
            engine.add("s", ["refused"])
            with pytest.raises(SketchdError, match="No space"):
                await store.stored()
        with monkeypatch.context() as patch:
            patch.setattr(Directory, "publish", crash_and_publish)
            await until(lambda: not store.error)
    found = [recovered_from(path) for path in crashes]
    assert [(copy.streams()[0].updates, warnings) for copy, warnings in found] == [(1, []), (2, [])]
