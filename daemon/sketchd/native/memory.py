"""How much memory the process takes, how much it may, and giving some back."""

import contextlib
import ctypes
import functools
import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_LARGEST_KEPT_BLOCK = 8 << 20
_KEPT_BYTES = 16 << 20


def resident_bytes() -> int:
    """Now, on Linux. Elsewhere the peak so far stands in."""
    try:
        return int(os.pread(_statm_of(os.getpid()), 128, 0).split()[1]) * resource.getpagesize()
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def allowed_bytes(root: Path = Path("/")) -> int:
    """The machine's memory, or the least that a cgroup around this process allows."""
    return min([os.sysconf("SC_PHYS_PAGES") * resource.getpagesize(), *_cgroup_limits(root)])


def keep_freed_blocks() -> None:
    """Or glibc hands each fold's working memory back to the system, and the next one faults it in again."""
    with contextlib.suppress(AttributeError, OSError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_KEPT_BLOCK)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
        mallopt(_M_ARENA_MAX, 1)  # So that one thread can use what another has freed.
        # Read as pyarrow loads. Its own allocator keeps tens of megabytes that `trim_heap` cannot reach.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")


def trim_heap() -> None:
    """glibc keeps freed blocks resident until it is asked. Other C libraries have no such call."""
    with contextlib.suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


@functools.cache
def _statm_of(_process: int) -> int:
    """It stays open, since it is read after each batch of updates."""
    return os.open("/proc/self/statm", os.O_RDONLY)


def _cgroup_limits(root: Path) -> Iterator[int]:
    for line in _text_of(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / ("memory" if controllers else "")
        # Past memory.high nothing is killed, but the process is throttled until it all but stands still.
        names = ("memory.limit_in_bytes",) if controllers else ("memory.max", "memory.high")
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            limits = (_text_of(mount / folder / name).strip() for name in names)
            yield from (int(limit) for limit in limits if limit.isdigit())


def _text_of(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
