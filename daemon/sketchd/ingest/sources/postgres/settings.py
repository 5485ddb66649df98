"""The `[[sources]]` of a config file."""

import re
from typing import Annotated, Literal, NamedTuple

import msgspec
from msgspec import Meta

from sketchd.formats.table_mappings import TableMapping


class SourceSettings(msgspec.Struct, frozen=True, kw_only=True):
    name: Annotated[str, Meta(pattern=r"^\w[\w.-]*\Z", max_length=50)]
    type: Literal["postgres"]
    url: str = ""
    slot: Annotated[str, Meta(pattern=r"^[a-z_][a-z0-9_]*\Z", max_length=63)] | None = None

    @property
    def slot_name(self) -> str:
        """That of its publication too."""
        return self.slot or "sketchd_" + re.sub("[^a-z0-9]", "_", self.name.lower())


class Followed(NamedTuple):
    settings: SourceSettings
    mappings: tuple[TableMapping, ...]
