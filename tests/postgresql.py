"""A real PostgreSQL server on a free loopback port."""

import contextlib
import itertools
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import psycopg

from tests.daemons import free_port, wait_until
from tests.outside import program

_DEBIAN = max(Path("/usr/lib/postgresql").glob("*/bin"), default="")


def postgres_program(name):
    return program(name, _DEBIAN)


class Postgres:
    """`with Postgres() as server:`. It refuses to run as root, so root runs it as `postgres`."""

    def __init__(self, **settings):
        self._programs = postgres_program("initdb"), postgres_program("postgres")
        self.port = free_port()
        self.settings = {"wal_level": "logical", "fsync": "off", "max_replication_slots": 100} | settings
        self._numbers = itertools.count()

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="postgres-"))
        self._as_user = {"cwd": self.folder} | ({"user": "postgres"} if os.geteuid() == 0 else {})
        if "user" in self._as_user:
            shutil.chown(self.folder, "postgres")
        command = [
            self._programs[0],
            "data",
            "--username=postgres",
            "--auth=trust",
            "--no-sync",
            "-E",
            "UTF8",
        ]
        subprocess.run([*command, "--no-locale"], check=True, capture_output=True, **self._as_user)
        self.start()
        return self

    def __exit__(self, *_):
        self.stop(signal.SIGQUIT)
        shutil.rmtree(self.folder)

    def start(self):
        places = {"port": self.port, "listen_addresses": "127.0.0.1", "unix_socket_directories": ""}
        flags = [f"--{name}={value}" for name, value in (places | self.settings).items()]
        self._process = None

        def is_up():
            # It refuses to start until the last process of a killed server has gone.
            if self._process is None or self._process.poll() is not None:
                with (self.folder / "log").open("ab") as log:
                    command = [self._programs[1], "-D", "data", *flags]
                    self._process = subprocess.Popen(command, stdout=log, stderr=log, **self._as_user)
            with contextlib.suppress(psycopg.OperationalError):
                return self.run("postgres", "SELECT 1")

        wait_until(is_up, "PostgreSQL to start", 120)

    def stop(self, how=signal.SIGINT):
        self._process.send_signal(how)
        self._process.wait(60)

    def kill(self):
        """With every process that it started."""
        pid = self._process.pid
        self._process.send_signal(signal.SIGSTOP)
        for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split():
            os.kill(int(child), signal.SIGKILL)
        self.stop(signal.SIGKILL)

    def url(self, database, user="postgres"):
        return f"postgresql://{user}@127.0.0.1:{self.port}/{database}"

    def new_database(self):
        self.run("postgres", f"CREATE DATABASE {(name := f'db{next(self._numbers)}')}")
        return name

    def run(self, database, statements):
        """The rows of the first statement, if it has any."""
        with psycopg.connect(self.url(database), autocommit=True) as connection:
            cursor = connection.execute(statements)
            return cursor.fetchall() if cursor.description else None
