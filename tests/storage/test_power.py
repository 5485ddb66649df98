"""Power cuts lose nothing that was acknowledged, and they would if any kind of fsync were missing."""

import contextlib
import os

import pytest

from tests.storage.power import Disk
from tests.storage.test_backup import PAST, replaying
from tests.storage.torture import START, check_log, torture


def test_a_short_torture():
    torture(kills=10, seed=1)


def test_the_torture_fails_without_the_journals_fsync():
    with pytest.raises(AssertionError, match="is lost"):
        torture(kills=15, seed=1, without_fsync="journal.*")


@pytest.mark.parametrize("without_fsync", [None, "journal.*", "snapshot.*", ".*parquet", "history", "data"])
def test_each_kind_of_fsync_is_needed(tmp_path, without_fsync):
    disk = Disk(tmp_path, without_fsync)
    daemon = replaying(disk.folder)
    daemon.prepare = disk.attach
    with daemon:
        daemon.send([f"users ann t={START}", f"users bob t={START + 86_400}"])
        daemon.stop()
        daemon.start().send("users cy")
        daemon.kill()
        disk.cut_power()
        loss = pytest.raises(AssertionError, match=r"is lost|corrupt|damaged|unknown_stream")
        with loss if without_fsync else contextlib.nullcontext():
            assert daemon.start().value("count(users)") == 3
            assert daemon.get(PAST)["results"][0]["value"] == 1, daemon.get(PAST)["warnings"]
            check_log(daemon)


def test_a_torn_end_that_was_cut_off_stays_so(tmp_path):
    disk = Disk(tmp_path)
    with replaying(disk.folder) as daemon:
        daemon.send(f"users ann t={START}")
        daemon.kill()
        with max(disk.folder.glob("journal-*")).open("ab") as journal:
            journal.write(bytes(100))
        daemon.prepare = disk.attach
        assert "torn write" in daemon.start().log
        daemon.kill()
        disk.cut_power()
        assert daemon.start().value("count(users)") == 1


def test_a_cut_undoes_every_kind_of_change_that_was_not_synced(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", os.fsync)  # So that it is put back.
    (disk := Disk(tmp_path)).attach()
    (folder := disk.folder / "history").mkdir()
    names = ["grown", "overwritten", "cut", "renamed", "deleted"]
    for name in names:
        (folder / name).write_text("safe")
    for path in (*folder.iterdir(), folder, disk.folder):
        os.fsync(descriptor := os.open(path, os.O_RDONLY))
        os.close(descriptor)
    for name, text in {"grown": "safe and more", "overwritten": "lost", "cut": "", "created": "x"}.items():
        (folder / name).write_text(text)
    (folder / "renamed").rename(folder / "other")
    (folder / "deleted").unlink()
    assert disk.cut_power() == {"writes": 3, "creations": 1, "renames": 1, "deletions": 1}
    assert {path.name: path.read_text() for path in folder.iterdir()} == dict.fromkeys(names, "safe")
