"""A `[[receivers]]` entry of the config file."""

import re
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from sketchd.model.addresses import is_url
from sketchd.model.durations import parse_duration


class ReceiverSettings(msgspec.Struct, frozen=True, kw_only=True):
    name: Annotated[str, Meta(min_length=1)]
    type: Literal["alertmanager", "webhook"]
    url: str
    format: Literal["json", "text"] = "json"
    headers: dict[str, str] = {}
    timeout: str = "10s"
    default: bool = False

    def __post_init__(self) -> None:
        # A webhook's URL and headers are secrets, so no message repeats them.
        if not is_url(self.url, ("http", "https")):
            raise ValueError("`url` must look like http://HOST:PORT/PATH, or the same with https")
        if self.format == "text" and self.type != "webhook":
            raise ValueError('`format = "text"` is only for `type = "webhook"`')
        if not all(
            re.fullmatch(r"[\w-]+", name) and text.isprintable() for name, text in self.headers.items()
        ):
            raise ValueError("`headers` holds a name or a value that HTTP does not allow")
        try:
            if not parse_duration(self.timeout):
                raise ValueError("it must be longer than 0s")
        except ValueError as error:
            raise ValueError(f"`timeout`: {error}") from None
