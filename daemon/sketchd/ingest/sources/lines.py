"""sketchd's own lines, over UDP, TCP and a Unix socket."""

import socket
from collections.abc import Iterator

from sketchd.formats.lines import BodyDecoder
from sketchd.ingest.sources.listeners.listening import ListeningSource
from sketchd.ingest.sources.listeners.sockets import bind_network


class LineSource(ListeningSource):
    def warm_up(self) -> None:
        BodyDecoder.warm_up(self.setup.lines)  # For HTTP too, so even where all three are off.

    def bind(self) -> Iterator[tuple[str, str]]:
        listen, lines = self.setup.listen, self.setup.lines
        for name, kind in (("udp", socket.SOCK_DGRAM), ("tcp", socket.SOCK_STREAM)):
            for address in listen.addresses(name):
                yield name, self.serve(bind_network(address, kind), name, lines)
        for path in listen.addresses("unix"):
            yield "unix", self.serve(self.bind_file(path, socket.SOCK_STREAM), "unix", lines)
