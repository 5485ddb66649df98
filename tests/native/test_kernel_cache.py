"""A cache that cannot be read or written only costs time, and pruning takes only what nobody uses."""

import os
import time

import pytest

from sketchd.native.kernel_cache import prune, read_entry, write_entry
from tests.native.kernels import COMPILED_BY_A_CHILD, COMPILED_HERE, SOURCE, WARM, Programs

DAY = 86_400
FOLDER = "sketchd.sketches.tape-0123456789abcdef"


@pytest.fixture
def programs(tmp_path):
    return Programs(tmp_path)


def test_an_entry_that_is_cut_changed_or_misplaced_is_not_read(tmp_path):
    path = tmp_path / "kernel.nbc"
    write_entry(path, b"machine code")
    whole = path.read_bytes()
    assert read_entry(path) == b"machine code"
    assert read_entry(path.rename(tmp_path / "other.nbc")) is None
    for at in range(len(whole)):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]):
            path.write_bytes(damaged)
            assert read_entry(path) is None


@pytest.mark.parametrize(("script", "cold"), [("use()", COMPILED_HERE), ("start(use)", COMPILED_BY_A_CHILD)])
def test_damaged_entries_are_mended(programs, script, cold):
    assert programs.run(script) == cold
    empty, unreadable, senseless = programs.entries()
    empty.write_bytes(b"")
    unreadable.unlink()
    unreadable.symlink_to(unreadable)  # Permissions would not stop root.
    write_entry(senseless, b"whole, but no kernel")
    empty.with_suffix(".nbi").touch()

    assert programs.run(script) == cold
    assert programs.run(script) == WARM
    assert programs.log == ""


def test_a_cache_that_cannot_be_made_still_leaves_compiling_to_children(programs):
    programs.cache.write_text("a file in the folder's place")

    assert programs.run("start(use)") == COMPILED_BY_A_CHILD
    assert programs.log.count("cannot be cached") == 1


def test_a_full_disk_leaves_no_part_of_an_entry(programs):
    script = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); use()"

    assert programs.run(script) == COMPILED_HERE
    assert "cannot be cached" in programs.log
    assert programs.entries() == []


def test_two_starts_at_once_fill_one_cache(programs):
    steps = ("lambda: (tiny.double(1), use())", "lambda: (tiny.double(1.0), use())")
    for process in [programs.launch(f"start({step})") for step in steps]:
        assert not programs.finish(process)["compiled_here"]

    assert programs.run("use()") == WARM


def test_an_edit_to_a_callee_is_noticed(programs):
    programs.run("tiny.double(4)")
    programs.source.write_text(SOURCE.replace("number * factor", "number + factor"))

    assert programs.run("assert tiny.double(4) == 6") == COMPILED_HERE


def age(folder, days):
    then = time.time() - days * DAY
    for path in (folder, *folder.rglob("*")):
        os.utime(path, (then, then))


def cached(folder, file, days):
    (folder / file).parent.mkdir(parents=True)
    (folder / file).touch()
    age(folder, days)
    return folder


@pytest.mark.parametrize(
    ("name", "file", "days", "kept"),
    [
        (FOLDER, "write-1.nbc", 29, True),
        (FOLDER, "write-1.nbc", 31, False),
        (FOLDER, "write-1.nbc.tmp.0f", 31, False),
        (FOLDER, "sketches_0f/tape.write-7.py311.nbi", 31, False),
        (FOLDER, "notes.txt", 31, True),
        ("other.tape-0123456789abcdef", "write-1.nbc", 31, True),
        ("sketchd.backup", "write-1.nbc", 31, True),
    ],
)
def test_pruning_takes_our_own_folders_after_thirty_days(tmp_path, name, file, days, kept):
    folder = cached(tmp_path / name, file, days)
    prune(tmp_path)
    assert folder.exists() == kept


def test_pruning_spares_what_an_earlier_release_reads_and_follows_no_link(tmp_path):
    index = "sketches_0f/tape.write-7.py311.nbi"
    read = cached(tmp_path / "root" / FOLDER, index, 31)
    os.utime(read / index, (time.time(), 0))
    elsewhere = cached(tmp_path / "elsewhere", "write-1.nbc", 31)
    (tmp_path / "root" / FOLDER.replace("tape", "link")).symlink_to(elsewhere)

    prune(tmp_path / "root")

    assert (read / index).exists()
    assert (elsewhere / "write-1.nbc").exists()


def test_a_start_marks_its_own_folders_as_used_and_prunes_others(programs):
    programs.run("from sketchd.native.hashing import mix; import numpy; mix(numpy.uint64(1))")
    (own,) = (programs.cache / "kernels").iterdir()
    age(own, 31)
    abandoned = cached(own.with_name(FOLDER), "write-1.nbc", 31)

    programs.run("import sketchd.native.hashing; start()")

    assert (own.exists(), abandoned.exists()) == (True, False)
