"""What the user asked `send` to do."""

from dataclasses import dataclass

from sketchd.formats.tables.dates import TimeSpelling
from sketchd.formats.tables.rows import Dialect


@dataclass(frozen=True, kw_only=True)
class Columns:
    """Which column, by name or number, gives each part of an update."""

    key: list[str]
    delta: str | None
    p: str | None
    time: str | None
    group: list[str]
    labels: dict[str, str]
    fields: dict[str, str]

    def named(self) -> list[str]:
        given = [*self.key, self.delta, self.p, self.time, *self.group, *self.labels.values()]
        return [column for column in (*given, *self.fields.values()) if column is not None]


@dataclass(frozen=True, kw_only=True)
class Request:
    format: str | None
    stream: str | None
    columns: Columns
    dialect: Dialect
    encoding: str | None
    times: TimeSpelling
    exporter: str | None

    @property
    def maps_columns(self) -> bool:
        return self.stream is not None or bool(self.columns.named())
