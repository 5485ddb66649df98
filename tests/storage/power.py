"""A disk that keeps only what was synced when its power is cut.

In the daemon's process `os.fsync` is replaced by one that notes what is safe from then on: a file's bytes, or
a folder's entries. The notes outlast the process, as the kernel's cache does, so what one daemon left
unsynced is still at stake under the next. Files go by inode, and a hard link keeps each from being reused.
"""

import contextlib
import json
import os
import re
import shutil
import signal
import threading
import time
from collections import Counter

_PAGE = 4096


class Disk:
    def __init__(self, root, without_fsync=None):
        """An fsync does nothing where the name of its file or folder matches `without_fsync`."""
        self.folder, self._links, self._notes = root / "data", root / "links", root / "notes"
        self._folders, self._without_fsync = (self.folder, self.folder / "history"), without_fsync
        for folder in (self.folder, self._links, self._notes):
            folder.mkdir()

    def attach(self, fatal_fsync=None):
        """In the daemon's process, which is killed as it begins the fsync of that number."""
        lock, calls = threading.Lock(), 0

        def fsync(descriptor):
            nonlocal calls
            with lock:
                if (calls := calls + 1) == fatal_fsync:
                    os.kill(os.getpid(), signal.SIGKILL)
                self._sync(os.fstat(descriptor).st_ino)

        os.fsync = fsync

    def cut_power(self, rng=None):
        """Once the daemon is dead. With `rng` some of what was not synced is kept, in no order.

        Returns how many changes of each kind it undid.
        """
        undone = Counter()
        for folder in filter(os.path.isdir, self._folders):
            self._undo_entries(folder, rng, undone)
        kept = set()
        for folder in filter(os.path.isdir, self._folders):
            entries = self._entries(folder)
            self._note(folder.name, json.dumps(entries).encode())
            for inode, name in entries.items():
                if (folder / name).is_file():
                    undone["writes"] += self._undo_writes(inode, rng)
            kept |= {folder.name, *entries}
        for path in (*self._links.iterdir(), *self._notes.iterdir()):
            if path.name not in kept:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        return undone

    def _sync(self, inode):
        for folder in filter(os.path.isdir, self._folders):
            entries = self._entries(folder)
            if inode == folder.stat().st_ino and self._is_heeded(folder.name):
                return self._note(folder.name, json.dumps(entries).encode())
            link = self._links / str(inode)
            if link.name in entries and link.exists() and self._is_heeded(entries[link.name]):
                return self._note(link.name, link.read_bytes())
        return None

    def _is_heeded(self, name):
        return not (self._without_fsync and re.fullmatch(self._without_fsync, name))

    def _entries(self, folder):
        """Names by inode, of one instant though other threads rename and remove."""

        def listing():
            return {str(entry.inode()): entry.name for entry in os.scandir(folder)}

        while True:
            entries, linked = listing(), {path.name for path in self._links.iterdir()}
            with contextlib.suppress(FileNotFoundError):
                for inode in entries.keys() - linked:
                    if not (folder / entries[inode]).is_dir():
                        os.link(folder / entries[inode], self._links / inode)
                if entries == listing():
                    return entries

    def _note(self, key, data):
        """Under a new name each time, since renaming over a file would make the real disk sync it."""
        (versions := self._notes / key).mkdir(exist_ok=True)
        earlier = list(versions.iterdir())
        (unfinished := self._notes / "unfinished").write_bytes(data)
        unfinished.rename(versions / f"{time.monotonic_ns():020}")
        for path in earlier:
            path.unlink()

    def _latest(self, key):
        return max((self._notes / key).glob("*"), default=None)

    def _undo_entries(self, folder, rng, undone):
        safe = json.loads(note.read_bytes()) if (note := self._latest(folder.name)) else {}
        now = self._entries(folder)
        changed = sorted(inode for inode in safe | now if safe.get(inode) != now.get(inode))
        changed = [inode for inode in changed if not rng or rng.random() < 0.5]
        for inode in changed:
            undone["creations" if inode not in safe else "renames" if inode in now else "deletions"] += 1
            if inode in now:
                path = folder / now[inode]
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        for inode in filter(safe.__contains__, changed):
            with contextlib.suppress(FileExistsError):  # A later file of that name was kept.
                os.link(self._links / inode, folder / safe[inode])

    def _undo_writes(self, inode, rng):
        link, note = self._links / inode, self._latest(inode)
        # That spares reading all of history. The margin allows for coarse clocks and a write during a sync.
        if note and link.stat().st_mtime < note.stat().st_mtime - 5:
            return False
        safe, now = note.read_bytes() if note else b"", link.read_bytes()
        left = _some_of(safe, now, rng) if rng else safe
        if left != now:
            link.write_bytes(left)
        self._note(inode, left)
        return left != now


def _some_of(safe, now, rng):
    """A length between the two, in which each page is old or new."""
    size = rng.choice([len(safe), len(now), rng.randint(*sorted([len(safe), len(now)]))])
    old, share = safe.ljust(size, b"\0"), rng.choice([0, 0.5, 0.9, 1])
    new = now + old[len(now) :]
    pages = ((new if rng.random() < share else old)[at : at + _PAGE] for at in range(0, size, _PAGE))
    return b"".join(pages)[:size]
