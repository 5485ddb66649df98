"""The decorators that make kernels, and how a kernel comes by its code.

On the first call with some argument types, it looks in the cache. Failing that it asks the child
compilers, if the program has set any to work, and failing that it compiles in this process.
"""

import logging
import os
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import xxhash
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps

from sketchd.native.compilers import ChildCompilers, Order
from sketchd.native.kernel_cache import read_entry, use_folder, write_entry

Function = TypeVar("Function", bound=Callable[..., Any])
Types = tuple[Any, ...]

COMPILED = not numba.config.DISABLE_JIT
BOUNDS_CHECKED = bool(numba.config.BOUNDSCHECK)

logger = logging.getLogger(__name__)
_said: dict[str, object] = {}

if not COMPILED:
    # Hashes wrap on purpose. Compiled code does so silently, numpy scalars warn.
    np.seterr(over="ignore")


def kernel(function: Function) -> Function:
    """Compile `function` on its first call, and cache the result on disk."""
    return _declare(function)


def borrowing_kernel(function: Function) -> Function:
    """A kernel that allocates nothing, and so counts no references to arrays. Nor may its callees.

    Counting is an atomic operation around each call of a helper, and can cost more than the work.
    """
    return _declare(function, _nrt=False)


def inline_kernel(function: Function) -> Function:
    """Like `borrowing_kernel`, for a small helper that a hot loop must not pay a call for.

    numba also inlines any kernel that it first reaches from such a one. So declare a kernel inline if
    both kinds call it, or its speed will depend on the order of compiling.
    """
    return _declare(function, forceinline=True, _nrt=False)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _declare(function: Function, **options: bool) -> Function:
    if not COMPILED:
        return function
    common = {"nopython": True, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return cast(Function, _Kernel(function, common | options))


class _Callee(CPUDispatcher):  # type: ignore[misc]
    """What other kernels call. It needs no code to unpack Python's arguments, which is slow to compile."""

    def get_call_template(self, types: Types, named: dict[str, Any]) -> Any:
        if self.targetoptions.get("forceinline"):
            # numba would compile it again for each constant argument. Inlining folds those anyway.
            types = tuple(map(numba.types.unliteral, types))
        return super().get_call_template(types, named)


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """What Python calls. Its code includes that of its callees, so they need no entries in the cache."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options)
        self._folder = use_folder(function.__module__, function.__code__.co_filename)
        self._callee = _Callee(function, targetoptions=options | {"no_cpython_wrapper": True})

    @property
    def _numba_type_(self) -> Any:
        return numba.types.Dispatcher(self._callee)

    def compile(self, types: Types) -> Any:
        path = self._entry(types)
        if not self._load(types, read_entry(path)):
            _say_once("compiling kernels, which can take a minute; later starts load them from a cache")
            children = ChildCompilers.current
            code = children.compile(self.order(types)) if children else None
            if not self._load(types, code):
                code = self.compile_here(types)
            try:
                if code:
                    write_entry(path, code)
            except OSError as error:
                _say_once("kernels cannot be cached, so the next start will compile too: %s", error)
        return super().compile(types)

    def order(self, types: Types) -> Order:
        return Order(self.py_func.__module__, self.py_func.__qualname__, types, str(self._entry(types)))

    def compile_here(self, types: Types) -> bytes | None:
        """The code for other processes, or None if it holds addresses of this one."""
        with global_compiler_lock:
            super().compile(types)
            compiled = self.overloads[types]
            return None if compiled.library.has_dynamic_globals else dumps(compiled._reduce())

    def _entry(self, types: Types) -> Path:
        with global_compiler_lock:
            machine = self.targetctx.codegen().magic_tuple()
        variant = xxhash.xxh64_hexdigest(f"{[str(each) for each in types]} {machine}".encode())
        return self._folder / f"{self.py_func.__qualname__}-{variant}.nbc"

    def _load(self, types: Types, code: bytes | None) -> bool:
        with global_compiler_lock:
            if code and types not in self.overloads:
                self.targetctx.refresh()
                try:
                    self.add_overload(CompileResult._rebuild(self.targetctx, *pickle.loads(code)))
                except Exception:  # A whole entry can still name a class that has since moved.
                    return False
            return types in self.overloads


def _say_once(message: str, *values: object) -> None:
    mine = object()
    if _said.setdefault(message, mine) is mine:  # One step, since threads race here.
        logger.info(message, *values)
