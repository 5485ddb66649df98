"""The client for asyncio. Requests are `Client`'s own, on worker threads; subscriptions run on the loop."""

import asyncio
import functools
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, TypeVar

from sketchd.client.blocking import Client
from sketchd.model.messages import Answer, Event

if TYPE_CHECKING:
    from sketchd.client.feeds import Feed

P = ParamSpec("P")
R = TypeVar("R")


def _awaitable(
    method: Callable[Concatenate[Client, P], R],
) -> Callable[Concatenate["AsyncClient", P], Coroutine[Any, Any, R]]:
    async def call(self: "AsyncClient", /, *args: P.args, **kwargs: P.kwargs) -> R:
        return await asyncio.to_thread(method, self._blocking, *args, **kwargs)

    functools.update_wrapper(call, method)
    return call


class AsyncClient:
    """`Client` with awaitable methods. Cancelling one stops the wait, but not a request that has begun."""

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | None = None,
        timeout: float = 30,
        retry_for: float = 30,
        ca_file: str | None = None,
    ) -> None:
        self._blocking = Client(url, token=token, timeout=timeout, retry_for=retry_for, ca_file=ca_file)

    @property
    def url(self) -> str:
        return self._blocking.url

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    close = _awaitable(Client.close)
    send = _awaitable(Client.send)
    send_lines = _awaitable(Client.send_lines)
    query = _awaitable(Client.query)
    range = _awaitable(Client.range)
    explain = _awaitable(Client.explain)
    register = _awaitable(Client.register)
    backtest = _awaitable(Client.backtest)
    unregister = _awaitable(Client.unregister)
    standing = _awaitable(Client.standing)
    rule = _awaitable(Client.rule)
    history = _awaitable(Client.history)
    events = _awaitable(Client.events)
    silence = _awaitable(Client.silence)
    unsilence = _awaitable(Client.unsilence)
    silences = _awaitable(Client.silences)
    streams = _awaitable(Client.streams)
    declare = _awaitable(Client.declare)
    change = _awaitable(Client.change)
    drop = _awaitable(Client.drop)
    drop_series = _awaitable(Client.drop_series)
    recopy = _awaitable(Client.recopy)
    labels = _awaitable(Client.labels)
    stream_history = _awaitable(Client.stream_history)
    status = _awaitable(Client.status)
    backup = _awaitable(Client.backup)
    export_sketches = _awaitable(Client.export_sketches)
    import_sketches = _awaitable(Client.import_sketches)

    def subscribe(
        self, q: str | None = None, *, every: str | None = None, name: str | None = None
    ) -> "Feed[Answer]":
        """As `Client.subscribe`, for `async with` and `async for`."""
        from sketchd.client.feeds import Answers

        return Answers(self._blocking._transport, q, every, name)

    def alerts(self, after: int | None = None) -> "Feed[Event]":
        """As `Client.alerts`. "Now" is when `async with` or `async for` begins."""
        from sketchd.client.feeds import AlertEvents

        return AlertEvents(self._blocking._transport, after)
