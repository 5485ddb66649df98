"""Torn, corrupt, missing and foreign files: repaired and reported, or refused untouched."""

import os
import re

import pytest

from sketchd.engine import Engine
from sketchd.model.messages import SketchdError
from sketchd.storage import synced
from sketchd.storage.codec import frames
from sketchd.storage.codec.files import Commit, Origin
from sketchd.storage.directory import read_frames
from tests.storage.engines import SEED, START, new_engine
from tests.storage.stores import crash, files_in, recovered_from, storing


@pytest.fixture
async def path(tmp_path):
    """Nine acknowledged updates, a second apart, with a snapshot after the third and the sixth."""
    async with storing(tmp_path / "live", engine := new_engine()) as store:
        for number in range(1, 10):
            engine.add(f"s{number % 2}", [number], t=START + number)
            await store.stored()
            if number in (3, 6):
                await store.snapshot()
        return await crash(store, tmp_path / "crashed")


def named(path, kind):
    return sorted(path.glob(f"{kind}-" + "[0-9]" * 16))


def frame_ends(file):
    ends = [0]
    for body in read_frames(file):
        ends.append(ends[-1] + frames.HEADER_BYTES + len(body))
    return ends[1:]


def flip(file, at):
    data = bytearray(file.read_bytes())
    data[at] ^= 0x10
    file.write_bytes(data)


def as_if_never_synced(journal):
    journal.with_name("synced").write_bytes(synced.encode(int(journal.name[-16:])))


def recovered(path):
    engine, warnings = recovered_from(path)
    return sum(stream.updates for stream in engine.streams()), warnings


def refusal(path, engine=None):
    before = files_in(path)
    with pytest.raises(SketchdError) as refused:
        recovered_from(path, engine)
    assert files_in(path) == before
    return refused.value.message


def follow(advice, path):
    if cut := re.search(r"cut (\S+) to (\d+) bytes", advice):
        os.truncate(path / cut[1], int(cut[2]))
    if move := re.search(r"move (.*) out of", advice):
        for name in move[1].split(", "):
            (path / name).unlink()
    (path / re.search(r"make an empty file named (\S+)", advice)[1]).touch()


def left_after(advice, path):
    """How many updates a start finds once the advice is followed."""
    follow(advice, path)
    updates, (warning,) = recovered(path)
    assert "is lost, as accept-loss allowed" in warning
    assert recovered(path) == (updates, [])
    return updates


def test_a_journal_torn_anywhere_keeps_its_whole_commits(path):
    journal = named(path, "journal")[-1]
    whole, ends = journal.read_bytes(), frame_ends(journal)
    for size in sorted({0, *(end - back for end in ends for back in (0, 1)), *range(0, len(whole), 13)}):
        journal.write_bytes(whole[:size])
        as_if_never_synced(journal)
        kept = [end for end in ends if end <= size]
        updates, warnings = recovered(path)
        assert updates == 6 + len(kept[2:])
        assert journal.stat().st_size == max(kept, default=0)
        cut = size - journal.stat().st_size
        assert [f"its last {cut} bytes were cut off" in warning for warning in warnings] == [True] * bool(cut)


@pytest.mark.parametrize("junk", [b"\0" * 4096, b"SKCH" * 99, b"x"])
async def test_the_journal_goes_on_after_junk_at_its_end(path, junk):
    with named(path, "journal")[-1].open("ab") as journal:
        journal.write(junk)
    async with storing(path, engine := new_engine()) as store:
        engine.add("s0", ["more"])
        assert "torn write" in store.status().warnings[0]
        assert recovered(await crash(store, path.with_name("again"))) == (10, [])


def test_a_power_cut_that_kept_later_pages_is_a_torn_tail_too(path):
    journal = named(path, "journal")[-1]
    last = frames.parse(list(read_frames(journal))[-1], Commit)
    with journal.open("ab") as file:
        file.write(b"\0" * 100 + frames.encode(Commit(number=last.number + 2, synced=last.number + 1, now=0)))
    updates, (warning,) = recovered(path)
    assert (updates, "torn write" in warning) == (9, True)


