"""What the server's catalog says of the tables, the publication and the slot, and what to run to mend it."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec
import psycopg

from sketchd.formats.table_mappings import TableMapping
from sketchd.ingest.sources.postgres.connections import Connection, spelled
from sketchd.model.messages import SketchdError
from sketchd.model.validation import require_known

_SETUP = """
    SELECT current_setting('wal_level'), quote_ident(rolname), rolsuper OR rolreplication OR EXISTS (
        SELECT FROM pg_roles WHERE rolname = 'rds_replication' AND pg_has_role(oid, 'MEMBER'))
    FROM pg_roles WHERE rolname = current_user
"""
_NOW = """
    SELECT CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END
        - '0/0', extract(epoch FROM clock_timestamp()) * 1e6
"""
_TABLE = """
    WITH RECURSIVE root AS (
        SELECT coalesce(to_regclass(quote_ident(%(table)s)), to_regclass(%(table)s))::oid AS oid
    ), tree AS (
        SELECT oid FROM root UNION SELECT inhrelid FROM pg_inherits JOIN tree ON inhparent = tree.oid
    )
    SELECT json_build_object('name', oid::regclass::text,
        'is_filtered', row_security_active(oid), 'primary_key', array(
            SELECT attname FROM pg_constraint, pg_attribute
            WHERE conrelid = root.oid AND contype = 'p' AND attrelid = root.oid AND attnum = ANY (conkey)
            ORDER BY array_position(conkey, attnum)),
        'columns', (
            SELECT json_object_agg(attname, json_build_object(
                'type', format_type(atttypid, atttypmod), 'is_generated', attgenerated <> '',
                'is_readable', has_column_privilege(attrelid, attnum, 'SELECT'),
                'edition', xmin::text, 'number', attnum, 'inner_types', array(
                    WITH RECURSIVE used AS (
                        SELECT atttypid AS oid UNION SELECT unnest(ARRAY[typbasetype, typelem] || array(
                            SELECT one.atttypid FROM pg_attribute AS one WHERE one.attrelid = typrelid))
                        FROM used JOIN pg_type USING (oid))
                    SELECT concat(oid,
                        array(SELECT enumlabel FROM pg_enum WHERE enumtypid = used.oid ORDER BY oid),
                        array(SELECT member.attnum FROM pg_attribute AS member
                            WHERE member.attrelid = typrelid AND NOT member.attisdropped ORDER BY 1))
                    FROM used JOIN pg_type USING (oid) WHERE typtype IN ('e', 'c') ORDER BY oid)
                ) ORDER BY attnum)
            FROM pg_attribute WHERE attrelid = root.oid AND attnum > 0 AND NOT attisdropped),
        'parts', array(
            SELECT json_build_object('oid', oid::bigint, 'name', oid::regclass::text,
                'is_logged', relkind = 'r' AND relpersistence = 'p', 'is_full', relreplident = 'f',
                'file', relfilenode::bigint,
                'publishing', (
                    SELECT concat(publication.xmin, ' ', member.oid) FROM pg_publication AS publication
                    LEFT JOIN pg_publication_rel AS member ON prpubid = publication.oid AND prrelid = tree.oid
                    WHERE pubname = %(publication)s))
            FROM tree JOIN pg_class USING (oid) WHERE relkind <> 'p' ORDER BY oid))::text
    FROM root WHERE oid IS NOT NULL
"""
_PUBLISHED = """
    SELECT format('%%I.%%I', schemaname, tablename)::regclass::oid
    FROM pg_publication_tables AS member JOIN pg_publication USING (pubname)
    WHERE pubname = %s AND pubinsert AND pubupdate AND pubdelete AND pubtruncate
        AND to_jsonb(member) ->> 'rowfilter' IS NULL
        AND (puballtables OR format('%%I.%%I', schemaname, tablename)::regclass IN (
            SELECT prrelid FROM pg_publication_rel WHERE prpubid = pg_publication.oid))
