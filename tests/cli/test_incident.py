"""The commands of docs/incident.md print what it says. `python -m tests.cli.test_incident` rewrites that."""

import re
import shlex
import tempfile
from pathlib import Path

from studies.flood import capture
from tests.cli.commands import sketchd
from tests.daemons import Daemon

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "incident.md"


def with_real_output(page, folder):
    (recording := folder / "flood.pcap").write_bytes(capture())
    config = (ROOT / "config" / "network.toml").read_text()
    with Daemon("--clock", "event", "--data-dir", folder / "data", "--flows", "off", config=config) as daemon:

        def run(command):
            words = [recording if word == recording.name else word for word in shlex.split(command[1])]
            done = sketchd(daemon.url, *words, env={"TZ": "UTC", "PYTHONIOENCODING": "utf-8"})
            assert done.returncode == 0, done.stderr
            return f"$ sketchd {command[1]}\n{done.stdout}"

        return re.sub(r"^\$ sketchd (.*)\n(?:(?!\$ |```).*\n)*", run, page, flags=re.MULTILINE)


def test_the_commands_print_what_the_page_says(tmp_path):
    page = PAGE.read_text(encoding="utf-8")
    assert "dst=198.51.100.7 protocol=udp" in page
    assert with_real_output(page, tmp_path) == page


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        PAGE.write_text(with_real_output(PAGE.read_text(encoding="utf-8"), Path(temporary)), encoding="utf-8")
