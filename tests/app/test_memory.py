"""A real daemon that is short of memory."""

import platform
import subprocess
import sys

import pytest

from tests.daemons import Daemon, wait_until

LEAST_MEMORY = '[limits]\nmax_memory = "64MB"\nmax_query_memory = "100MB"\n'


def warned(daemon):
    queries = "distinct(kept)", "distinct(kept) by (n)", "distinct(kept[1m])", "distinct(quiet)"
    return [query for query in queries if "smaller k" in str(daemon.query(query)["warnings"])]


def load(daemon, series, fields=""):
    daemon.send("".join(f"{series} {key} {fields}\n" for key in range(200_000)))


def test_a_reduced_series_recovers_and_warns_for_as_long_as_its_sketches_are_small(tmp_path):
    config = f"{LEAST_MEMORY}[[streams]]\nk = 65536"
    with Daemon("--clock", "event", "--data-dir", tmp_path, config=config) as daemon:
        daemon.send(["kept first t=1000", "quiet a", *(f"filler,n={number} a" for number in range(30))])
        load(daemon, "kept")
        load(daemon, "kept")
        for number in range(30):
            load(daemon, f"filler,n={number}")
            if "kept" in daemon.status()["memory"]["reduced"]:
                break
        assert warned(daemon) == ["distinct(kept)", "distinct(kept) by (n)", "distinct(kept[1m])"]

        daemon.request("DELETE", "/v1/streams/filler")
        wait_until(lambda: not daemon.status()["memory"]["reduced"], "the series to get its k back", 10)
        load(daemon, "kept", "t=2000")
        assert warned(daemon) == ["distinct(kept)", "distinct(kept) by (n)"]
        daemon.stop()
        daemon.start()
        assert warned(daemon) == ["distinct(kept)", "distinct(kept) by (n)"]


def test_it_is_not_ready_while_it_refuses_all_updates():
    # Series that are only tails cannot shrink.
    body = "".join(f"quiet,n={number} {'k' * 250}\n" for number in range(2000)) * 10
    with Daemon(config=LEAST_MEMORY) as daemon:
        assert any(daemon.request("POST", "/v1/updates", body)[0] == 503 for _ in range(100))
        status, cause = daemon.request("GET", "/readyz")
        assert (status, "`max_memory`" in cause) == (503, True)
        assert daemon.get("/healthz") == "ok\n"
        daemon.request("DELETE", "/v1/streams/quiet")
        wait_until(lambda: daemon.request("GET", "/readyz")[0] == 200, "it to be ready again")


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's heap is trimmed")
def test_pyarrow_allocates_from_the_heap_that_is_trimmed():
    program = """
from sketchd.app import lifecycle
lifecycle.keep_freed_blocks()
import pyarrow
print(pyarrow.default_memory_pool().backend_name)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "system\n"


def test_the_default_limit_heeds_a_cgroups_memory_high(tmp_path):
    for name, text in {"proc/self/cgroup": "0::/", "sys/fs/cgroup/memory.high": "1000000000"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    program = f"""
import pathlib
from sketchd import cli
from sketchd.native import memory
memory.allowed_bytes.__defaults__ = (pathlib.Path({str(tmp_path)!r}),)
cli.main()
"""

    class Confined(Daemon):
        def _spawn(self, command):
            return super()._spawn([sys.executable, "-c", program, *command[1:]])

    with Confined() as daemon:
        assert daemon.status()["memory"]["limit"] == 500_000_000
