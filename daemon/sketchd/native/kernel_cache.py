"""Compiled kernels on disk. Whatever is wrong with the cache costs a compile, and nothing else.

    ROOT/MODULE-FINGERPRINT/KERNEL-VARIANT.nbc    an 8-byte checksum, then the compiled kernel

numba's own cache will not do. It misses edits to a kernel's callees and constants, it runs damaged
machine code, and two processes that write its index at once can swap their entries. Here the
fingerprint covers every source that a module imports, and an entry is one file, replaced whole.

A folder's time of change says when it was last used.
"""

import contextlib
import functools
import os
import re
import shutil
import sys
import time
import uuid
from pathlib import Path

import llvmlite
import numba
import platformdirs
import xxhash

_UNUSED_SECONDS = 30 * 86_400
_CHECKSUM_BYTES = 8
_SOURCE_ROOT = Path(__file__).parents[2]
_OWN_IMPORT = re.compile(r"^from (sketchd[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)
_OWN_FOLDER = re.compile(r"sketchd\.[\w.]+-[0-9a-f]{16}")
# Earlier releases kept numba's indexes too, a folder further down.
_OWN_FILE = re.compile(r".+\.nb[ci](\.tmp\.\w+)?")


def cache_root() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("sketchd")) / "kernels"


@functools.cache
def use_folder(module: str, file: str) -> Path:
    """The folder for the kernels of a module, which need not exist yet."""
    versions = (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__)
    digest = xxhash.xxh64(f"{versions} {bool(numba.config.BOUNDSCHECK)}".encode())
    reached, pending = {Path(file)}, [Path(file)]
    while pending:
        source, imports = _read_source(pending.pop())
        digest.update(source.encode())
        pending += sorted(imports - reached)
        reached |= imports
    folder = cache_root() / f"{module}-{digest.hexdigest()}"
    with contextlib.suppress(OSError):
        os.utime(folder)
    return folder


def read_entry(path: Path) -> bytes | None:
    """None unless it is there, readable and whole."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    code = stored[_CHECKSUM_BYTES:]
    return code if stored[:_CHECKSUM_BYTES] == _checksum(path, code) else None


def write_entry(path: Path, code: bytes) -> None:
    """Raises OSError. Nothing is synced, since the checksum shows what a crash has torn."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.tmp.{uuid.uuid4().hex}")
    try:
        draft.write_bytes(_checksum(path, code) + code)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def prune(root: Path) -> None:
    """Removes the folders that no version of sketchd has used for 30 days."""
    cutoff = time.time() - _UNUSED_SECONDS
    with contextlib.suppress(OSError):
        for folder in root.iterdir():
            with contextlib.suppress(OSError):
                if _OWN_FOLDER.fullmatch(folder.name) and _is_abandoned(folder, cutoff):
                    shutil.rmtree(folder)  # It refuses a symbolic link.


def _is_abandoned(folder: Path, cutoff: float) -> bool:
    # Earlier releases do not mark the folders that they use, but they do read the files.
    return folder.stat().st_mtime < cutoff and all(
        _OWN_FILE.fullmatch(path.name) and path.stat().st_atime < cutoff
        for path in folder.rglob("*")
        if not path.is_dir()
    )


def _checksum(path: Path, code: bytes) -> bytes:
    """Of the name too, so that one kernel's entry cannot pass for another's."""
    return xxhash.xxh64_digest(path.name.encode() + code)


@functools.cache
def _read_source(path: Path) -> tuple[str, frozenset[Path]]:
    """A module's source, and the files of this package that it imports."""
    source = path.read_text(encoding="utf-8")
    modules = set()
    for parent, names in _OWN_IMPORT.findall(source):
        modules |= {parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))}
    # Wire messages hold no constant that a kernel reads, and change often.
    return source, frozenset(filter(None, map(_file_of, modules - {"sketchd.model.messages"})))


@functools.cache
def _file_of(module: str) -> Path | None:
    stem = _SOURCE_ROOT.joinpath(*module.split("."))
    return next(filter(Path.is_file, (stem.with_suffix(".py"), stem / "__init__.py")), None)
