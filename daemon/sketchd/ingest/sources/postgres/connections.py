"""Connecting, and what psycopg has no call for: a replication connection's stream of messages."""

import asyncio
import contextlib
import struct
import time
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import Any

import psycopg
from psycopg import pq, sql
from psycopg.conninfo import conninfo_to_dict

from sketchd.model.messages import SketchdError

Connection = psycopg.AsyncConnection[Any]

_DEFAULTS = {
    "fallback_application_name": "sketchd",
    "connect_timeout": "10",
    # A server that vanishes without a word is given up in about half a minute.
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "4",
    "tcp_user_timeout": "30000",
}
# A row must be spelled the same in every session, or its retraction would miss it.
_SESSION = """
    SET DateStyle = ISO; SET IntervalStyle = postgres; SET TimeZone = 'UTC'; SET extra_float_digits = 3;
    SET bytea_output = hex; SET lc_monetary = 'C'; SET row_security = off;
    SET statement_timeout = 0; SET idle_in_transaction_session_timeout = 0
"""
_GATHER_SECONDS, _PATIENCE_SECONDS = 0.02, 0.25
_MESSAGES_AT_ONCE, _BYTES_AT_ONCE = 10_000, 4 << 20


def check_url(url: str) -> None:
    try:
        conninfo_to_dict(url)
    except psycopg.Error:  # Its message may quote the password.
        hint = "write postgresql://USER@HOST/DATABASE, with any odd character as %XX"
        raise SketchdError("bad_config", f"a source's `url` is not one that libpq can read; {hint}") from None


def spelled(position: int) -> str:
    return f"{position >> 32:X}/{position & 0xFFFFFFFF:X}"


@contextlib.asynccontextmanager
async def connected(url: str, **more: str) -> AsyncIterator[Connection]:
    options: dict[str, Any] = _DEFAULTS | conninfo_to_dict(url) | {"client_encoding": "UTF8"} | more
    # A replication connection takes only queries that the client has bound.
    connection = await psycopg.AsyncConnection.connect(
        autocommit=True, cursor_factory=psycopg.AsyncClientCursor, **options
    )
    try:
        await connection.execute(_SESSION)
        yield connection
    finally:
        await connection.close()


class Replication:
    """A replication connection, and its slot."""

    def __init__(self, connection: Connection, slot: str) -> None:
        self._connection, self._libpq, self._slot = connection, connection.pgconn, slot
        self._has_ended = False

    @contextlib.asynccontextmanager
    async def new_slot(self, *, is_temporary: bool) -> AsyncIterator[int]:
        """Gives its position. Inside, the tables are as they were there."""
        await self._connection.execute("BEGIN READ ONLY ISOLATION LEVEL REPEATABLE READ")
        kind = f"{'TEMPORARY' * is_temporary} LOGICAL pgoutput USE_SNAPSHOT"
        command = f'CREATE_REPLICATION_SLOT "{self._slot}" {kind}'
        ((_, position, *_),) = await (await self._connection.execute(command)).fetchall()
        high, low = position.split("/")
        yield int(high, 16) << 32 | int(low, 16)
        await self._connection.execute("COMMIT")

    async def hold(self, tables: Iterable[str], parts: Iterable[int]) -> bool:
        """Keeps them from being rewritten. False if one already was, as the snapshot then sees it empty."""
        for table in tables:
            await self._connection.execute(sql.SQL("SELECT FROM {} LIMIT 0").format(sql.SQL(table)))
        rewritten = (
            "SELECT FROM pg_class WHERE oid = ANY (%s::oid[]) AND relfilenode <> pg_relation_filenode(oid)"
        )
        return not (await self._connection.execute(rewritten, [list(parts)])).rowcount

    async def copy(self, table: str, columns: Sequence[str]) -> AsyncIterator[bytearray]:
        """Whole rows of CSV, all quoted but for NULL."""
        command = sql.SQL("COPY (SELECT {} FROM {}) TO STDOUT (FORMAT csv, FORCE_QUOTE *)")
        await self._send(command.format(sql.SQL(", ").join(map(sql.Identifier, columns)), sql.SQL(table)))
        while not self._has_ended:
            if data := (await self._gather())[0]:
                yield data

    async def start(self, position: int, publication: str) -> None:
        command = f'START_REPLICATION SLOT "{self._slot}" LOGICAL {spelled(position)}'
        await self._send(sql.SQL(f"{command} (proto_version '1', publication_names '{publication}')"))

    async def receive(self) -> tuple[bytearray, list[int]]:
        """Messages and their sizes. After a short wait there may be none."""
        if self._has_ended:
            raise psycopg.OperationalError("the server is shutting down")
        return await self._gather()

    def confirm(self, position: int) -> None:
        """The server may forget what came before it, and is asked to say how far it has got."""
        if not self._has_ended:
            self._libpq.put_copy_data(struct.pack(">cqqqq?", b"r", position, position, position, 0, True))
            self._libpq.flush()

    async def _send(self, command: sql.Composable) -> None:
        self._libpq.send_query(command.as_bytes(self._connection))
        await self._result()
        self._has_ended = False

    async def _gather(self) -> tuple[bytearray, list[int]]:
        """For a moment after the first message, since each batch has its cost."""
        data, sizes, take = bytearray(), list[int](), self._libpq.get_copy_data
        deadline = time.monotonic() + _PATIENCE_SECONDS
        await asyncio.sleep(0)
        while len(sizes) < _MESSAGES_AT_ONCE and len(data) < _BYTES_AT_ONCE and time.monotonic() < deadline:
            before = len(sizes)
            self._libpq.consume_input()
            size, message = take(1)
            while size > 0:
                data += message
                sizes.append(size)
                size, message = take(1)
            if size < 0:
                self._has_ended = True
                while await self._result():
                    pass
                break
            if len(sizes) == before:
                await self._readable(deadline - time.monotonic())
            elif not before:
                deadline = time.monotonic() + _GATHER_SECONDS
        return data, sizes

    async def _result(self) -> bool:
        """Whether a command has completed. Raises the server's error."""
        while self._libpq.flush() or self._libpq.is_busy():
            await self._readable(_PATIENCE_SECONDS)
            self._libpq.consume_input()
        result = self._libpq.get_result()
        if result and result.status == pq.ExecStatus.FATAL_ERROR:
            raise psycopg.errors.error_from_result(result)
        return result is not None and result.status == pq.ExecStatus.COMMAND_OK

    async def _readable(self, seconds: float) -> None:
        loop, ready, socket = asyncio.get_running_loop(), asyncio.Event(), self._libpq.socket
        loop.add_reader(socket, ready.set)
        timer = loop.call_later(seconds, ready.set)
        try:
            await ready.wait()
        finally:
            timer.cancel()
            loop.remove_reader(socket)
