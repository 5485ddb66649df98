"""The `[[mappings]]` that name a `source`: how a row of a table becomes an update. Loads no pyarrow."""

from collections.abc import Mapping
from typing import Any

import msgspec

from sketchd.model.batch import SeriesName
from sketchd.model.fields import check_field_names
from sketchd.model.messages import SketchdError
from sketchd.model.validation import convert

WHOLE_ROW = "*"

Columns = tuple[str, ...]

_BAD = "bad_settings"


class TableMapping(msgspec.Struct, frozen=True, kw_only=True):
    source: str
    table: str
    stream: str
    key: Columns
    group: Columns = ()
    labels: dict[str, Columns] = {}
    fields: dict[str, Columns] = {}
    where: dict[str, tuple[str, ...]] = {}
    """By column, the texts that pass."""
    weight: str | None = None

    @property
    def is_whole_row(self) -> bool:
        return self.key == (WHOLE_ROW,)

    def columns(self) -> list[str]:
        """Those that it names."""
        key = () if self.is_whole_row else self.key
        named = key, self.group, *self.labels.values(), *self.fields.values(), self.where
        return [column for some in named for column in some] + ([self.weight] if self.weight else [])


_Value = str | int | float | bool


class _Entry(msgspec.Struct):
    source: str
    table: str
    stream: str
    key: str | list[str]
    group: str | list[str] = []
    labels: dict[str, str | list[str]] = {}
    where: dict[str, _Value | list[_Value]] = {}
    weight: int | str = 1
    fields: list[str] | dict[str, str | list[str]] = []


def is_of_a_table(entry: Mapping[str, Any]) -> bool:
    return "source" in entry or "table" in entry


def parse_table_mapping(given: Mapping[str, Any]) -> TableMapping:
    entry = convert(given, _Entry, _BAD)
    try:
        SeriesName.checked(entry.stream, dict.fromkeys(entry.labels, ""))
        check_field_names(list(entry.fields))
    except ValueError as error:
        raise SketchdError(_BAD, str(error)) from None
    fields = {name: name for name in entry.fields} if isinstance(entry.fields, list) else entry.fields
    if [] in (entry.key, *entry.labels.values(), *fields.values(), *entry.where.values()):
        raise SketchdError(_BAD, "a key, a label, a field or a `where` cannot be an empty list")
    if isinstance(entry.weight, int) and entry.weight != 1:
        raise SketchdError(_BAD, f"`weight` must be a column or 1, not {entry.weight}")
    return TableMapping(
        source=entry.source,
        table=entry.table,
        stream=entry.stream,
        key=_texts(entry.key),
        group=_texts(entry.group),
        labels={name: _texts(columns) for name, columns in entry.labels.items()},
        fields={name: _texts(columns) for name, columns in fields.items()},
        where={column: _texts(values) for column, values in entry.where.items()},
        weight=entry.weight if isinstance(entry.weight, str) else None,
    )


def _texts(given: object) -> tuple[str, ...]:
    values = given if isinstance(given, list) else [given]
    return tuple(str(value).lower() if isinstance(value, bool) else str(value) for value in values)
