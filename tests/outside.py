"""Finding what some tests need from outside the project: programs and public test data."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest


def program(name, folder="/usr/sbin"):
    """The path of an installed program. Without it the test skips, or fails in CI."""
    path = shutil.which(name, path=f"{os.environ.get('PATH', '')}{os.pathsep}{folder}")
    if path is None:
        stop = pytest.fail if os.environ.get("SKETCHD_TEST_REQUIRE_PROGRAMS") else pytest.skip
        stop(f"{name} is not installed")
    return path


def shared_file(relative):
    """A path under SKETCHD_TEST_DATA. Without that folder the test skips."""
    root = os.environ.get("SKETCHD_TEST_DATA")
    if not root or not Path(root).is_dir():
        pytest.skip("SKETCHD_TEST_DATA does not name the folder of public test data")
    return Path(root) / relative


def faking_time(file):
    """The environment of a process whose system clock is off by what the file says, such as `+60`."""
    library = subprocess.check_output([program("faketime"), "-m", "now", "printenv", "LD_PRELOAD"], text=True)
    flags = dict.fromkeys(["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC", "NO_FAKE_STAT"], "1")
    # Or it would date the kernels' cache, and make every wait of a thread a busy one.
    flags |= {"FAKE_UTIME": "0", "FAKETIME_FORCE_MONOTONIC_FIX": "0"}
    return {"LD_PRELOAD": library.strip(), "FAKETIME_TIMESTAMP_FILE": str(file)} | flags
