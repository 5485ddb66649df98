"""Rebuilds a database from the latest good snapshot and the journal after it.

No file is changed until everything has been read. So a refusal leaves the directory as it was,
and the next start is refused in the same way.
"""

import contextlib
import os
import time
from dataclasses import dataclass, field
from pathlib import Path

from sketchd.db.database import Database
from sketchd.model.messages import SketchdError
from sketchd.model.times import format_time
from sketchd.storage.appender import sync_path
from sketchd.storage.codec import frames
from sketchd.storage.codec.files import Change, Commit, Entries, Origin, apply_entries
from sketchd.storage.codec.frames import CorruptError, require
from sketchd.storage.directory import ACCEPT_LOSS, Directory, Kind, partial, read_frames
from sketchd.storage.history.checkpoint import files_in
from sketchd.storage.replay import Replayer
from sketchd.storage.snapshot_loading import load_snapshot
from sketchd.storage.snapshots import SnapshotFile

_ACCEPTING = f"make an empty file named {ACCEPT_LOSS} in the directory"


@dataclass
class Recovered:
    next_commit: int = 0
    entries: Entries = field(default_factory=dict)
    snapshot: int = 0
    """Its number, if it has any bytes."""
    snapshot_bytes: int = 0
    journals: int = 0
    journal_bytes: int = 0
    replay_seconds: float = 0.0
    file: SnapshotFile | None = None
    """The one to add the next snapshot to."""
    renumbering: tuple[Change, ...] = ()
    warnings: list[str] = field(default_factory=list)


def recover(directory: Directory, database: Database) -> Recovered:
    """`database` is empty. Raises SketchdError, saying what is lost, if acknowledged changes are missing."""
    try:
        return _Recovery(directory, database).run()
    except SketchdError as error:
        raise directory.refusal(error.message) from None


