"""Unpacks a backup into an empty directory: all of it, or nothing."""

import contextlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from sketchd.model.backup_file import Label, Reader
from sketchd.model.messages import SketchdError
from sketchd.storage.appender import sync_path
from sketchd.storage.codec import frames
from sketchd.storage.directory import RESTORING, lock_folder, make_folder


def restore(read: Callable[[int], bytes], folder: Path) -> Label:
    """Raises SketchdError or OSError. Either way the folder is as it was."""
    reader = Reader(read)
    frames.check_version(reader.label.format)
    with contextlib.ExitStack() as held, contextlib.ExitStack() as undoing:
        for made in make_folder(folder):
            undoing.callback(made.rmdir)
        if (lock := lock_folder(folder)) is None:
            raise SketchdError("cannot_open", f"a sketchd is using {folder}")
        held.callback(os.close, lock)
        # The root of a file system has that one.
        if others := {path.name for path in folder.iterdir()} - {"lost+found"}:
            raise SketchdError("cannot_open", f"{folder} is not empty: it holds {min(others)}")

        # If this process is killed, that keeps a daemon from starting with a part.
        _write(folder / RESTORING, (), undoing)
        sync_path(folder)
        (history := folder / "history").mkdir(0o700)
        undoing.callback(history.rmdir)
        _hand_over(history)
        for name, _, pieces in reader.files():
            _write(folder / name, pieces, undoing)
        sync_path(history)
        sync_path(folder)
        (folder / RESTORING).unlink()
        sync_path(folder)
        undoing.pop_all()
    return reader.label


def _write(path: Path, pieces: Iterable[bytes], undoing: contextlib.ExitStack) -> None:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        undoing.callback(path.unlink, missing_ok=True)
        file.writelines(pieces)
    _hand_over(path)
    sync_path(path)


def _hand_over(path: Path) -> None:
    """Only its owner can read it, and root may be restoring for a service's user."""
    if os.geteuid() == 0:
        owner = path.parent.stat()
        os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
