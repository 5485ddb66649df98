"""The WebSocket. OPS lists its requests.

Requests are served one by one, and a second task pushes results and events. A peer that does not
read blocks only these two.
"""

import asyncio
import contextlib
import inspect
import itertools
import re
from collections.abc import Callable
from typing import Any

import msgspec
from aiohttp import WebSocketError, WSCloseCode, WSMsgType, web

from sketchd.alerting.outcomes import Outcome
from sketchd.alerting.rule_book import Unsubscribe
from sketchd.api import operations
from sketchd.api.access import Role, Roles
from sketchd.api.operations import Body, Count
from sketchd.api.replies import MAX_JSON_BYTES, decode_json, problem_of
from sketchd.api.service import Service
from sketchd.api.websocket.outbox import Outbox
from sketchd.model.messages import Problem, Receipt, SketchdError, Standing
from sketchd.model.validation import Shape, convert, nearest

CLOSE_SECONDS = 1.0
PUSHES_IN_A_TURN = 200

_ID = re.compile(r'"id"\s*:\s*(-?(?:0|[1-9][0-9]{0,17})|"[ !#-\[\]-~]{0,100}")\s*(?:[,}]|$)')


class _Update(msgspec.Struct):
    lines: msgspec.Raw
    idempotency_key: str | None = None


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
    def __init__(
        self, service: Service, socket: web.WebSocketResponse, request: web.Request, roles: Roles
    ) -> None:
        self.service = service
        self._roles = roles
        self.subscriptions: dict[int, Unsubscribe] = {}
        self._socket = socket
        self._transport = request.transport
        self._outbox = Outbox(service.registry.log)
        self._numbers = itertools.count(1)

    async def run(self) -> None:
        self.service.connections.add(self)
        pusher = asyncio.create_task(self._push())
        try:
            with contextlib.suppress(ConnectionError):
                async for message in self._socket:
                    if message.type in (WSMsgType.TEXT, WSMsgType.BINARY):
                        await self._socket.send_frame(await self._reply(message.data), WSMsgType.TEXT)
                        await asyncio.sleep(0)  # Requests that are already buffered would never yield.
                    elif isinstance(message.data, WebSocketError):
                        too_large = message.data.code == WSCloseCode.MESSAGE_TOO_BIG
                        self.service.refused["max_body_bytes"] += too_large
        finally:
            pusher.cancel()
            self._outbox.close()
            for unsubscribe in self.subscriptions.values():
                unsubscribe()
            self.service.connections.remove(self)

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
        return await self.service.uploads.apply(
            body, self.service.lines.fork(), "websocket", given.idempotency_key
        )

    def subscribe(self, fields: Body) -> Body:
        wanted = convert(fields, _Subscribe, "bad_request")
        self.service.check_count("max_subscriptions", self.service.subscriptions + 1)
        number = next(self._numbers)

        def listener(outcome: Outcome) -> None:
            self._outbox.put(number, outcome)
            if isinstance(outcome, Problem) and outcome.code == "unknown_standing":
                self.subscriptions.pop(number)()

        registry = self.service.registry
        if wanted.q is not None and wanted.name is None:
            self.subscriptions[number] = registry.follow_query(wanted.q, wanted.every or "1s", listener)
        elif wanted.name is not None and wanted.q is None and wanted.every is None:
            self.subscriptions[number] = registry.follow_rule(wanted.name, listener)
        else:
            raise SketchdError(
                "bad_request", "subscribe takes `q` and `every`, or a standing query's `name` alone"
            )
        return {"subscription": number}

    def unsubscribe(self, fields: Body) -> Body:
        number = convert(fields, _Unsubscribe, "bad_request").subscription
        if number not in self.subscriptions:
            raise SketchdError("unknown_subscription", f"this connection has no subscription {number}")
        self.subscriptions.pop(number)()
        self._outbox.discard(number)
        return {"subscription": number}

    def register(self, fields: Body) -> Standing:
        name = fields.get("name")
        if not isinstance(name, str):
            raise SketchdError("bad_rule", "`name` is missing, or is not a string")
        before = self.service.registry.log.last
        standing = operations.register(self.service, name, fields)
        self._outbox.follow_rule(name, before)
        return standing

    def events(self, fields: Body) -> Body:
        place = convert(fields, _Follow, "bad_request")
        log = self.service.registry.log
        self._outbox.follow_all(log.last if place.after is None else log.resume_point(place.after, place.log))
        return {"log": log.name, "last": log.last}

    async def _reply(self, message: str | bytes) -> bytes:
        request_id: object = None
        try:
            raw = decode_json(message, dict[str, msgspec.Raw])
            request_id = decode_json(raw.pop("id", b"null"), Any)
            # `lines` stays as it was written: the JSON number 1.50 is the key `1.50`.
            fields = {name: text if name == "lines" else decode_json(text, Any) for name, text in raw.items()}
            role, op = _find_op(name := fields.pop("op", None))
            self.service.access.require(role, self._roles)
            async with self.service.acknowledging() if name in STORING_OPS else contextlib.nullcontext():
                body = op(self, fields)
                body = await body if inspect.isawaitable(body) else body
            head = msgspec.json.encode({"id": request_id, "ok": True})
            return b"%s,%s" % (head[:-1], msgspec.json.encode(body)[1:])
        except Exception as error:
            if request_id is None and isinstance(message, str) and (found := _ID.search(message, 0, 4096)):
                request_id = msgspec.Raw(found[1])
            return msgspec.json.encode({"id": request_id, "ok": False, "error": problem_of(error)})

    async def _push(self) -> None:
        with contextlib.suppress(ConnectionError):
            for count in itertools.count(1):
                while (push := self._outbox.take()) is None:
                    self._outbox.filled.clear()
                    await self._outbox.filled.wait()
                await self._socket.send_frame(msgspec.json.encode(push), WSMsgType.TEXT)
                if count % PUSHES_IN_A_TURN == 0:
                    await asyncio.sleep(0)


