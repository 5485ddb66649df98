"""Files that somebody removed, emptied or cut short: a real daemon notices, and says how to go on."""

import os
import re
import shutil

import pytest

from tests.daemons import wait_until
from tests.storage.sample_directory import SAMPLES
from tests.storage.stores import files_in
from tests.storage.test_backup import PAST, backup_of, replaying, unpack, with_a_past
from tests.storage.test_damage import flip, follow, frame_ends, named


@pytest.fixture(scope="module")
def left(tmp_path_factory):
    """The directories that a crash, a restore and a stop leave. Each has three updates."""
    folder = tmp_path_factory.mktemp("left")
    with with_a_past(folder / "stop") as daemon:
        daemon.kill()
        shutil.copytree(folder / "stop", folder / "crash")
        unpack(backup_of(daemon.start()), folder / "restore")
    return folder


def remove(*paths):
    for path in paths:
        path.unlink()


def newest(path, kind="journal"):
    return named(path, kind)[-1]


SLIPS = {
    "journal deleted": lambda path: remove(newest(path)),
    "journal emptied": lambda path: os.truncate(newest(path), 0),
    "journal a frame short": lambda path: os.truncate(newest(path), frame_ends(newest(path))[-2]),
    "snapshot and journal deleted": lambda path: remove(newest(path), newest(path, "snapshot")),
    "every journal deleted": lambda path: remove(*named(path, "journal")),
    "all of them deleted": lambda path: remove(*named(path, "journal"), *named(path, "snapshot")),
}
TEARS = {
    "journal a byte short": lambda path: os.truncate(newest(path), frame_ends(newest(path))[-1] - 1),
    "last commit damaged": lambda path: flip(newest(path), -1),
}


def refusal(path):
    before, daemon = files_in(path), replaying(path)
    daemon.launch()
    try:
        wait_until(lambda: daemon.process.poll() is not None or "ready at" in daemon.log, timeout=300)
        log = daemon.log
        assert daemon.process.poll() == 1, log
    finally:
        daemon.__exit__()
    assert files_in(path) == before
    return log.splitlines()[-1]


def warnings_of(daemon):
    return " ".join(daemon.status()["storage"]["warnings"])


@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.parametrize("ending", ["crash", "stop"])
def test_a_lost_end_of_the_journal_is_refused_with_a_way_on(left, tmp_path, ending, slip):
    SLIPS[slip](path := shutil.copytree(left / ending, tmp_path / "data"))
    message = refusal(path)
    assert re.search(r"journal-\d+ .* is lost\. No file was changed\. Restore a backup", message)
    follow(message, path)
    with replaying(path) as daemon:
        assert "is lost, as accept-loss allowed" in warnings_of(daemon)
        daemon.send("later k")
        daemon.kill()
        assert (warnings_of(daemon.start()), daemon.value("count(later)")) == ("", 1)
    assert not (path / "accept-loss").exists()


@pytest.mark.parametrize("tear", TEARS)
def test_a_torn_end_that_had_been_synced_is_reported_as_a_loss(left, tmp_path, tear):
    TEARS[tear](path := shutil.copytree(left / "crash", tmp_path / "data"))
    with replaying(path) as daemon:
        assert re.search(r"the journal lacks the last 1 of .* is lost", warnings_of(daemon))
        daemon.kill()
        assert warnings_of(daemon.start()) == ""


def test_a_restored_directory_is_guarded_from_the_start(left, tmp_path):
    remove(newest(path := shutil.copytree(left / "restore", tmp_path / "data")))
    assert "the journal lacks the last" in refusal(path)


@pytest.mark.parametrize("gone", ["a file", "the folder"])
def test_missing_history_is_reported_and_costs_only_its_span(left, tmp_path, gone):
    path = shutil.copytree(left / "stop", tmp_path / "data")
    remove(min(path.glob("history/*"))) if gone == "a file" else shutil.rmtree(path / "history")
    with replaying(path) as daemon:
        assert re.search(r"parquet is missing.*from 2023-11-14 22:13:20 UTC to", warnings_of(daemon))
        assert "may lack updates" in daemon.get(PAST)["warnings"][0]
        wait_until(lambda: daemon.status()["storage"]["history"]["warnings"], "the hole to be noted")
        daemon.stop()
        assert (warnings_of(daemon.start()), daemon.value("count(users)")) == ("", 3)


@pytest.mark.parametrize("harm", ["emptied", "set aside just before a crash"])
def test_damaged_history_is_reported_at_the_start_and_refuses_nothing(left, tmp_path, harm):
    file = min(shutil.copytree(left / "stop", tmp_path / "data").glob("history/*"))
    os.truncate(file, 0) if harm == "emptied" else file.rename(file.with_suffix(".corrupt"))
    with replaying(tmp_path / "data") as daemon:
        wait_until(lambda: f"{file.name} of the history is damaged" in daemon.log, "the warning")


@pytest.mark.parametrize("slip", ["journal deleted", "journal emptied", "journal a byte short"])
def test_format_1_is_held_to_the_journal_that_follows_each_snapshot(tmp_path, slip):
    path = shutil.copytree(SAMPLES / "1", tmp_path / "data")
    os.truncate(newest(path), frame_ends(newest(path))[1])  # As after a stop.
    (path / "journal-0000000000000000").touch()  # The release keeps it, and does not read it.
    (SLIPS | TEARS)[slip](path)
    follow(refusal(path), path)
    with replaying(path) as daemon:
        assert "is lost, as accept-loss allowed" in warnings_of(daemon)


def test_a_snapshot_by_itself_starts_and_warns(tmp_path):
    shutil.copy(newest(SAMPLES / "1", "snapshot"), tmp_path)
    with replaying(tmp_path) as daemon:
        assert "there is only a snapshot" in warnings_of(daemon)
        assert daemon.value("count(plain)") > 0


@pytest.mark.parametrize("harm", ["removed", "empty", "zeros", "damaged"])
def test_the_record_of_the_end_is_not_needed_and_comes_back(left, tmp_path, harm):
    record = shutil.copytree(left / "crash", tmp_path / "data") / "synced"
    record.write_bytes({"zeros": bytes(64), "damaged": b"junk"}.get(harm, b""))
    remove(record) if harm == "removed" else None
    with replaying(record.parent) as daemon:
        assert ("synced was corrupt" in warnings_of(daemon)) == (harm == "damaged")
        assert daemon.value("count(users)") == 3
    remove(newest(record.parent))
    assert "the journal lacks the last" in refusal(record.parent)


def test_an_idle_daemon_writes_nothing(tmp_path):
    def stamps():
        return {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}

    with replaying(tmp_path) as daemon:
        daemon.send("users ann t=1")
        before = stamps()
        for _ in range(3):
            daemon.send("")  # Each waits for a round of syncing.
        assert stamps() == before
