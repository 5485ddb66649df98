"""Installs sketchd as users do, and runs its demo: `python -m tests.installs [wheel] [sdist] [git]`.

The demo runs in an empty folder, with a home of its own, from an install that it cannot write to.
`git` installs the latest commit, and the others the working tree.
"""

import os
import re
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from contextlib import contextmanager
from pathlib import Path

from sketchd import Client, __version__
from tests.cli.commands import Running
from tests.daemons import ANY_PORT, free_port, wait_until
from tests.dashboards import chromium, wait_until_drawn

CHECKOUT = Path(__file__).parents[1]
SOURCES = ("wheel", "sdist", "git")
PACKAGES = ("daemon", "dashboard")
PATIENCE_SECONDS = 600  # Every kernel compiles here, perhaps on a busy machine.
LISTEN = ["--http", ANY_PORT, "--udp", ANY_PORT, "--tcp", ANY_PORT]
# Without this capability, root obeys a folder's permissions like anybody else.
UNPRIVILEGED = (
    ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
)


def build(folder):
    """The wheel is built from the source package, and must still hold every file of the packages."""
    subprocess.run(
        [sys.executable, "-m", "uv", "build", "--quiet", "--out-dir", folder, CHECKOUT], check=True
    )
    (wheel,), (sdist,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
    listing = ["git", "ls-files", "--cached", "--others", "--exclude-standard", *PACKAGES]
    sources = set(subprocess.check_output(listing, cwd=CHECKOUT, text=True).splitlines())

    with tarfile.open(sdist) as archive:
        names = {name.partition("/")[2] for name in archive.getnames()}
    expected = sources | {".gitignore", "LICENSE", "PKG-INFO", "README.md", "pyproject.toml"}
    assert names == expected, names ^ expected

    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    assert {"sketchd/py.typed", f"sketchd-{__version__}.dist-info/licenses/LICENSE"} <= names
    installed = {name for name in names if ".dist-info/" not in name}
    expected = {source.partition("/")[2] for source in sources}
    assert installed == expected, installed ^ expected
    # Older versions of pip refuse a git URL without a host.
    repository = CHECKOUT.as_uri().replace("file://", "git+file://localhost")
    return {"wheel": wheel.as_uri(), "sdist": sdist.as_uri(), "git": repository}


class Machine:
    """A virtual environment, a home and an empty working folder."""

    def __init__(self, folder):
        self.venv, self.home, self.cwd = folder / "venv", folder / "home", folder / "empty"
        self.python = self.venv / "bin" / "python"
        self.home.mkdir()
        self.cwd.mkdir()
        subprocess.run([sys.executable, "-m", "venv", "--without-pip", self.venv], check=True)

    def pip(self, *arguments):
        subprocess.run([sys.executable, "-m", "pip", "--python", self.python, "-q", *arguments], check=True)

    def fetch(self, requirement):
        """uv brings dependencies far sooner than pip. Copies keep `read_only` out of its cache."""
        install = ["pip", "install", "--quiet", "--link-mode", "copy", "--python", self.python, requirement]
        subprocess.run([sys.executable, "-m", "uv", *install], check=True)

    def start(self, command, *arguments):
        return subprocess.Popen(
            [*UNPRIVILEGED, self.venv / "bin" / command, *arguments],
            cwd=self.cwd,
            env={"HOME": str(self.home), "PATH": os.environ["PATH"]},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )

    def output(self, command, *arguments):
        process = self.start(command, *arguments)
        try:
            return process.communicate(timeout=PATIENCE_SECONDS)[0].decode()
        finally:
            process.kill()

    @contextmanager
    def read_only(self):
        (package,) = self.venv.glob("lib/*/site-packages/sketchd")
        subprocess.run(["chmod", "-R", "a-w", self.venv], check=True)
        try:
            assert "PermissionError" in self.output("python", "-c", f"open({str(package / 'new')!r}, 'w')")
            yield
        finally:
            subprocess.run(["chmod", "-R", "u+w", self.venv], check=True)


def check_base_install(machine):
    assert machine.output("sketchd", "--version") == f"sketchd {__version__}\n"
    for module in ("streamlit", "nats", "psycopg"):
        assert "ModuleNotFoundError" in machine.output("python", "-c", f"import {module}")
    assert "sketchd[dashboard]" in machine.output("sketchd", "dashboard")
    site = ["--nats", f"nats://127.0.0.1:{free_port()}", "--site", "a", "--no-persist"]
    refusal = machine.output("sketchd", "serve", *LISTEN, *site)
    assert "sketchd[cluster]" in refusal, refusal


def check_demo(machine):
    demo = Running(machine.start("sketchd", "demo", "--port", "0", *LISTEN))
    try:
        dashboard, daemon = (
            re.search(r"http://\S+", demo.line_with(label, PATIENCE_SECONDS))[0]
            for label in ("Dashboard:", "Daemon:")
        )
        with Client(daemon) as client:
            wait_until(lambda: client.query("distinct((r1 & r2) - r3)", missing_ok=True).results[0].value)
        with chromium() as browser:
            page = browser.new_page()
            page.goto(dashboard)
            wait_until_drawn(page)
    finally:
        demo.process.send_signal(signal.SIGINT)
        code = demo.process.wait(60)
    assert code == 0
    assert not any(machine.cwd.iterdir())
    assert any(machine.home.rglob("*.nbc")), "no kernel was cached, so every start would compile"


def main(sources):
    if unknown := set(sources) - set(SOURCES):
        sys.exit(f"cannot install from {', '.join(unknown)}; choose among {', '.join(SOURCES)}")
    if UNPRIVILEGED and not shutil.which("setpriv"):
        sys.exit("as root, this needs setpriv from util-linux")
    with tempfile.TemporaryDirectory(prefix="sketchd-") as name:
        urls = build(Path(name, "dist"))
        machine = Machine(Path(name))
        machine.fetch(f"sketchd @ {urls['wheel']}")
        check_base_install(machine)
        machine.fetch(f"sketchd[dashboard] @ {urls['wheel']}")
        for source in sources:
            machine.pip("uninstall", "--yes", "sketchd")
            machine.pip("install", f"sketchd[dashboard] @ {urls[source]}")
            with machine.read_only():
                check_demo(machine)
            print(f"{source}: the demo runs from a read-only install", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or SOURCES)
