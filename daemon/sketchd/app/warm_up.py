"""Has every kernel loaded before the daemon serves, and compiles the missing ones on several cores."""

import asyncio
import contextlib
import gc
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from sketchd.native.compilers import OBJECTS_BETWEEN_COLLECTIONS, ChildCompilers
from sketchd.native.jit import usable_cores
from sketchd.native.kernel_cache import cache_root, prune
from sketchd.native.memory import allowed_bytes

_BYTES_PER_PROCESS = 400 << 20


@contextlib.asynccontextmanager
async def warmed_up(steps: Sequence[Callable[[], object]]) -> AsyncIterator[None]:
    """Runs the steps on threads, so that the probes answer meanwhile. Children compile for the body too.

    A step waits for one kernel at a time, so each core takes a step, and the next when that is done.
    Steps must therefore share no state, and the one with the most to compile should come first.
    """
    loop, cores = asyncio.get_running_loop(), usable_cores()
    # Under a tight limit, a second compiler could get the daemon killed.
    children = max(1, min(cores, allowed_bytes() // _BYTES_PER_PROCESS - 1))
    usual = gc.get_threshold()
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    try:
        with ChildCompilers(children):
            with ThreadPoolExecutor(children, "sketchd-warm-up") as threads:
                await asyncio.gather(*(loop.run_in_executor(threads, step) for step in steps))
            yield
    finally:
        gc.set_threshold(*usual)
    await asyncio.to_thread(prune, cache_root())
