"""Rebuilds a database from the latest good snapshot and the journal after it.

No file is changed until everything has been read. So a refusal leaves the directory as it was,
and the next start is refused in the same way.
"""

import contextlib
import os
import time
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from sketchd.db.database import Database
from sketchd.model.durations import to_seconds
from sketchd.model.messages import SketchdError
from sketchd.storage.appender import sync_path
from sketchd.storage.codec import frames
from sketchd.storage.codec.files import Change, Commit, Entries, Origin, apply_entries
from sketchd.storage.codec.frames import CorruptError, require
from sketchd.storage.directory import Directory, Kind, read_frames
from sketchd.storage.replay import Replayer
from sketchd.storage.snapshot_loading import load_snapshot
from sketchd.storage.snapshots import SnapshotFile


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
        self._repair()
        if journals:
            # After a kill its end may be in the kernel's cache alone, and from now on it is relied on.
            sync_path(self._directory.file("journal", journals[-1]))
        return found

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
            if applying or not is_last or _was_synced(path, good_bytes, self._found.next_commit):
                cause = f"{path.name} is corrupt at byte {good_bytes} ({error})"
                raise self._loss(cause, number + 1, f"cut {path.name} to {good_bytes} bytes") from None
            self._torn = path, good_bytes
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
        self._directory.remove_partials()

    def _loss(self, cause: str, useless_from: int, *steps: str) -> CorruptError:
        journals = [number for number in self._directory.numbers("journal") if number >= useless_from]
        useless = [self._name("snapshot", number) for number in self._corrupt]
        useless += [self._name("journal", number) for number in journals]
        if useless:
            steps = (*steps, f"move {', '.join(useless)} out of the directory")
        lost = "All of its state is lost"
        if self._found.next_commit:
            last = datetime.fromtimestamp(int(to_seconds(self._database.now)), UTC)
            lost = f"All that came after {last:%Y-%m-%d %H:%M:%S} UTC is lost"
        return CorruptError(
            f"{', and '.join([*self._corrupt.values(), cause])}. {lost}. No file was changed. "
            f"Restore a backup, or to start with what is left, {' and '.join(steps)}"
        )

    def _name(self, kind: Kind, number: int) -> str:
        return self._directory.file(kind, number).name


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
