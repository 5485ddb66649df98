"""Holds the HTTP port to `max_connections`.

At the limit, the connection that has been idle longest makes way. So those who only connect cannot
keep out those who ask, and a client loses nothing: it expects an idle connection to be closed.
A few may be idle however many are busy. A probe is never busy, so it is answered even then.
"""

import asyncio
import contextlib
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

from sketchd.model.messages import SketchdError

_SPARE = 64


class HttpConnections:
    def __init__(self, limit: int, refused: Counter[str]) -> None:
        self._limit = limit
        self._refused = refused
        self._idle: OrderedDict[asyncio.Transport, None] = OrderedDict()
        self._busy: set[asyncio.Transport] = set()
        self._dependants: dict[asyncio.Transport | None, asyncio.Task[Any]] = {}

    def guarding(self, new_protocol: Callable[[], asyncio.Protocol]) -> Callable[[], asyncio.Protocol]:
        return lambda: _Counted(self, new_protocol())

    @contextlib.contextmanager
    def busy(self, transport: asyncio.Transport | None) -> Iterator[None]:
        """Around a request, or the life of a WebSocket."""
        if transport and transport in self._idle:
            if len(self._busy) >= self._limit:
                self._refused["max_connections"] += 1
                raise SketchdError("busy", f"{self._limit} connections are busy, the limit `max_connections`")
            del self._idle[transport]
            self._busy.add(transport)
        try:
            yield
        finally:
            if transport in self._busy:
                self._busy.remove(transport)
                self._idle[transport] = None

    @contextlib.contextmanager
    def ending_with(self, transport: asyncio.Transport | None) -> Iterator[None]:
        """Cancels the task if its client hangs up meanwhile.

        aiohttp's own setting would do so for every request, and leave half of an upload applied.
        """
        task = asyncio.current_task()
        assert task is not None
        if transport is None or transport.is_closing():
            task.cancel()
        self._dependants[transport] = task
        try:
            yield
        finally:
            self._dependants.pop(transport, None)

    def admit(self, transport: asyncio.Transport) -> None:
        while len(self._idle) >= max(self._limit - len(self._busy), min(self._limit, _SPARE)):
            self._refused["max_connections"] += 1
            self._idle.popitem(last=False)[0].abort()
        self._idle[transport] = None

    def forget(self, transport: asyncio.Transport) -> None:
        self._idle.pop(transport, None)
        self._busy.discard(transport)
        if task := self._dependants.pop(transport, None):
            task.cancel()


class _Counted(asyncio.Protocol):
    """Stands before aiohttp's protocol."""

    def __init__(self, connections: HttpConnections, inner: asyncio.Protocol) -> None:
        self._connections = connections
        self._inner = inner

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        self._transport = transport
        self._connections.admit(transport)
        self._inner.connection_made(transport)

    def connection_lost(self, error: Exception | None) -> None:
        self._connections.forget(self._transport)
        self._inner.connection_lost(error)

    def data_received(self, data: bytes) -> None:
        self._inner.data_received(data)

    def eof_received(self) -> bool | None:
        return self._inner.eof_received()

    def pause_writing(self) -> None:
        self._inner.pause_writing()

    def resume_writing(self) -> None:
        self._inner.resume_writing()