"""
_LAST_COMMIT = """
    SELECT data FROM pg_logical_slot_peek_binary_changes(
        %(name)s, %(lsn)s, NULL, 'proto_version', '1', 'publication_names', %(name)s)
    WHERE substr(data, 1, 1) = 'C' AND lsn - '0/0' <= %(position)s ORDER BY lsn DESC LIMIT 1
"""
_SLOT = """
    SELECT database = current_database(), active_pid, confirmed_flush_lsn - '0/0', wal_status = 'lost'
    FROM pg_replication_slots WHERE slot_name = %s
"""
_LOOKS_AT_A_BUSY_SLOT, _SECONDS_BETWEEN_LOOKS = 30, 0.1
_PAGE_BYTES = 8192


class Column(msgspec.Struct, frozen=True):
    type: str
    is_generated: bool
    is_readable: bool
    number: int
    inner_types: list[str]
    """The labels of its enums and the members of its composite types, however deep."""
    edition: str
    """It changes with any `ALTER` of the column."""

    @property
    def is_padded(self) -> bool:
        return self.type.startswith(("character(", "bpchar")) and not self.type.endswith("]")


class Part(msgspec.Struct, frozen=True):
    """The table itself, or one of its partitions or heirs."""

    oid: int
    name: str
    is_logged: bool
    is_full: bool
    publishing: str | None
    file: int


class Table(msgspec.Struct, frozen=True):
    name: str
    """As SQL must spell it."""
    is_filtered: bool
    primary_key: list[str]
    columns: dict[str, Column]
    parts: list[Part]

    def used_by(self, mappings: Sequence[TableMapping]) -> list[str]:
        """The log has no generated columns."""
        named = [column for mapping in mappings for column in mapping.columns()]
        has_all = any(mapping.is_whole_row for mapping in mappings)
        rest = [name for name, column in self.columns.items() if has_all and not column.is_generated]
        return list(dict.fromkeys([*rest, *named]))


class Slot(NamedTuple):
    confirmed: int
    is_lost: bool


class Moment(NamedTuple):
    position: int
    """The log is on the server's disk up to there."""
    time: int

    def is_reached_at(self, position: int) -> bool:
        # A whole page is flushed even if that cuts a record, whose rest may be long in coming.
        return position >= self.position - 8 * _PAGE_BYTES * (self.position % _PAGE_BYTES == 0)


