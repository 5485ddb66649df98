"""What the catalog knows of each stream."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sketchd.db.catalog.members import Members
from sketchd.db.layout import Layout
from sketchd.db.refusals import RefusedLabels
from sketchd.db.settings import StreamSettings
from sketchd.db.values import FieldsSince

TRAITS = np.dtype(
    [
        ("identity", np.int64),
        ("numeric", np.bool_),
        ("unused", np.bool_),  # It has no series, and nobody declared it.
        ("feeds", np.int32),  # These three name a Bloom filter by its number.
        ("only_in", np.int32),
        ("not_in", np.int32),
        ("fields", np.int32),  # The number of its list of them.
        ("patience", np.int64),  # How long a series may be idle, or -1 for ever.
        ("method_bytes", np.int64),  # Of all its series.
    ],
    align=True,
)


@dataclass(eq=False, slots=True)
class Stream:
    name: str
    settings: StreamSettings
    layout: Layout
    kind: str = ""
    declared: dict[str, Any] | None = None
    had_series: bool = False
    """Whether it may have a past."""
    fields_since: FieldsSince = ()
    emptied_at: int = 0
    series: Members = field(default_factory=Members)
    refused: RefusedLabels | None = None
    number: int = -1
    """Another stream may get it once this one is dropped, but never its `identity`."""
    identity: int = field(default_factory=itertools.count().__next__)

    @property
    def has_updates(self) -> bool:
        """In its series, or only in its history."""
        return bool(self.series or (self.had_series and self.layout.history))
