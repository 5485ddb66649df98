"""Finding what some tests need from outside the project: programs and public test data."""

import os
import shutil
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
