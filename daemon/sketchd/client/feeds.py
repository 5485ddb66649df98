"""Subscriptions: a WebSocket each, which reconnects and carries on where it was."""

import asyncio
import logging
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator
from typing import Any, Generic, Self, TypeVar

import aiohttp
import msgspec

from sketchd.client.transport import Transport, encode_json, error_of, pauses
from sketchd.model.messages import Answer, Event, Failure, Gap, Problem, SketchdError

T = TypeVar("T")
Message = dict[str, Any]

_CONNECTION_ERRORS = (aiohttp.ClientError, OSError)
_log = logging.getLogger("sketchd.client")


class Feed(ABC, Generic[T]):
    """Only the first connection may fail. After it, a lost one is made again for as long as that takes.

    Leaving `async with` or `async for` closes the feed.
    """

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._session: aiohttp.ClientSession | None = None
        self._socket: aiohttp.ClientWebSocketResponse | None = None
        self._closed = False

    @abstractmethod
    def _request(self) -> Message:
        """What to ask on a new connection."""

    @abstractmethod
    def _take(self, message: Message) -> T | None:
        """Note the reply or a later message, and return the item that it holds, if any."""

    async def __aenter__(self) -> Self:
        if self._session is None and not self._closed:
            self._session = aiohttp.ClientSession(headers=self._transport.headers)
            try:
                await self._connect(self._session)
            except BaseException as error:
                await self.close()
                if isinstance(error, _CONNECTION_ERRORS):
                    raise self._transport.failure(getattr(error, "os_error", error)) from error
                raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def __aiter__(self) -> AsyncIterator[T]:
        async with self:
            while (item := await self._next()) is not None:
                yield item

    async def __anext__(self) -> T:
        """Safe to cancel, as `asyncio.timeout` does: no item is lost."""
        await self.__aenter__()
        if (item := await self._next()) is None:
            raise StopAsyncIteration
        return item

    async def close(self) -> None:
        self._closed = True
        if self._session is not None:
            await self._session.close()

    async def _next(self) -> T | None:
        while not self._closed:
            if self._socket is None:
                await self._reconnect()
            elif (message := await _receive(self._socket)) is None:
                self._socket = None
                if not self._closed:
                    _log.warning("Lost the daemon at %s; trying again.", self._transport.url)
            elif (item := self._take(message)) is not None:
                return item
        return None

    async def _reconnect(self) -> None:
        for pause in pauses():
            await asyncio.sleep(pause)
            if self._closed or self._session is None:
                return
            try:
                await self._connect(self._session)
            except _CONNECTION_ERRORS:
                continue
            _log.warning("Connected to the daemon at %s again.", self._transport.url)
            return

    async def _connect(self, session: aiohttp.ClientSession) -> None:
        async with asyncio.timeout(self._transport.timeout):
            socket = await self._handshake(session)
            try:
                await socket.send_str(encode_json({"id": 1, **self._request()}).decode())
                if (reply := await _receive(socket)) is None:
                    raise ConnectionResetError("it closed the connection")
                if not reply["ok"]:
                    raise error_of(msgspec.convert(reply["error"], Problem))
            except BaseException:
                await socket.close()
                raise
        self._take(reply)
        self._socket = socket

    async def _handshake(self, session: aiohttp.ClientSession) -> aiohttp.ClientWebSocketResponse:
        url = self._transport.url
        try:
            # The heartbeat finds a daemon that vanished without closing the connection.
            return await session.ws_connect(
                f"{url}/v1/ws",
                heartbeat=self._transport.timeout,
                max_msg_size=0,
                ssl=self._transport.tls or True,
            )
        except aiohttp.WSServerHandshakeError as error:
            if error.status in (401, 403):
                raise SketchdError(
                    "unauthorized", f"the daemon at {url} refused access; check the token"
                ) from None
            raise


async def _receive(socket: aiohttp.ClientWebSocketResponse) -> Message | None:
    """The next message, or None once the connection is over."""
    try:
        frame = await socket.receive()
    except _CONNECTION_ERRORS:
        return None
    if frame.type is aiohttp.WSMsgType.TEXT:
        return msgspec.json.decode(frame.data, type=Message)
    return None


class Answers(Feed[Answer]):
    def __init__(self, transport: Transport, q: str | None, every: str | None, name: str | None) -> None:
        super().__init__(transport)
        if (q is None) == (name is None):
            raise SketchdError("bad_argument", "subscribe to either a query or a registered `name`")
        self._subject = {"q": q, "every": every, "name": name}

    def _request(self) -> Message:
        return {"op": "subscribe"} | {key: value for key, value in self._subject.items() if value is not None}

    def _take(self, message: Message) -> Answer | None:
        if message.get("type") == "error":
            raise error_of(msgspec.convert(message, Failure).error)
        return msgspec.convert(message, Answer) if message.get("type") == "result" else None


class AlertEvents(Feed[Event]):
    def __init__(self, transport: Transport, after: int | None) -> None:
        super().__init__(transport)
        self._after = after
        self._log: str | None = None
        self._missed = 0

    def _request(self) -> Message:
        place = {"after": self._after, "log": self._log}
        return {"op": "events"} | {key: value for key, value in place.items() if value is not None}

    def _take(self, message: Message) -> Event | None:
        match message.get("type"):
            case None:
                self._start(message["log"], message["last"])
            case "gap":
                self._missed += msgspec.convert(message, Gap).missed
            case "alert":
                return self._advance(msgspec.convert(message, Event))
        return None

    def _start(self, log: str, last: int) -> None:
        if self._after is None:
            self._after = last
        elif self._log not in (None, log):
            self._after = 0  # The daemon began a new log, and replays that from its start.
        self._log = log

    def _advance(self, event: Event) -> Event:
        self._after = event.seq
        missed, self._missed = self._missed, 0
        if not missed:
            return event
        warning = f"{missed} earlier events left the daemon's log before they were read"
        return msgspec.structs.replace(event, warnings=[*event.warnings, warning])
