"""The JetStream stream that sites write and hubs read. It keeps the latest message of each subject.

STREAM.SITE.root      a site's Root
STREAM.SITE.part.N    slot N of its parts
STREAM-wishes         from hubs to sites, not stored
"""

import asyncio
import contextlib
import json
import logging
from collections.abc import AsyncIterator, Callable, Iterator

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import api
from nats.js.errors import APIError, NoStreamResponseError, NotFoundError

from sketchd.cluster.login import Login
from sketchd.cluster.settings import ClusterSettings, is_name
from sketchd.model.messages import SketchdError

logger = logging.getLogger(__name__)

_REQUEST_SECONDS = 4.0
_RECONNECT_SECONDS = 0.5
_IN_FLIGHT = 16
# Well under the usual limit of 1 MiB, so that the pieces in flight fit the timeout on a slow link.
_PIECE_BYTES = 1 << 18
_HEADER_ROOM = 256
_NO_STREAM, _NAME_IN_USE, _WRONG_SEQUENCE, _NOT_CLUSTERED = 10059, 10058, 10071, 10074
_NEEDS_MAX_BYTES = 10113
_TOO_LARGE = (10005, 10023, 10047, 10122)
"""A new stream's `max_bytes`, for the nodes of a cluster, the server or the account."""
_FULL = (10002, 10023, 10077)
"""The account, the server or the stream."""
_MOST_BYTES, _FEWEST_BYTES = 1 << 30, 1 << 20


class BrokerError(SketchdError):
    """It may work later."""

    def __init__(self, cause: str) -> None:
        super().__init__("broker", cause)


class FullError(BrokerError):
    """Only deleting messages helps, since even an empty one may be refused."""


