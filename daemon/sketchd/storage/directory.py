"""The files of a data directory, and who may use it.

journal-N     the commits from N on
snapshot-N    the state after every commit below N
history/      Parquet files, as many of them as the journal says
synced        how far the journal reaches
accept-loss   made by hand, to start once with what is left
restoring     there until `sketchd restore` has finished
*.partial     not finished, and of no use after a restart
*.corrupt     set aside, and never deleted
"""

import contextlib
import fcntl
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, Literal

from sketchd.model.messages import SketchdError
from sketchd.storage.appender import sync_path
from sketchd.storage.codec import frames
from sketchd.storage.codec.files import Origin
from sketchd.storage.codec.frames import CorruptError, require
from sketchd.storage.synced import SyncedFile

Kind = Literal["journal", "snapshot"]

RESTORING, ACCEPT_LOSS = "restoring", "accept-loss"

_NAME = re.compile(r"(journal|snapshot)-([0-9]{16})(\.partial)?")


class Directory:
    """Holds the lock until `close`, or until the process ends in any way."""

    def __init__(self, path: Path, seed: int, clock: Literal["wall", "event"]) -> None:
        """Refuses a directory that is in use or is not for this daemon, and leaves it as it is."""
        self.path, self._seed, self._clock = path, seed, clock
        try:
            make_folder(path)
            lock = lock_folder(path)
        except OSError as error:
            raise self.refusal(
                f"{error.strerror}; choose another with --data-dir, or give --no-persist"
            ) from None
        if lock is None:
            raise self.refusal("another sketchd is using it; give this one its own --data-dir")
        self._lock, self.synced = lock, SyncedFile(path / "synced")
        try:
            self._claim()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.synced.close()
        os.close(self._lock)

    def refusal(self, cause: str) -> SketchdError:
        return SketchdError("cannot_open", f"cannot use the data directory {self.path}: {cause}")

    def origin(self, commit: int) -> Origin:
        return Origin(seed=self._seed, clock=self._clock, commit=commit)

    def file(self, kind: Kind, commit: int) -> Path:
        return self.path / f"{kind}-{commit:016}"

    @property
    def history(self) -> Path:
        return self.path / "history"

    def numbers(self, kind: Kind) -> list[int]:
        return sorted(int(name[2]) for name in self._names() if name[1] == kind and not name[3])

    def journal_bytes(self) -> int:
        return sum(self.file("journal", number).stat().st_size for number in self.numbers("journal"))

    def publish(self, finished: Path, path: Path) -> None:
        """Gives a file, which is already on the disk, its new name."""
        finished.rename(path)
        sync_path(self.path)

    def prune(self) -> None:
        """Keeps the snapshot file before the latest, and the journal since, in case the latest goes bad."""
        snapshots = self.numbers("snapshot")
        needed_from = snapshots[-2] if len(snapshots) > 1 else 0
        for name in self._names():
            if int(name[2]) < needed_from:
                (self.path / name[0]).unlink()

    def remove_partials(self) -> None:
        for name in self._names():
            if name[3]:
                (self.path / name[0]).unlink()

    def set_aside(self, path: Path) -> Path:
        suffixes = itertools.chain([".corrupt"], (f".{count}.corrupt" for count in itertools.count(2)))
        free = next(place for place in map(path.with_suffix, suffixes) if not place.exists())
        path.rename(free)
        sync_path(self.path)
        return free

    def _names(self) -> list[re.Match[str]]:
        return [name for path in self.path.iterdir() if (name := _NAME.fullmatch(path.name))]

    def _claim(self) -> None:
        if not os.access(self.path, os.W_OK | os.X_OK):
            raise self.refusal("it is not writable; choose another with --data-dir, or give --no-persist")
        if (self.path / RESTORING).exists():
            raise self.refusal("`sketchd restore` did not finish there; empty it, and restore again")
        for name in self._names():
            # Damage is for recovery to deal with.
            with contextlib.suppress(CorruptError, StopIteration):
                self._check(self._origin_of(self.path / name[0]))

    def _origin_of(self, path: Path) -> Origin:
        try:
            origin: Origin = frames.parse(next(read_frames(path)), Origin)
        except SketchdError as error:
            raise self.refusal(error.message) if error.code == "newer_format" else error from None
        return origin

    def _check(self, origin: Origin) -> None:
        if origin.seed != self._seed:  # A seed may be a secret, so neither is shown.
            raise self.refusal(
                "its sketches were made with another seed, and mean nothing under this one; "
                "give the --seed that it was made with, or another --data-dir"
            )
        if origin.clock != self._clock:
            raise self.refusal(
                f"it was made on the {origin.clock} clock; give --clock {origin.clock}, or another --data-dir"
            )


def make_folder(path: Path) -> list[Path]:
    """Returns those that it had to make, from the outermost."""
    missing = [folder for folder in (*reversed(path.parents), path) if not folder.exists()]
    for folder in missing:
        folder.mkdir(0o700 if folder == path else 0o777, exist_ok=True)
        sync_path(folder.parent)
    return missing


def lock_folder(path: Path) -> int | None:
    """A descriptor that holds the lock, or None if another does."""
    descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return None
    return descriptor


def partial(path: Path) -> Path:
    return path.with_suffix(".partial")


def read_frames(path: Path) -> Iterator[memoryview]:
    """The body of each frame, up to the end of the file or a CorruptError."""
    with path.open("rb") as file:
        yield from frames_in(file)


def frames_in(file: BinaryIO) -> Iterator[memoryview]:
    """From where the file stands, each time."""
    end = os.fstat(file.fileno()).st_size
    while (start := file.tell()) < end:
        size = frames.frame_size(file.read(frames.HEADER_BYTES))
        require(start + size <= end, "a frame is cut off")
        file.seek(start)
        yield frames.body_of(file.read(size))
