"""Running a test where a kernel's stray read or write raises IndexError.

numba reads NUMBA_BOUNDSCHECK once, at import, so such a test needs a process of its own.
"""

import functools
import inspect
import os
import subprocess
import sys
from pathlib import Path

from sketchd.native.jit import BOUNDS_CHECKED


def bounds_checked(test):
    """Decorate a test without arguments. Loop over cases inside it: each test starts one process."""
    if BOUNDS_CHECKED:
        return test

    @functools.wraps(test)
    def in_a_new_process():
        name = f"{inspect.getfile(test)}::{test.__name__}"
        finished = subprocess.run(
            [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", "", name],
            cwd=Path(__file__).parent.parent,
            env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
            capture_output=True,
            text=True,
            timeout=300,  # Also catches a kernel that hangs.
        )
        assert finished.returncode == 0, finished.stdout + finished.stderr
        assert "1 passed" in finished.stdout, finished.stdout

    return in_a_new_process
