"""Real nats-server processes with JetStream, on free loopback ports."""

import subprocess
import tempfile
from pathlib import Path

from tests.daemons import free_port, wait_until


class Brokers:
    """`with Brokers(program, 3) as brokers:` starts a cluster.

    `config` is added to each node's file, and `store` to its `jetstream` block.
    """

    def __init__(self, program, nodes=1, config="", store=""):
        self._program = program
        self._temporary = tempfile.TemporaryDirectory(prefix="nats-")
        self.folder = Path(self._temporary.name)
        ports = set()
        while len(ports) < 2 * nodes:
            ports.add(free_port())
        self.ports, routes = list(ports)[:nodes], list(ports)[nodes:]
        self.nodes = range(nodes)
        self._processes = {}
        for node in self.nodes:
            lines = [
                f"server_name: n{node}",
                f"listen: 127.0.0.1:{self.ports[node]}",
                f'jetstream {{ store_dir: "{self.folder}/n{node}"\n{store} }}',
                config,
            ]
            if nodes > 1:
                peers = ", ".join(f'"nats://127.0.0.1:{port}"' for port in routes)
                lines.append(f"cluster {{ name: test, listen: 127.0.0.1:{routes[node]}, routes: [{peers}] }}")
            (self.folder / f"n{node}.conf").write_text("\n".join(lines))

    @property
    def url(self):
        return ",".join(f"nats://127.0.0.1:{port}" for port in self.ports)

    def __enter__(self):
        try:
            self.start(*self.nodes)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill(*self._processes)
        self._temporary.cleanup()

    def start(self, *nodes):
        logs = {node: self.folder / f"n{node}.log" for node in nodes}
        for node, path in logs.items():
            with path.open("wb") as log:
                command = [self._program, "--config", self.folder / f"n{node}.conf"]
                self._processes[node] = subprocess.Popen(command, stdout=log, stderr=log)
        for path in logs.values():
            wait_until(lambda path=path: "Server is ready" in path.read_text(), "nats-server to start")

    def kill(self, *nodes):
        for node in nodes:
            process = self._processes.pop(node)
            process.kill()
            process.wait()