class Server:
    """Raises SketchdError for what a person must put right."""

    def __init__(self, connection: Connection, name: str) -> None:
        """`name` is that of the publication and of the slot."""
        self._connection, self._name = connection, name

    async def now(self) -> Moment:
        return Moment(*map(int, (await self._rows(_NOW))[0]))

    async def table(self, name: str) -> Table:
        try:
            found = await self._rows(_TABLE, {"table": name, "publication": self._name})
        except psycopg.errors.InsufficientPrivilege:
            role = (await self._rows(_SETUP))[0][1]
            raise _to_run([f"GRANT USAGE ON SCHEMA {name.rpartition('.')[0]} TO {role};"]) from None
        if not found:
            where = f"the database `{self._connection.info.dbname}`"
            raise SketchdError(
                "no_table", f"{where} has no table `{name}`; write SCHEMA.TABLE for another schema"
            )
        return msgspec.json.decode(found[0][0], type=Table)

    async def check(self, tables: dict[str, Table], used: dict[str, list[str]]) -> None:
        """Before publishing, since a published table with no identity refuses its users' updates."""
        ((wal_level, role, may_replicate),) = await self._rows(_SETUP)
        lacking = [] if may_replicate else [f"ALTER ROLE {role} REPLICATION;"]
        lacking += [one for name, table in tables.items() for one in _lacking(table, used[name], role)]
        if wal_level != "logical":
            raise _to_run([*lacking, "ALTER SYSTEM SET wal_level = logical;"], ", then restart the server")
        if lacking:
            raise _to_run(lacking)

    async def spelled(self, mapping: TableMapping, table: Table) -> TableMapping:
        """With the values of `where` as the server spells them: `true` is `t`, and 5 may be `5.00`."""
        where = {}
        for name, values in mapping.where.items():
            column = table.columns[name]
            # A cast to a short text would cut the value, and it could then match.
            is_text = column.type.startswith("character") and not column.type.endswith("]")
            kind = "text" if is_text else column.type.replace("%", "%%")
            query = f"SELECT format('%%s', one::{kind}) FROM unnest(%s::text[]) AS one"
            texts = [text for (text,) in await self._rows(query, [list(values)])]
            where[name] = tuple(text.rstrip(" ") if column.is_padded else text for text in texts)
        return msgspec.structs.replace(mapping, where=where)

    async def publish(self, tables: Iterable[Table], *, is_shared: bool) -> None:
        """One that a table's owner made will do, if it names each of these and has all their changes.

        A slot has one user, but the publication of a temporary one may be another daemon's too.
        """
        parts = {part.oid: part.name for table in tables for part in table.parts}
        published = {oid for (oid,) in await self._rows(_PUBLISHED, [self._name])}
        if parts and parts.keys() <= published:
            return
        adds = is_shared and bool(published and parts)
        names = ", ".join(f"ONLY {name}" for oid, name in parts.items() if not (adds and oid in published))
        publication = f'"{self._name}"'
        statements = (
            [f"ALTER PUBLICATION {publication} ADD TABLE {names};"]
            if adds
            else [
                f"DROP PUBLICATION IF EXISTS {publication};",
                f"CREATE PUBLICATION {publication}{names and f' FOR TABLE {names}'};",
            ]
        )
        try:
            await self._connection.execute(" ".join(statements))
        except psycopg.errors.InsufficientPrivilege:
            raise _to_run(statements) from None

    async def slot(self) -> Slot | None:
        """Once nobody uses it. The server takes a moment to notice that its last user has gone."""
        for _ in range(_LOOKS_AT_A_BUSY_SLOT):
            if not (found := await self._rows(_SLOT, [self._name])):
                return None
            ((is_here, process, confirmed, is_lost),) = found
            if is_here and not process:
                return Slot(int(confirmed or 0), bool(is_lost))
            await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)
        user = f"the server's process {process}" if is_here else "another database"
        remedy = "if that is another daemon's or source's, give this one a `slot` of its own"
        raise SketchdError("slot_in_use", f"the slot {self._name} is used by {user}; {remedy}")

    async def last_commit(self, position: int) -> tuple[int, int] | None:
        """The position and the time of the latest one that the slot would send again, up to there."""
        found = await self._rows(
            _LAST_COMMIT, {"name": self._name, "position": position, "lsn": spelled(position)}
        )
        return (int.from_bytes(found[0][0][10:18]), int.from_bytes(found[0][0][18:26])) if found else None

    async def drop_slot(self) -> None:
        if await self.slot():
            await self._rows("SELECT pg_drop_replication_slot(%s)", [self._name])

    async def _rows(self, query: str, values: Any = None) -> list[Any]:
        return await (await self._connection.execute(query, values)).fetchall()


def _lacking(table: Table, used: Sequence[str], role: str) -> Iterator[str]:
    for part in (part for part in table.parts if not part.is_logged):
        raise SketchdError(
            "no_log", f"{part.name} is a view, or a foreign or unlogged table, so it has no log"
        )
    try:
        require_known(used, table.columns, "column", "no_column")
    except SketchdError as error:
        raise SketchdError(error.code, f"{table.name}: {error}") from None
    for name in (name for name in used if table.columns[name].is_generated):
        raise SketchdError("no_log", f"`{name}` of {table.name} is a generated column, which the log lacks")
    if not all(table.columns[name].is_readable for name in used):
        yield f"GRANT SELECT ON {table.name} TO {role};"
    if table.is_filtered:
        yield f"ALTER ROLE {role} BYPASSRLS;"
    yield from (f"ALTER TABLE {part.name} REPLICA IDENTITY FULL;" for part in table.parts if not part.is_full)


def _to_run(statements: Sequence[str], then: str = "") -> SketchdError:
    listed = " ".join(dict.fromkeys(statements))
    return SketchdError(
        "not_set_up", f"the database is not set up for it; as a superuser, run `{listed}`{then}"
    )
