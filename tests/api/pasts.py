"""A daemon with a short past: each minute of three has more keys than the one before."""

from contextlib import contextmanager
from tempfile import TemporaryDirectory

from tests.alerting.replays import START
from tests.daemons import Daemon

NOW = START + 180


@contextmanager
def daemon_with_a_past(config=None, headers=None):
    lines = [
        f"src,dc={dc} k{key} t={START + 60 * minute + 1}"
        for minute in range(3)
        for dc, keys in (("ams", 10), ("fra", 1))
        for key in range(keys * (minute + 1))
    ]
    lines.append(f"web.hits,key=own,pod.name=é <b> 3 t={NOW - 1}")
    lines.append(f"clock tick t={NOW}")
    with (
        TemporaryDirectory() as folder,
        Daemon("--clock", "event", "--data-dir", folder, config=config) as daemon,
    ):
        assert daemon.request("POST", "/v1/updates", "\n".join(lines), headers)[0] == 200
        yield daemon
