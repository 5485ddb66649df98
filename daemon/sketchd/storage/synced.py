"""The file `synced`, which says how far the journal reaches. Without it, a lost end would look like the end.

It is overwritten after each fsync of the journal, and is itself synced only with a snapshot. So whichever
version a power cut leaves, it never names a commit that the disk lacks.
"""

import contextlib
import os
import threading
from pathlib import Path

from sketchd.storage.appender import sync_path
from sketchd.storage.codec import frames
from sketchd.storage.codec.files import Synced

# Always the same, and within one sector, which a disk writes whole.
_BYTES = 64


def encode(commit: int) -> bytes:
    return bytes(frames.encode(Synced(commit))).ljust(_BYTES, b"\0")


class SyncedFile:
    """For any thread. A write that fails is no error, since an earlier number is still true."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()
        self._descriptor: int | None = None
        self._commit = 0

    def read(self) -> int | None:
        """None if it was never written. Raises CorruptError."""
        try:
            with self.path.open("rb") as file:
                data = file.read(_BYTES)
        except FileNotFoundError:
            return None
        if not any(data):
            return None
        synced: Synced = frames.decode(data[: frames.frame_size(data)], Synced)
        return synced.commit

    def note(self, commit: int) -> None:
        """Call it once every commit below this one is on the disk."""
        with self._lock, contextlib.suppress(OSError):
            if self._descriptor is not None and commit > self._commit:
                self._commit = commit
                os.pwrite(self._descriptor, encode(commit), 0)

    def save(self, commit: int) -> None:
        """The same, and it is on the disk too. This makes the file, also if somebody has removed it."""
        with contextlib.suppress(OSError):
            with self._lock:
                self._close()
                self._commit = max(self._commit, commit)
                self._descriptor = os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o600)
                os.pwrite(self._descriptor, encode(self._commit), 0)
            sync_path(self.path)
            sync_path(self.path.parent)

    def close(self) -> None:
        with self._lock:
            self._close()

    def _close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
