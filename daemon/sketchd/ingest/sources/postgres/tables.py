"""A source's tables as the server has them now, and what their rows and changes mean for its streams."""

from collections.abc import Callable, Iterator, Sequence

import msgspec
import pyarrow as pa
import pyarrow.compute as pc
import xxhash
from msgspec.structs import replace

from sketchd.formats.pgoutput import Changed, Truncated, Wanted, lost_column
from sketchd.formats.table_mappings import TableMapping
from sketchd.formats.table_rows import TableRows, decode_rows
from sketchd.ingest.mirror import Copy, Emptying, OutdatedError, Step, Updates
from sketchd.ingest.sources.postgres.server import Column, Server, Table


class Tables:
    """Each goes by the name that the mappings give it."""

    def __init__(self, tables: dict[str, Table], mappings: Sequence[TableMapping]) -> None:
        self.described, self._mappings = tables, mappings
        self.used = {name: table.used_by(self._mappings_of(name)) for name, table in tables.items()}
        self._oids = {name: {part.oid for part in table.parts} for name, table in tables.items()}

    @classmethod
    async def of(cls, server: Server, mappings: Sequence[TableMapping], copy: Copy | None) -> "Tables":
        """Once they have proved fit to follow, and to be as they were for the copy."""
        names = dict.fromkeys(mapping.table for mapping in mappings)
        tables = cls({name: await server.table(name) for name in names}, mappings)
        for name, columns in copy.columns.items() if copy else ():
            if lost := [column for column in columns if column not in tables.described[name].columns]:
                raise lost_column(name, lost[0])
        await server.check(tables.described, tables.used)
        # The log says nothing of a new column's default, an altered type, or a partition that came or went.
        # `USING` may keep the type, and then shows only in that both the column and the file are new.
        if copy and (copy.shape != tables.shape() or set(tables.marks()).isdisjoint(copy.marks)):
            raise OutdatedError("the columns, the partitions or the publication of a table have changed")
        return tables

    async def spell_conditions(self, server: Server) -> None:
        self._mappings = [await server.spelled(one, self.described[one.table]) for one in self._mappings]

    def shape(self) -> str:
        return self._digest(
            lambda table: (table.primary_key, [replace(part, file=0) for part in table.parts]),
            lambda column: replace(column, edition=""),
        )

    def marks(self) -> tuple[str, str]:
        """Of the tables' files, and of their columns' editions."""
        return (
            self._digest(lambda table: [part.file for part in table.parts], lambda _: None),
            self._digest(lambda _: None, lambda column: column.edition),
        )

    def wanted(self) -> dict[int, Wanted]:
        wanted: dict[int, Wanted] = {}
        for name, table in self.described.items():
            for part in table.parts:
                columns = wanted.setdefault(part.oid, Wanted(part.name, [])).columns
                columns += [column for column in self.used[name] if column not in columns]
        return wanted

    def updates(self, name: str, rows: TableRows, seed: int) -> Iterator[Updates]:
        table, used = self.described[name], self.used[name]
        cells = [
            pc.ascii_rtrim(rows.cells[column], " ") if table.columns[column].is_padded else rows.cells[column]
            for column in used
        ]
        rows = rows._replace(cells=pa.record_batch(cells, used))
        for mapping in self._mappings_of(name):
            yield Updates(mapping, decode_rows(mapping, rows, table.primary_key, seed))

    def steps(self, change: Changed | Truncated, seed: int) -> Iterator[Step]:
        if isinstance(change, Changed):
            for name in (name for name, oids in self._oids.items() if change.oid in oids):
                yield from self.updates(name, change.rows, seed)
            return
        streams = {one.stream for one in self._mappings if self._oids[one.table] & change.oids}
        if any(self._oids[one.table] - change.oids for one in self._mappings if one.stream in streams):
            raise OutdatedError("a TRUNCATE took only part of what a stream holds")
        yield Emptying(sorted(streams))

    def _digest(self, of_table: Callable[[Table], object], of_column: Callable[[Column], object]) -> str:
        facts = [
            (of_table(table), {column: of_column(table.columns[column]) for column in self.used[name]})
            for name, table in self.described.items()
        ]
        return xxhash.xxh3_128_hexdigest(msgspec.json.encode(facts))

    def _mappings_of(self, name: str) -> list[TableMapping]:
        return [mapping for mapping in self._mappings if mapping.table == name]
