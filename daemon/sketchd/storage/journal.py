"""Gathers changes into numbered commits, and appends them to the journal."""

from pathlib import Path

from sketchd.db.database import Database
from sketchd.storage.appender import Appender
from sketchd.storage.changes import ChangeBuffer
from sketchd.storage.checkpoints import Checkpoints
from sketchd.storage.codec import frames
from sketchd.storage.codec.files import Change, Commit, EntryChanges, Origin
from sketchd.storage.synced import SyncedFile

# What replaying a commit costs beyond its rows, generously.
_COMMIT_SECONDS = 1e-4


class JournalWriter:
    """Call it only between turns of the event loop, when the database and the checkpoints agree."""

    def __init__(
        self, database: Database, changes: ChangeBuffer, checkpoints: Checkpoints, record: SyncedFile
    ) -> None:
        self._database = database
        self._changes = changes
        self._checkpoints = checkpoints
        self._record = record
        self.file: Appender | None = None
        """None while commits are being thrown away."""
        self.next_commit = 0
        self.synced = 0
        """Every commit below this one is on the disk."""
        self.is_partial = False
        """Whether its file has yet to get the name that recovery looks for."""
        self.size = 0
        self._now = 0

    def begin(self, path: Path, origin: Origin, first: tuple[Change, ...] = ()) -> None:
        """Goes on in a new file. Call `seal` first."""
        self.file = self.file or Appender()
        self.file.open(path)
        self.file.append(frames.encode(origin))
        self._append(first, {})

    def seal(self) -> None:
        """Makes one commit of all that changed since the last, if anything did."""
        self._database.report_failed_folds()
        changes, entries = self._changes.take(), self._checkpoints.take_changes()
        # On the wall clock time alone is no change, so an idle daemon leaves the disk alone.
        if changes or entries or (self._database.clock == "event" and self._database.now != self._now):
            self._append(changes, entries)

    async def flush(self, *, sync: bool) -> None:
        """Waits for the commits so far. Raises OSError if they cannot be stored."""
        file, commit = self.file, self.next_commit
        if file and self.synced < commit:
            findable = 0 if self.is_partial else commit
            await file.flush(sync=sync, then=lambda: self._record.note(findable))
            if sync and file is self.file:
                self.synced = max(self.synced, commit)

    def abandon(self) -> None:
        if self.file:
            self.file.close()
        self.file = None

    def _append(self, changes: tuple[Change, ...], entries: EntryChanges) -> None:
        self._now = self._database.now
        if self.file:
            commit = Commit(
                number=self.next_commit,
                synced=self.synced,
                now=self._now,
                changes=changes,
                entries=entries or None,
            )
            frame = frames.encode(commit)
            self.file.append(frame)
            self.size += len(frame)
        self.next_commit += 1
        self._changes.work += _COMMIT_SECONDS
