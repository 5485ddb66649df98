"""A module of tiny kernels, and programs that use it with a cache of their own."""

import json
import os
import subprocess
import sys

SOURCE = """
from sketchd.native.jit import borrowing_kernel, inline_kernel, kernel

@inline_kernel
def times(number, factor):
    return number * factor

@borrowing_kernel
def double(number):
    return times(number, 2)

@kernel
def triple(number):
    return times(number, 3)

@kernel
def mistyped(number):
    return number.no_such_thing
"""

PRELUDE = """
import asyncio, json, logging, os, sys
import numba.core.event
import tiny
from sketchd.app.warm_up import warmed_up
from sketchd.native.compilers import ChildCompilers

logging.basicConfig(level="INFO")
children = []
def count_children(event, details):
    if event == "subprocess.Popen" and "sketchd.native.compilers" in details[1]:
        children.append(details)
sys.addaudithook(count_children)
compiles = numba.core.event.RecordingListener()
numba.core.event.register("numba:compile", compiles)

def use():
    assert (tiny.double(4), tiny.double(0.25), tiny.triple(4)) == (8, 0.5, 12)

def start(*steps):
    async def run():
        async with warmed_up(steps):
            pass
    asyncio.run(run())
"""

REPORT = """
try:
    os.waitpid(-1, os.WNOHANG)
except ChildProcessError:
    print(json.dumps({"compiled_here": bool(compiles.buffer), "children": len(children)}))
else:
    sys.exit("a child is left")
"""

WARM = {"compiled_here": False, "children": 0}
COMPILED_HERE = {"compiled_here": True, "children": 0}
COMPILED_BY_A_CHILD = {"compiled_here": False, "children": 1}


class Programs:
    def __init__(self, folder):
        self.source, self.cache = folder / "tiny.py", folder / "cache"
        self.source.write_text(SOURCE)

    def launch(self, script):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(self.cache), "NUMBA_DISABLE_JIT": "0"}
        return subprocess.Popen(
            [sys.executable, "-B", "-c", PRELUDE + script + REPORT],
            cwd=self.source.parent,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def finish(self, process):
        """Who compiled."""
        try:
            output, self.log = process.communicate(timeout=300)
        finally:
            process.kill()
        assert process.returncode == 0, self.log
        return json.loads(output)

    def run(self, script):
        return self.finish(self.launch(script))

    def entries(self):
        return sorted(path for path in self.cache.rglob("*") if path.is_file())
