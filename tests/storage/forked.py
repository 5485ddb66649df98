"""Daemons that start without loading Python and numba anew, so that hundreds of restarts are quick."""

import multiprocessing
import os
import sys
from types import ModuleType

import pytest

from tests.daemons import Daemon

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["tests.storage.warm_parent"])


class ForkedDaemon(Daemon):
    prepare = None
    """Called in the new process, before the daemon starts."""

    def _spawn(self, command):
        return _Fork(target=_run, args=([str(word) for word in command], self._env, self._log, self.prepare))


class _Fork:
    """As much of Popen as a Daemon uses."""

    def __init__(self, **job):
        self._process = _FORKS.Process(**job, daemon=True)
        # A child would run `__main__` again, and Streamlit's tests leave one of their scripts there.
        with pytest.MonkeyPatch.context() as patch:
            patch.setitem(sys.modules, "__main__", ModuleType("__main__"))
            self._process.start()
        self.pid = self._process.pid
        self.terminate, self.kill = self._process.terminate, self._process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        return self.poll()


def _run(command, environment, log, prepare):
    from sketchd.cli import main

    with log.open("ab") as file:
        for descriptor in (1, 2):
            os.dup2(file.fileno(), descriptor)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = command
    if prepare:
        prepare()
    main()
