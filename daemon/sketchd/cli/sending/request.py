"""What the user asked `send` to do."""

from dataclasses import dataclass, replace

from sketchd.formats.tables.dates import TimeSpelling
from sketchd.formats.tables.rows import Dialect

WHOLE_ROW = "*"


@dataclass(frozen=True, kw_only=True)
class Mapping:
    """A stream, and which columns, by name or number, give each part of its updates."""

    stream: str | None
    key: list[str]
    """With `is_whole_row`, the columns that stand before the digest."""
    is_whole_row: bool = False
    delta: str | None
    p: str | None
    time: list[str]
    group: list[str]
    labels: dict[str, str]
    fields: dict[str, str]
    table: str | None = None

    def named(self) -> list[str]:
        given = [*self.key, self.delta, self.p, *self.time, *self.group, *self.labels.values()]
        return [column for column in (*given, *self.fields.values()) if column is not None]

    @property
    def has_key(self) -> bool:
        return bool(self.key) or self.is_whole_row


@dataclass(frozen=True, kw_only=True)
class Request:
    format: str | None
    pattern: str | None
    mappings: list[Mapping]
    """At least one, if only an empty one."""
    dialect: Dialect
    encoding: str | None
    times: TimeSpelling
    exporter: str | None
    is_paced: bool = False
    trusts_before: bool = False

    @property
    def maps_columns(self) -> bool:
        return any(one.stream is not None or one.has_key or one.named() for one in self.mappings)

    def named(self) -> list[str]:
        return list(dict.fromkeys(column for mapping in self.mappings for column in mapping.named()))

    def fields_by_stream(self) -> dict[str, list[str]]:
        fields: dict[str, dict[str, str]] = {}
        for mapping in self.mappings:
            fields.setdefault(str(mapping.stream), {}).update(mapping.fields)
        return {stream: list(names) for stream, names in fields.items()}

    def with_times_split(self) -> "Request":
        """`--time date,time` names two columns, unless one is called that."""
        mappings = [replace(one, time=listed(",".join(one.time))) for one in self.mappings]
        return replace(self, mappings=mappings)


def listed(columns: str | None) -> list[str]:
    return [column.strip() for column in columns.split(",")] if columns else []
