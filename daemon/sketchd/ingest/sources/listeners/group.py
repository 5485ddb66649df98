"""Opens each kind of listener, and closes them together."""

import socket
import time
from pathlib import Path

from sketchd.formats.lines import LineDecoder
from sketchd.formats.statsd import StatsdDecoder
from sketchd.formats.text.decoder import TextDecoder
from sketchd.ingest.pipeline import Pipeline
from sketchd.ingest.sources.listeners.allowlist import Allowlist
from sketchd.ingest.sources.listeners.connections import Connections, StreamListener
from sketchd.ingest.sources.listeners.datagrams import (
    DatagramDecoder,
    DatagramListener,
    FlowListener,
    TextListener,
)
from sketchd.ingest.sources.listeners.framing import Lines, LinesOrFrames
from sketchd.ingest.sources.listeners.sockets import bind_both, bind_network, bind_unix, bound_address

DRAIN_SECONDS = 2.0


class Listeners:
    """Use it inside the running event loop.

    A method that opens a listener returns the address that it bound, with port 0 resolved, or raises
    SketchdError. Warm the decoders up first, or the first input holds the loop while they compile.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        lines: LineDecoder,
        statsd: StatsdDecoder,
        allowlist: Allowlist | None = None,
    ) -> None:
        self._allowlist = allowlist or Allowlist()
        self._pipeline = pipeline
        self._lines = lines
        self._statsd = statsd
        self._connections = Connections(pipeline, self._allowlist)
        self._listeners: list[DatagramListener | StreamListener] = []
        self._files: list[Path] = []

    @property
    def connections(self) -> int:
        return len(self._connections)

    def udp(self, address: str) -> str:
        return self._serve(bind_network(address, socket.SOCK_DGRAM), "udp", self._lines)

    def tcp(self, address: str) -> str:
        return self._serve(bind_network(address, socket.SOCK_STREAM), "tcp", self._lines)

    def unix(self, path: str) -> str:
        return self._serve(self._bind_file(path, socket.SOCK_STREAM), "unix", self._lines)

    def statsd(self, address: str) -> str:
        """`HOST:PORT` for both UDP and TCP, `unix:PATH` or `unixgram:PATH`."""
        scheme, _, path = address.partition(":")
        if scheme in ("unix", "unixgram"):
            # DogStatsD clients write the same path as a URL, unix:///run/statsd.sock.
            kind = socket.SOCK_STREAM if scheme == "unix" else socket.SOCK_DGRAM
            bound = self._bind_file(path.removeprefix("//"), kind)
            return f"{scheme}:{self._serve(bound, f'statsd {scheme}', self._statsd, LinesOrFrames)}"
        udp, tcp = bind_both(address)
        self._serve(tcp, "statsd tcp", self._statsd)
        return self._serve(udp, "statsd udp", self._statsd)

    def flows(self, address: str, decode: DatagramDecoder) -> str:
        bound = bind_network(address, socket.SOCK_DGRAM)
        self._listeners.append(FlowListener(bound, self._pipeline, self._allowlist, "flows", decode))
        return bound_address(bound)

    def close(self) -> None:
        """Take in what has already arrived, then close everything. Closing again does nothing."""
        deadline = time.monotonic() + DRAIN_SECONDS / 2
        while self._listeners:
            listener = self._listeners.pop()
            while listener.read() and time.monotonic() < deadline:
                pass
            listener.close()
        self._connections.close(deadline + DRAIN_SECONDS / 2)
        while self._files:
            self._files.pop().unlink(missing_ok=True)

    def _bind_file(self, path: str, kind: socket.SocketKind) -> socket.socket:
        bound = bind_unix(path, kind)
        self._files.append(Path(path).absolute())
        return bound

    def _serve(
        self, bound: socket.socket, source: str, decoder: TextDecoder, framing: type[Lines] = Lines
    ) -> str:
        if bound.type == socket.SOCK_DGRAM:
            self._listeners.append(TextListener(bound, self._pipeline, self._allowlist, source, decoder))
        else:
            self._listeners.append(StreamListener(bound, self._connections, source, decoder, framing))
        return bound_address(bound)