class Broker:
    def __init__(self, settings: ClusterSettings) -> None:
        """Refuses files of credentials that it cannot use."""
        self._settings = settings
        self._stream = settings.nats_stream
        self._login = Login(settings)
        self._client = Client()
        self._jetstream = self._client.jetstream(timeout=_REQUEST_SECONDS)
        self._listeners: dict[str, Callable[[str, bytes], None]] = {}
        self._in_flight = asyncio.Semaphore(_IN_FLIGHT)
        self._complaint = "connecting"
        self.tried = asyncio.Event()
        """Set once the first attempt to connect has ended, either way."""
        self.wishes = f"{self._stream}-wishes"
        self.sent_bytes = self.received_bytes = 0

    @property
    def connected(self) -> bool:
        return bool(self._client.is_connected)

    @property
    def piece_bytes(self) -> int:
        return min(_PIECE_BYTES, self._client.max_payload - _HEADER_ROOM)

    def root(self, site: str) -> str:
        return f"{self._stream}.{site}.root"

    def slot(self, site: str, number: int | str) -> str:
        return f"{self._stream}.{site}.part.{number}"

    def listen(self, subject: str, hear: Callable[[str, bytes], None]) -> None:
        """Call before `running`. Messages may be missed."""
        self._listeners[subject] = hear

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        task = asyncio.create_task(self._stay_connected())
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])
            with contextlib.suppress(nats.errors.Error, OSError, RuntimeError):
                if self.connected or self._client.is_reconnecting:
                    await asyncio.wait_for(self._client.close(), 1)

    async def ensure_stream(self) -> None:
        """One that exists is left as its operator made it."""
        with self._failing():
            try:
                config = (await self._jetstream.stream_info(self._stream)).config
            except NotFoundError:
                config = await self._create_stream(self._settings.nats_replicas or 3)
        if config.max_msgs_per_subject != 1 or config.max_age or not config.allow_direct:
            raise BrokerError(
                f"the NATS stream `{self._stream}` must keep one message a subject, with no age limit, "
                "and allow direct gets"
            )

    async def sites(self) -> list[str]:
        names = [subject.split(".")[1] for subject in await self.subjects(self.root("*"))]
        return list(filter(is_name, names))

    async def subjects(self, pattern: str) -> list[str]:
        with self._failing():
            info = await self._jetstream.stream_info(self._stream, subjects_filter=pattern)
        return list(info.state.subjects or ())

    async def put(self, subject: str, data: bytes, after: int | None = None) -> int:
        """Returns its sequence number. With `after`, only if that is the subject's latest, or 0 for none."""
        headers = None if after is None else {api.Header.EXPECTED_LAST_SUBJECT_SEQUENCE.value: str(after)}
        async with self._in_flight:
            with self._failing():
                try:
                    ack = await self._jetstream.publish(subject, data, headers=headers)
                except APIError as error:
                    if error.err_code not in _FULL:
                        raise
                    raise FullError(f"the NATS stream `{self._stream}` is full: {_cause(error)}") from None
        self.sent_bytes += len(data) + len(subject)
        return int(ack.seq)

    async def get(self, subject: str, *, from_any_node: bool = False) -> tuple[int, bytes] | None:
        """The sequence number and the message. Any node is quicker than the leader, and may be behind."""
        async with self._in_flight:
            with self._failing():
                try:
                    message = await self._jetstream.get_last_msg(self._stream, subject, direct=from_any_node)
                except NotFoundError as error:
                    if error.err_code == _NO_STREAM:
                        raise
                    return None
        self.received_bytes += len(message.data or b"")
        return message.seq or 0, message.data or b""

    async def delete(self, subject: str) -> None:
        """By sequence number, since a 2.9 node that restarts may replay a subject's purge on all subjects."""
        if not (found := await self.get(subject)):
            return
        # The client's `delete_msg` would have the server write over the message first.
        request = json.dumps({"seq": found[0], "no_erase": True}).encode()
        route = f"{api.DEFAULT_PREFIX}.STREAM.MSG.DELETE.{self._stream}"
        async with self._in_flight:
            with self._failing():
                reply = await self._client.request(route, request, timeout=_REQUEST_SECONDS)
                if error := json.loads(reply.data).get("error"):
                    raise APIError.from_error(error)

    async def tell(self, subject: str, data: bytes) -> None:
        with self._failing():
            await self._client.publish(subject, data)

    async def _create_stream(self, replicas: int, max_bytes: int | None = None) -> api.StreamConfig:
        """It has a size only if the account demands one: the largest that is granted, up to 1 GiB."""
        config = api.StreamConfig(
            name=self._stream,
            subjects=[f"{self._stream}.>"],
            max_msgs_per_subject=1,
            max_bytes=max_bytes,
            discard=api.DiscardPolicy.NEW,  # A full stream must refuse, not drop another site's parts.
            num_replicas=replicas,
            allow_direct=True,
        )
        try:
            await self._jetstream.add_stream(config)
        except APIError as error:
            if error.err_code == _NOT_CLUSTERED and not self._settings.nats_replicas:
                return await self._create_stream(1, max_bytes)
            if error.err_code == _NEEDS_MAX_BYTES and not max_bytes:
                return await self._create_stream(replicas, _MOST_BYTES)
            if error.err_code in _TOO_LARGE and max_bytes and max_bytes > _FEWEST_BYTES:
                return await self._create_stream(replicas, max_bytes // 2)
            if error.err_code != _NAME_IN_USE:
                raise
        else:
            if max_bytes:
                logger.info("made the NATS stream `%s` with max_bytes = %d", self._stream, max_bytes)
        return config

    async def _stay_connected(self) -> None:
        """The client reconnects by itself, except after an error such as a refused password."""
        connecting = asyncio.current_task()

        async def complain(error: Exception) -> None:
            self._complaint = _cause(error)
            self.tried.set()
            if "authorization violation" in self._complaint.lower():
                self._login.refused()
            if asyncio.current_task() is connecting:
                _honour_cancellation()

        async def deliver(message: Msg) -> None:
            if hear := self._listeners.get(message.subject) or self._listeners.get(self.root("*")):
                hear(message.subject, message.data)

        while True:
            self._client = client = Client()
            self._jetstream = client.jetstream(timeout=_REQUEST_SECONDS)
            try:
                await client.connect(
                    name=f"sketchd {self._settings.site or 'hub'}",
                    error_cb=complain,
                    max_reconnect_attempts=-1,
                    reconnect_time_wait=_RECONNECT_SECONDS,  # type: ignore[arg-type]
                    ping_interval=10,
                    **self._login.options,
                )
                for subject in self._listeners:
                    await client.subscribe(subject, cb=deliver)
                self.tried.set()
                while not client.is_closed:
                    _honour_cancellation()
                    await asyncio.sleep(_RECONNECT_SECONDS)
            except Exception as error:  # Bad keys come out of the client as many kinds of error.
                await complain(error)
            await asyncio.sleep(_RECONNECT_SECONDS)

    @contextlib.contextmanager
    def _failing(self) -> Iterator[None]:
        if not self.connected:
            # The client would hold the request back, and send it when it is out of date.
            raise BrokerError(f"no connection to {', '.join(self._settings.addresses)}: {self._complaint}")
        try:
            self._complaint = ""
            yield
        except TimeoutError:
            hint = self._complaint or "most of its nodes must be up"
            raise BrokerError(f"the broker did not answer in {_REQUEST_SECONDS:g} s: {hint}") from None
        except (nats.errors.Error, OSError, json.JSONDecodeError) as error:
            raise BrokerError(f"the broker failed: {_cause(error)}") from None
        finally:
            _honour_cancellation()


def _honour_cancellation() -> None:
    """The client waits with `wait_for`, which before Python 3.12 loses one that comes with a reply."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def _cause(error: Exception) -> str:
    if isinstance(error, APIError):
        if error.err_code == _WRONG_SEQUENCE:
            return "another site wrote under this name just now"
        return error.description or "JetStream is off, or not ready"
    if isinstance(error, NoStreamResponseError | nats.errors.NoRespondersError):
        return "JetStream has no leader for the stream"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused"
    return str(error).removeprefix("nats: ") or type(error).__name__
