import gc
import signal

import pytest

from tests.daemons import Daemon


def pytest_collection_finish():
    """Each full collection would otherwise walk every test and every imported module."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _private_data_home(tmp_path_factory):
    """No daemon that a test starts may find the user's own data directory."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_DATA_HOME", str(tmp_path_factory.mktemp("data-home")))
        patch.delenv("SKETCHD_DATA_DIR", raising=False)
        yield


# A shell starts background jobs with Ctrl-C ignored, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def daemon():
    """One daemon with default settings, shared by every test: use stream and rule names of your own."""
    with Daemon() as running:
        yield running