async def test_a_key_that_looks_like_a_commit_does_not_keep_the_daemon_down(path):
    async with storing(path, engine := new_engine()) as store:
        engine.add("s0", [bytes(frames.encode(Commit(number=99, synced=99, now=0))), b"last key"])
        crashed = await crash(store, path.with_name("again"))
    (journal,) = (file for file in named(crashed, "journal") if b"last key" in file.read_bytes())
    os.truncate(journal, journal.read_bytes().index(b"last key"))
    assert recovered(crashed)[0] == 9


def test_damage_before_acknowledged_commits_is_refused_with_a_way_on(path):
    journal = named(path, "journal")[-1]
    flip(journal, frame_ends(journal)[-2] - 1)
    message = refusal(path)
    assert f"{journal.name} is corrupt" in message
    assert "after 2023-11-14 22:13:27 UTC is lost" in message
    assert left_after(message, path) == 7


@pytest.mark.parametrize("damage", ["first byte", "version", "middle", "last byte", "a frame short", "empty"])
def test_a_corrupt_snapshot_is_set_aside_and_nothing_is_lost(path, damage):
    snapshot = named(path, "snapshot")[-1]
    sizes = {"a frame short": frame_ends(snapshot)[-2], "empty": 0}
    if damage in sizes:
        os.truncate(snapshot, sizes[damage])
    else:
        flip(snapshot, {"first byte": 0, "version": 4, "middle": 500, "last byte": -1}[damage])
    damaged = snapshot.read_bytes()
    updates, (warning,) = recovered(path)
    assert updates == 9
    assert f"set aside as {snapshot.name}.corrupt" in warning
    assert recovered(path) == (9, [])
    assert snapshot.with_suffix(".corrupt").read_bytes() == damaged


async def test_what_was_set_aside_is_never_deleted(path):
    flip(snapshot := named(path, "snapshot")[-1], -1)
    for _ in range(3):
        async with storing(path, new_engine()):
            pass
    assert snapshot.with_suffix(".corrupt").exists()


def test_with_every_snapshot_corrupt_it_says_that_all_is_lost(path):
    for snapshot in named(path, "snapshot"):
        flip(snapshot, -1)
    message = refusal(path)
    assert "All of its state is lost" in message
    assert left_after(message, path) == 0


@pytest.mark.parametrize("missing", [slice(0, 1), slice(None)])
def test_a_corrupt_snapshot_without_the_journal_before_it_is_refused(path, missing):
    flip(named(path, "snapshot")[-1], -1)
    for journal in named(path, "journal")[missing]:
        journal.unlink()
    message = refusal(path)
    assert "after 2023-11-14 22:13:23 UTC is lost" in message
    assert left_after(message, path) == 3


def test_unfinished_files_go_and_those_of_others_stay(path):
    for name in ("snapshot-0000000000000099.partial", "journal-0000000000000099.partial", "notes.partial"):
        (path / name).write_bytes(b"half")
    assert recovered(path) == (9, [])
    assert [file.name for file in path.glob("*.partial")] == ["notes.partial"]


def test_another_seed_or_clock_is_refused(path):
    assert "another seed" in refusal(path, Engine(seed=SEED + 1, clock="event"))
    assert "made on the event clock" in refusal(path, Engine(seed=SEED))


@pytest.mark.parametrize("kind", ["journal", "snapshot"])
def test_a_newer_format_is_refused_untouched(path, kind):
    newer = frames.encode(Origin(seed=SEED, clock="event", commit=99), version=frames.VERSION + 1)
    (path / f"{kind}-0000000000000099").write_bytes(newer)
    assert f"format {frames.VERSION + 1}" in refusal(path)


async def test_a_directory_in_use_is_refused(path):
    async with storing(path, new_engine()):
        with pytest.raises(SketchdError, match="another sketchd is using it"):
            recovered_from(path)


def test_a_file_is_no_directory(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SketchdError, match="Not a directory"):
        recovered_from(tmp_path / "file")
