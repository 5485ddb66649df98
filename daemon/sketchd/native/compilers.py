"""Child processes that compile kernels, since a process never gets back the memory that compiling takes.

A child is sent a kernel's name and argument types, and replies with the compiled code. It writes no
file, so it can be killed at any moment. Its standard input closes when its parent ends, however that
comes about, and then it ends too.
"""

import contextlib
import gc
import importlib
import logging
import os
import subprocess
import sys
import threading
from multiprocessing.connection import Connection, Pipe
from typing import Any, ClassVar, NamedTuple, Self

# The compiler makes objects by the million, and the cycle collector would add a fifth to its time.
OBJECTS_BETWEEN_COLLECTIONS = 100_000

logger = logging.getLogger(__name__)


class Order(NamedTuple):
    module: str
    kernel: str
    types: tuple[Any, ...]
    entry: str
    """Where the cache will keep it. That differs in a child if the sources have changed meanwhile."""


class ChildCompilers:
    """Inside `with`, the kernels that any thread misses in the cache are compiled by children.

    They start on demand, up to `most` of them. Once one has failed, this process compiles for itself.
    """

    current: ClassVar["ChildCompilers | None"] = None

    def __init__(self, most: int, python: str = sys.executable) -> None:
        self._python = python
        self._turns = threading.Semaphore(most)
        self._working = True
        self._started: list[_Child] = []
        self._idle: list[_Child] = []
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        self._outer, ChildCompilers.current = ChildCompilers.current, self
        return self

    def __exit__(self, *_: object) -> None:
        ChildCompilers.current = self._outer
        with self._lock:
            self._working = False
            for child in self._started:
                child.end()

    def compile(self, order: Order) -> bytes | None:
        """None if the caller must do it."""
        with self._turns:
            try:
                if (child := self._take()) is None:
                    return None
                code = child.compile(order)
            except (OSError, EOFError) as error:
                if self._working:
                    logger.warning("a compiling process failed, so this one takes over: %r", error)
                self._working = False
                return None
            self._idle.append(child)
            return code

    def _take(self) -> "_Child | None":
        with self._lock:
            if not self._working:
                return None
            if self._idle:
                return self._idle.pop()  # The latest has most likely compiled the callees already.
            self._started.append(_Child(self._python))
            return self._started[-1]


class _Child:
    def __init__(self, python: str) -> None:
        self._connection, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [python, "-P", "-m", __name__, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                process_group=0,  # What the terminal signals is for the parent to act on.
            )

    def compile(self, order: Order) -> bytes | None:
        self._connection.send(order)
        return self._connection.recv_bytes() or None

    def end(self) -> None:
        self._process.kill()
        self._process.communicate()


def _serve(parent: Connection) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    while True:
        code = None
        # The parent tries for itself what fails here, and so raises the error where it belongs.
        with contextlib.suppress(Exception):
            order = parent.recv()
            kernel = getattr(importlib.import_module(order.module), order.kernel)
            if kernel.order(order.types) == order:
                code = kernel.compile_here(order.types)
        parent.send_bytes(code or b"")


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
