"""The requests that several subjects share."""

import math
from typing import Annotated

import msgspec
from msgspec import Meta

Count = Annotated[int, Meta(ge=0, le=1 << 62)]


class Nothing(msgspec.Struct):
    pass


class Named(msgspec.Struct):
    name: str


class Since(Named):
    after: float = -math.inf
