"""One WebSocket, and the ops that need it.

Requests are served one by one, and a second task pushes results and events. A peer that does not
read blocks only these two.
"""

import asyncio
import contextlib
import itertools
import re
from http import HTTPStatus
from typing import Any

import msgspec
from aiohttp import WebSocketError, WSCloseCode, WSMessage, WSMsgType, web

from sketchd.alerting.outcomes import Outcome
from sketchd.alerting.rule_book import Unsubscribe
from sketchd.api.access import Roles
from sketchd.api.http.endpoints import source_of
from sketchd.api.operation import Body, Endpoint, Operation, Port, SessionOp, bound
from sketchd.api.operations import rules
from sketchd.api.operations.requests import Count
from sketchd.api.replies import MAX_JSON_BYTES, decode_json, problem_of
from sketchd.api.websocket.outbox import Outbox
from sketchd.model.messages import Problem, Receipt, SketchdError, Standing
from sketchd.model.validation import convert, nearest

CLOSE_SECONDS = 1.0
PUSHES_IN_A_TURN = 200

_ENDS = (WSMsgType.CLOSE, WSMsgType.CLOSING, WSMsgType.CLOSED)
_ID = re.compile(r'"id"\s*:\s*(-?(?:0|[1-9][0-9]{0,17})|"[ !#-\[\]-~]{0,100}")\s*(?:[,}]|$)')


class _Update(msgspec.Struct):
    lines: msgspec.Raw
    idempotency_key: str | None = None
    fields: list[str] = []


class _Subscribe(msgspec.Struct):
    q: str | None = None
    every: str | None = None
    name: str | None = None


class _Unsubscribe(msgspec.Struct):
    subscription: int


class _Follow(msgspec.Struct):
    after: Count | None = None
    log: str | None = None


