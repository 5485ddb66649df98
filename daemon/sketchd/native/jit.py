"""The one decorator that compiles kernels, and the folder that caches them.

numba's own cache notices an edit to a kernel's file, but not to the files of its callees or
constants, and it ignores `NUMBA_BOUNDSCHECK`. So each module caches in a per-user folder named by a
hash of all of those. That also keeps a read-only install working.
"""

import functools
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs
import xxhash

Function = TypeVar("Function", bound=Callable[..., Any])

COMPILED = not numba.config.DISABLE_JIT
BOUNDS_CHECKED = bool(numba.config.BOUNDSCHECK)

_SOURCE_ROOT = Path(__file__).parents[2]
_OWN_IMPORT = re.compile(r"^from (sketchd[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)

if not COMPILED:
    # Hashes wrap on purpose. Compiled code does so silently, numpy scalars warn.
    np.seterr(over="ignore")


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, and cache the result on disk."""
    return _compile(function)


def borrowing_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so counts no references to arrays. Nor may its callees.

    Counting is an atomic operation around each call of a helper, and can cost more than the work.
    """
    return _compile(function, _nrt=False)


def inline_kernel(function: Function) -> Function:
    """Like `borrowing_kernel`, for a small helper that a hot loop must not pay a call for."""
    return _compile(function, forceinline=True, _nrt=False)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cache_root() -> Path:
    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("sketchd")) / "kernels"


def _compile(function: Function, **options: bool) -> Function:
    folder = _cache_folder(function.__module__)
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        compiler = numba.njit(
            cache=folder is not None, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options
        )
        return cast(Function, compiler(function))
    finally:
        numba.config.CACHE_DIR = previous


@functools.cache
def _cache_folder(module: str) -> Path | None:
    """None where nothing can be written: kernels then compile at each start."""
    digest = xxhash.xxh64(f"{numba.__version__} {BOUNDS_CHECKED}".encode())
    reached, pending = {module}, [module]
    while pending:
        source, imports = _read_module(pending.pop())
        digest.update(source.encode())
        pending += sorted(imports - reached)
        reached |= imports
    folder = cache_root() / f"{module}-{digest.hexdigest()}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None


@functools.cache
def _read_module(module: str) -> tuple[str, frozenset[str]]:
    """A module's source, and the modules of this package that it may import."""
    path = _SOURCE_ROOT.joinpath(*module.split(".")).with_suffix(".py")
    if not path.is_file():
        return "", frozenset()
    source = path.read_text(encoding="utf-8")
    imports = set()
    for parent, names in _OWN_IMPORT.findall(source):
        imports |= {parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))}
    # Wire messages hold no constant that a kernel reads, and change often.
    return source, frozenset(imports - {"sketchd.model.messages"})