class _Recovery:
    def __init__(self, directory: Directory, database: Database) -> None:
        self._directory = directory
        self._database = database
        self._found = Recovered()
        self._replayer = Replayer(database)
        self._corrupt: dict[int, str] = {}
        self._torn: tuple[Path, int] | None = None
        self._torn_cause = ""
        self._accepts_loss = (directory.path / ACCEPT_LOSS).exists()

    def run(self) -> Recovered:
        self._load_latest_good_snapshot()
        found = self._found
        began = time.perf_counter()
        journals = [number for number in self._directory.numbers("journal") if number >= found.next_commit]
        for number in journals:
            if number != found.next_commit:
                raise self._loss(f"{self._name('journal', found.next_commit)} is missing", number)
            self._replay(number, is_last=number == journals[-1])
        if found.next_commit < max(self._corrupt, default=0):
            raise self._loss("the journal does not reach that far", found.next_commit + 1)
        found.journals, found.replay_seconds = len(journals), time.perf_counter() - began
        found.renumbering = self._replayer.renumbering()
        self._check_the_end(journals)
        self._check_history()
        self._repair()
        if journals:
            # After a kill its end may be in the kernel's cache alone, and from now on it is relied on.
            sync_path(self._directory.file("journal", journals[-1]))
        sync_path(self._directory.path)
        self._directory.synced.save(found.next_commit)
        # Only now, since until then these are what excuses a journal that is missing.
        self._directory.remove_partials()
        if self._accepts_loss:
            (self._directory.path / ACCEPT_LOSS).unlink()
        return found

    def _check_the_end(self, journals: list[int]) -> None:
        found, directory = self._found, self._directory
        following, synced = directory.file("journal", found.next_commit), None
        try:
            synced = directory.synced.read()
        except CorruptError as error:
            found.warnings.append(
                f"{directory.synced.path.name} was corrupt ({error}), so the journal's end was not checked"
            )
        if self._torn:
            cause = self._torn_cause
        elif following.exists():
            cause = f"{following.name} was emptied"
        elif journals:
            cause = f"{self._name('journal', journals[-1])} was cut short, or {following.name} is missing"
        else:
            cause = f"{following.name} is missing"

        if synced is not None:
            if synced > found.next_commit:
                lacking = f"{synced - found.next_commit:,} of {synced:,} commits"
                loss = f"the journal lacks the last {lacking}: {cause}. {self._lost()}"
                if self._torn:  # As after a power cut, if the disk does not honour fsync.
                    found.warnings.append(loss)
                else:
                    self._refuse_unless_accepted(loss)
        # Format 1 has no such file. But a snapshot gets its name only once the journal after it has a commit.
        elif found.snapshot_bytes and found.next_commit == found.snapshot and not partial(following).exists():
            if min(directory.numbers("journal") + directory.numbers("snapshot")) < found.snapshot:
                self._refuse_unless_accepted(f"{cause}. {self._lost()}")
            else:  # A snapshot by itself may have been put there as a backup.
                found.warnings.append(f"there is only a snapshot, since {cause}. {self._lost()}")

    def _check_history(self) -> None:
        def is_there(name: str) -> bool:
            path = self._directory.history / name
            return path.exists() or path.with_suffix(".corrupt").exists()  # The index hears of that later.

        if missing := [file for file in files_in(self._found.entries) if not is_there(file.name)]:
            more = f", and so are {len(missing) - 1:,} more" if len(missing) > 1 else ""
            first, last = min(file.first for file in missing), max(file.last for file in missing)
            self._found.warnings.append(
                f"history/{missing[0].name} is missing{more}. "
                f"Some history from {format_time(first)} to {format_time(last)} is lost"
            )

    def _refuse_unless_accepted(self, loss: str) -> None:
        if not self._accepts_loss:
            raise _refusal(loss)
        self._found.warnings.append(f"{loss}, as {ACCEPT_LOSS} allowed")

    def _load_latest_good_snapshot(self) -> None:
        for number in reversed(self._directory.numbers("snapshot")):
            path = self._directory.file("snapshot", number)
            try:
                contents = load_snapshot(path, self._directory.origin(number), self._database, self._replayer)
            except CorruptError as error:
                self._corrupt[number] = f"{path.name} is corrupt ({error})"
                self._database.restorer().clear()
                self._replayer = Replayer(self._database)
                continue
            self._database.advance(contents.now, expire=False)
            size = contents.file.size if contents.file else path.stat().st_size
            self._found = Recovered(number, contents.entries, number, size)
            # After damage the next snapshot gets a new file, so that there are two again.
            self._found.file = None if self._corrupt else contents.file
            return

    def _replay(self, number: int, *, is_last: bool) -> None:
        path = self._directory.file("journal", number)
        good_bytes, applying = 0, False
        try:
            for body in read_frames(path):
                applying = True
                if good_bytes:
                    self._apply(frames.parse(body, Commit))
                else:
                    require(
                        frames.parse(body, Origin) == self._directory.origin(number), "it belongs elsewhere"
                    )
                good_bytes, applying = good_bytes + frames.HEADER_BYTES + len(body), False
        except CorruptError as error:
            cause = f"{path.name} is corrupt at byte {good_bytes} ({error})"
            if applying or not is_last or _was_synced(path, good_bytes, self._found.next_commit):
                raise self._loss(cause, number + 1, f"cut {path.name} to {good_bytes} bytes") from None
            self._torn, self._torn_cause = (path, good_bytes), cause
        self._found.journal_bytes += good_bytes

    def _apply(self, commit: Commit) -> None:
        require(commit.number == self._found.next_commit, "a commit is out of order")
        for change in commit.changes:
            self._replayer.apply(change)
        apply_entries(self._found.entries, commit.entries or {})
        self._database.advance(commit.now, expire=False)
        self._found.next_commit += 1

    def _repair(self) -> None:
        if self._torn:
            path, size = self._torn
            self._found.warnings.append(
                f"{path.name} ended in a torn write, as after a crash or on a full disk; "
                f"its last {path.stat().st_size - size} bytes were cut off"
            )
            os.truncate(path, size)
        for number, cause in self._corrupt.items():
            aside = self._directory.set_aside(self._directory.file("snapshot", number))
            self._found.warnings.append(
                f"{cause}; it was set aside as {aside.name}, and earlier files gave all that it held"
            )

    def _loss(self, cause: str, useless_from: int, *steps: str) -> CorruptError:
        journals = [number for number in self._directory.numbers("journal") if number >= useless_from]
        useless = [self._name("snapshot", number) for number in self._corrupt]
        useless += [self._name("journal", number) for number in journals]
        if useless:
            steps = (*steps, f"move {', '.join(useless)} out of the directory")
        return _refusal(f"{', and '.join([*self._corrupt.values(), cause])}. {self._lost()}", *steps)

    def _lost(self) -> str:
        if self._found.next_commit:
            return f"All that came after {format_time(self._database.now)} is lost"
        return "All of its state is lost"

    def _name(self, kind: Kind, number: int) -> str:
        return self._directory.file(kind, number).name


def _refusal(loss: str, *steps: str) -> CorruptError:
    return CorruptError(
        f"{loss}. No file was changed. "
        f"Restore a backup, or to start with what is left, {' and '.join([*steps, _ACCEPTING])}"
    )


def _was_synced(path: Path, start: int, commit: int) -> bool:
    """Whether a later commit says that the damaged one had reached the disk. If so, it is no torn write.

    Whole commits after the damage prove nothing by themselves: a power cut keeps pages in any order.
    """
    with path.open("rb") as file:
        file.seek(start)
        rest = file.read()
    at = 0
    with contextlib.suppress(CorruptError):
        at = frames.frame_size(rest) - 1  # A key inside the damaged commit could look like a frame.
    while (at := rest.find(frames.MAGIC, min(at + 1, len(rest)))) >= 0:
        with contextlib.suppress(SketchdError):
            frame = memoryview(rest)[at:]
            if frames.decode(frame[: frames.frame_size(frame)], Commit).synced > commit:
                return True
    return False
