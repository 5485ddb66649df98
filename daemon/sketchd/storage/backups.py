"""A backup: the latest snapshot, the journals after it up to one commit, and that commit's history.

The daemon goes on meanwhile. Snapshots and journals are only added to, so an open file keeps what is needed
through renaming and pruning. A file of history stays for as long as its `File` is held.
"""

import contextlib
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from sketchd.db.history.index import File
from sketchd.model.backup_file import PIECE_BYTES, Label, Member, packed
from sketchd.storage import synced
from sketchd.storage.codec import frames
from sketchd.storage.codec.frames import CorruptError, require
from sketchd.storage.directory import Directory, frames_in


class Backup:
    """Its methods read the disk. Close it once it is sent."""

    def __init__(self, directory: Directory, commits: range, history: Sequence[File]) -> None:
        """`commits` are those after the snapshot."""
        self._directory, self._commits, self._history = directory, commits, history
        self._files = contextlib.ExitStack()
        self._members: list[Member] = []

    def open(self, snapshot_bytes: int) -> None:
        """While no snapshot is under way. Raises CorruptError, since a copy of damage is no backup."""
        commit = self._commits.start
        if snapshot_bytes:
            with self._copying(self._directory.file("snapshot", commit)) as file:
                bodies = frames_in(file)
                while file.tell() < snapshot_bytes:
                    require(next(bodies, None), "it ends early")
        while commit < self._commits.stop:
            with self._copying(self._directory.file("journal", commit)) as file:
                bodies, first = frames_in(file), commit
                next(bodies, None)  # Its origin.
                while commit < self._commits.stop and next(bodies, None):
                    commit += 1
                require(commit > first, "it ends early")

    def packed(self) -> tuple[int, Iterator[bytes]]:
        """Its size and its pieces."""
        origin = self._directory.origin(0)
        label = Label(
            format=frames.VERSION, made=int(time.time()), clock=origin.clock, has_seed=origin.seed != 0
        )
        history = [Member(f"history/{one.name}", one.bytes, self._of_history(one)) for one in self._history]
        reach = synced.encode(self._commits.stop)
        return packed(
            label, [*self._members, Member(self._directory.synced.path.name, len(reach), [reach]), *history]
        )

    def close(self) -> None:
        self._files.close()

    @contextlib.contextmanager
    def _copying(self, path: Path) -> Iterator[BinaryIO]:
        """As much as is read of it becomes a member."""
        try:
            yield (file := self._files.enter_context(path.open("rb")))
        except FileNotFoundError:
            raise CorruptError(f"{path.name} is missing") from None
        except CorruptError as error:
            raise CorruptError(f"{path.name} is corrupt ({error})") from None
        self._members.append(Member(path.name, file.tell(), _pieces(file, file.tell())))

    def _of_history(self, held: File) -> Iterator[bytes]:
        """Opened in its turn, since there may be more than a process can keep open."""
        with (self._directory.history / held.name).open("rb") as file:
            yield from _pieces(file, held.bytes)


def _pieces(file: BinaryIO, size: int) -> Iterator[bytes]:
    file.seek(0)
    while size:
        piece = file.read(min(size, PIECE_BYTES))
        require(piece, f"{Path(file.name).name} was cut short")
        size -= len(piece)
        yield piece
