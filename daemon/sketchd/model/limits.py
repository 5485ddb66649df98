"""The `[limits]` table of the config file."""

import re
from collections import Counter
from typing import Annotated

import msgspec
from msgspec import Meta

from sketchd.model.durations import parse_duration, to_seconds
from sketchd.model.messages import SketchdError

LIMIT_BY_CODE = {
    "series_limit": "max_series",
    "line_too_long": "max_line_bytes",
    "memory_limit": "max_memory",
}
"""The limit behind each code of a reject."""

MAX_SERIES, MAX_STREAM_SERIES = 200_000, 150_000
"""Where `max_series` is not set: for the daemon, and for any one stream, lest it shut others out."""
MAX_EVENTS = 10_000

Count = Annotated[int, Meta(ge=1, le=10**9)]

_SIZE = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,9})?) ?(?:([kmgt])(i?)b|b?)", re.IGNORECASE | re.ASCII)


def parse_size(given: int | str | None, name: str) -> int | None:
    """Of the setting with this name, in bytes."""
    if given is None:
        return None
    if not (size := _SIZE.fullmatch(str(given))):
        raise ValueError(f'`{name}` must be a size, such as "512MB" or "2GiB"')
    power = "kmgt".index(size[2].lower()) + 1 if size[2] else 0
    if (count := int(float(size[1]) * (1024 if size[3] else 1000) ** power)) < 1_000_000:
        raise ValueError(f'`{name}` is below a megabyte; give it a unit, as in "512MB"')
    return count


class Limits(msgspec.Struct, frozen=True, kw_only=True):
    max_memory: int | str | None = None
    max_series: Count | None = None
    max_line_bytes: Annotated[int, Meta(ge=256, le=1 << 24)] = 1 << 16
    max_body_bytes: Annotated[int, Meta(ge=1024, le=1 << 31)] = 1 << 26
    max_connections: Count = 4096
    max_subscriptions: Count = 10_000
    max_rules: Count = 5000
    max_rows: Count = 10_000
    max_query_time: str = "10s"
    max_query_memory: int | str | None = None
    max_events: Annotated[int, Meta(ge=1, le=10**7)] | None = None

    def __post_init__(self) -> None:
        for name in ("max_memory", "max_query_memory"):
            self.bytes_of(name)
        if not self.query_seconds:
            raise ValueError("`max_query_time` must be longer than 0s")

    def bytes_of(self, name: str) -> int | None:
        return parse_size(getattr(self, name), name)

    @property
    def query_seconds(self) -> float:
        try:
            return to_seconds(parse_duration(self.max_query_time))
        except ValueError as error:
            raise ValueError(f"`max_query_time`: {error}") from None

    def check_count(self, refused: Counter[str], limit: str, count: int) -> None:
        if count > (most := getattr(self, limit)):
            refused[limit] += 1
            things = limit.removeprefix("max_")
            raise SketchdError("too_many", f"that makes {count} {things}, and the limit `{limit}` is {most}")