Op = Callable[[Session, Body], object]


def _twin(shape: type[Shape], operation: Callable[[Service, Shape], object]) -> Op:
    return lambda session, fields: operation(session.service, convert(fields, shape, "bad_request"))


OPS: dict[str, tuple[Role, Op]] = {
    "update": ("write", Session.update),
    "query": ("read", _twin(operations.Question, operations.query)),
    "subscribe": ("read", Session.subscribe),
    "unsubscribe": ("read", Session.unsubscribe),
    "register": ("admin", Session.register),
    "unregister": ("admin", _twin(operations.Named, operations.unregister)),
    "standing": ("read", _twin(operations.MaybeNamed, operations.rule_or_rules)),
    "history": ("read", _twin(operations.Since, operations.history)),
    "events": ("read", Session.events),
    "streams": ("read", _twin(operations.Nothing, operations.streams)),
    "status": ("read", _twin(operations.Nothing, operations.status)),
}
STORING_OPS = frozenset({"update", "register", "unregister"})


async def serve_websocket(service: Service, request: web.Request) -> web.StreamResponse:
    roles, largest = service.access.roles_of(request.headers), service.config.limits.max_body_bytes
    largest = largest if "write" in roles else min(largest, MAX_JSON_BYTES)
    socket = web.WebSocketResponse(compress=False, max_msg_size=largest)
    if not socket.can_prepare(request):
        raise SketchdError("bad_request", "this route is a WebSocket; connect to it with ws://")
    await socket.prepare(request)
    await Session(service, socket, request, roles).run()
    return socket


def _find_op(name: object) -> tuple[Role, Op]:
    if isinstance(name, str) and name in OPS:
        return OPS[name]
    hint = nearest(str(name), OPS) or f"the ops are {', '.join(OPS)}"
    raise SketchdError(
        "unknown_op", f"`op` is missing; {hint}" if name is None else f"unknown op `{name}`; {hint}"
    )


def _as_line(element: msgspec.Raw) -> bytes:
    written = bytes(element)
    if written.startswith(b"{"):
        return written.replace(b"\n", b" ")
    line: str = decode_json(written, str)
    return line.removesuffix("\n").encode()
