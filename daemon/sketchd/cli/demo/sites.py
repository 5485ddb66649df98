"""For `sketchd demo --cluster`: a broker and three sites, which share the traffic."""

import os
import shutil
import tempfile
from contextlib import ExitStack

from sketchd.cli.demo.children import SERVE_READY, Child, sketchd
from sketchd.model.messages import SketchdError

SHARES = {"ams": 5, "fra": 3, "nyc": 2}
RULES = {
    "sources-by-site": "distinct(src[1m]) by (site)",
    "seen-in-ams-and-fra": 'distinct(src{site="ams"}[1m] & src{site="fra"}[1m])',
}

_ANY_PORT = "127.0.0.1:0"


def start_broker(stack: ExitStack) -> Child:
    program = shutil.which("nats-server", path=f"{os.environ.get('PATH', '')}{os.pathsep}/usr/sbin")
    if program is None:
        raise SketchdError("demo_failed", "the cluster demo needs nats-server: apt install nats-server")
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="sketchd-demo-"))
    command = [program, "--jetstream", "--store_dir", folder, "--addr", "127.0.0.1", "--port", "-1"]
    return stack.enter_context(Child("broker", command, r"client connections on (\S+)", hushed="[INF]"))


def start_sites(stack: ExitStack, serve: list[str], broker: str) -> list[Child]:
    flags = ["--no-persist", "--http", _ANY_PORT, "--udp", _ANY_PORT, "--tcp", _ANY_PORT, "--nats", broker]
    return [
        stack.enter_context(Child(f"site {name}", sketchd(*serve, *flags, "--site", name), SERVE_READY))
        for name in SHARES
    ]
