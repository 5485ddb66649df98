"""Who can write to a real daemon's Unix sockets, and how their addresses are spelt."""

import stat
import tempfile
import tomllib
from pathlib import Path

import pytest
from datadog.dogstatsd import DogStatsd

from sketchd.app.config import load_config
from sketchd.model.messages import SketchdError
from tests.daemons import Daemon

EXAMPLE = Path(__file__).parents[2] / "config/sketchd.toml"


@pytest.fixture(scope="module")
def folder():
    with tempfile.TemporaryDirectory() as name:  # pytest's own folders can be too long for a socket.
        Path(name).chmod(0o755)
        yield Path(name)


@pytest.fixture(scope="module")
def daemon(folder):
    mode = tomllib.loads(EXAMPLE.read_text())["listen"]["socket_mode"]
    statsd = [f"unixstream://{folder}/stream", f"unixgram://{folder}/datagram"]
    config = f'[listen]\nsocket_mode = "{mode}"\nunix = "{folder}/lines"\nstatsd = {statsd}'
    with Daemon(config=config) as running:
        yield running


def test_the_example_config_opens_every_socket_to_other_users(daemon, folder):
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()}
    assert modes == {"lines": 0o666, "stream": 0o666, "datagram": 0o666}


def test_a_dogstatsd_client_and_the_daemon_take_the_same_url(daemon, folder):
    client = DogStatsd(socket_path=f"unixstream://{folder}/stream", socket_timeout=30, disable_telemetry=True)
    client.increment("hits", 5)
    client.increment("hits", 2)
    client.close_socket()
    daemon.wait_for_updates(2)
    assert daemon.value("count(hits)") == 7


@pytest.mark.parametrize("given", ["0660", "660", "0o660", 0o660])
def test_a_mode_is_octal(given):
    assert load_config(None, {"socket_mode": given}, {}).listen.mode() == 0o660


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        *(({"socket_mode": given}, "three octal digits") for given in (660, -1, "0688", "rw", "", "4755")),
        ({"statsd": "unixstream://"}, "path is empty"),
    ],
)
def test_a_bad_mode_or_path_is_refused(flags, message):
    with pytest.raises(SketchdError, match=message):
        load_config(None, flags, {})