class Session:
    def __init__(self, port: Port, socket: web.WebSocketResponse, request: web.Request, roles: Roles) -> None:
        self._port, self._services, self._roles = port, port.services, roles
        self._ops = {operation.op: operation for operation in port.operations if operation.op}
        self._subscriptions: dict[int, Unsubscribe] = {}
        self._socket = socket
        self._transport, self._source = request.transport, source_of(request, "websocket")
        self._outbox = Outbox(port.services.rules.log)
        self._numbers = itertools.count(1)
        self._read_ahead: asyncio.Task[WSMessage] | None = None

    async def run(self) -> None:
        self._port.sessions.add(self)
        pusher = asyncio.create_task(self._push())
        try:
            with contextlib.suppress(ConnectionError):
                while (message := await (self._read_ahead or self._socket.receive())).type not in _ENDS:
                    self._read_ahead = None
                    if message.type in (WSMsgType.TEXT, WSMsgType.BINARY):
                        await self._socket.send_frame(await self._reply(message.data), WSMsgType.TEXT)
                        await asyncio.sleep(0)  # Requests that are already buffered would never yield.
                    elif isinstance(message.data, WebSocketError):
                        too_large = message.data.code == WSCloseCode.MESSAGE_TOO_BIG
                        self._services.refused["max_body_bytes"] += too_large
        finally:
            for task in filter(None, (pusher, self._read_ahead)):
                task.cancel()
            self._outbox.close()
            for unsubscribe in self._subscriptions.values():
                unsubscribe()
            self._port.sessions.remove(self)

    async def close(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CLOSE_SECONDS):
                await self._socket.close(code=WSCloseCode.GOING_AWAY, message=b"the daemon is stopping")
                return
        if self._transport is not None:
            self._transport.abort()

    async def update(self, fields: Body) -> Receipt:
        given = convert(fields, _Update, "bad_request")
        lines = decode_json(given.lines, str | list[msgspec.Raw])
        body = lines.encode() if isinstance(lines, str) else b"\n".join(map(_as_line, lines))
        return await self._services.uploads.apply(
            body, self._services.lines.fork(), self._source, given.idempotency_key, given.fields
        )

    async def subscribe(self, fields: Body) -> Body:
        wanted, number, book = (
            convert(fields, _Subscribe, "bad_request"),
            next(self._numbers),
            self._services.rules,
        )
        waiting: list[Outcome] | None = []

        def listener(outcome: Outcome) -> None:
            if waiting is not None:
                waiting[:] = [outcome]
                return
            self._outbox.put(number, outcome)
            if isinstance(outcome, Problem) and outcome.code == "unknown_standing":
                self._subscriptions.pop(number)()

        def follow() -> None:
            if wanted.q is not None and wanted.name is None:
                self._subscriptions[number] = book.follow_query(wanted.q, wanted.every or "1s", listener)
            elif wanted.name is not None and wanted.q is None and wanted.every is None:
                self._subscriptions[number] = book.follow_rule(wanted.name, listener)
            else:
                message = "subscribe takes `q` and `every`, or a standing query's `name` alone"
                raise SketchdError("bad_request", message)

        await self._services.work.run(follow)
        # Only now, so that no result goes out before the reply that names its subscription.
        first, waiting = waiting or [], None
        for outcome in first:
            listener(outcome)
        return {"subscription": number}

    async def unsubscribe(self, fields: Body) -> Body:
        number = convert(fields, _Unsubscribe, "bad_request").subscription
        if number not in self._subscriptions:
            raise SketchdError("unknown_subscription", f"this connection has no subscription {number}")
        self._subscriptions.pop(number)()
        self._outbox.discard(number)
        return {"subscription": number}

    async def register(self, fields: Body) -> Standing:
        name = fields.get("name")
        if not isinstance(name, str):
            raise SketchdError("bad_rule", "`name` is missing, or is not a string")
        before = self._services.rules.log.last
        standing = await self._services.work.run(lambda: rules.register(self._services, name, fields))
        self._outbox.follow_rule(name, before)
        return standing

    async def events(self, fields: Body) -> Body:
        place = convert(fields, _Follow, "bad_request")
        log = self._services.rules.log
        self._outbox.follow_all(log.last if place.after is None else log.resume_point(place.after, place.log))
        return {"log": log.name, "last": log.last}

    async def _reply(self, message: str | bytes) -> bytes:
        request_id: object = None
        try:
            raw = decode_json(message, dict[str, msgspec.Raw])
            request_id = decode_json(raw.pop("id", b"null"), Any)
            # `lines` stays as it was written: the JSON number 1.50 is the key `1.50`.
            fields = {name: text if name == "lines" else decode_json(text, Any) for name, text in raw.items()}
            body = await self._serve(self._find_op(fields.pop("op", None)), fields)
            head = msgspec.json.encode({"id": request_id, "ok": True})
            return head if body == b"{}" else b"%s,%s" % (head[:-1], body[1:])
        except Exception as error:
            if request_id is None and isinstance(message, str) and (found := _ID.search(message, 0, 4096)):
                request_id = msgspec.Raw(found[1])
            return msgspec.json.encode({"id": request_id, "ok": False, "error": problem_of(error)})

    def _find_op(self, name: object) -> Operation:
        if isinstance(name, str) and name in self._ops:
            return self._ops[name]
        hint = nearest(str(name), self._ops) or f"the ops are {', '.join(self._ops)}"
        raise SketchdError(
            "unknown_op", f"`op` is missing; {hint}" if name is None else f"unknown op `{name}`; {hint}"
        )

    async def _serve(self, operation: Operation, fields: Body) -> bytes:
        if operation.role:
            self._port.access.require(operation.role, self._roles)
        if operation.stores:
            async with self._services.acknowledging(operation.role == "write"):
                return await self._call(operation, fields)
        # The peer's goodbye is a message. aiohttp closes the connection once it has read that.
        self._read_ahead = asyncio.create_task(self._socket.receive())
        with self._port.connections.ending_with(self._transport):
            return await self._call(operation, fields)

    async def _call(self, operation: Operation, fields: Body) -> bytes:
        handler = operation.handler
        assert not isinstance(handler, Endpoint), "it has no op"
        if isinstance(handler, SessionOp):
            return msgspec.json.encode(await handler.serve(self, fields))
        return await bound(handler)(self._services, fields)

    async def _push(self) -> None:
        with contextlib.suppress(ConnectionError):
            for count in itertools.count(1):
                while (push := self._outbox.take()) is None:
                    self._outbox.filled.clear()
                    await self._outbox.filled.wait()
                await self._socket.send_frame(msgspec.json.encode(push), WSMsgType.TEXT)
                if count % PUSHES_IN_A_TURN == 0:
                    await asyncio.sleep(0)


async def _open(port: Port, request: web.Request) -> web.StreamResponse:
    roles, largest = port.access.roles_of(request.headers), port.bodies.max_bytes
    largest = largest if "write" in roles else min(largest, MAX_JSON_BYTES)
    socket = web.WebSocketResponse(compress=False, max_msg_size=largest)
    if not socket.can_prepare(request):
        raise SketchdError("bad_request", "this route is a WebSocket; connect to it with ws://")
    await socket.prepare(request)
    await Session(port, socket, request, roles).run()
    return socket


def _as_line(element: msgspec.Raw) -> bytes:
    written = bytes(element)
    if written.startswith(b"{"):
        return written.replace(b"\n", b" ")
    line: str = decode_json(written, str)
    return line.removesuffix("\n").encode()


WEBSOCKET = Endpoint(_open, {HTTPStatus.SWITCHING_PROTOCOLS: {}})
UPDATE, REGISTER, EVENTS = map(SessionOp, (Session.update, Session.register, Session.events))
SUBSCRIBE, UNSUBSCRIBE = map(SessionOp, (Session.subscribe, Session.unsubscribe))
