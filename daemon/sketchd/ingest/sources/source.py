"""What a source of updates is. A new one is a file here, and a line in `table.SOURCES`."""

import contextlib
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import msgspec

from sketchd.db.database import Database
from sketchd.formats.lines import LineDecoder
from sketchd.formats.mappings import FlowMapping, FlowSettings
from sketchd.ingest.mirror import Mirror
from sketchd.ingest.pipeline import Pipeline
from sketchd.ingest.remarks import RemarkLog
from sketchd.ingest.sources.listeners.allowlist import Allowlist
from sketchd.ingest.sources.listeners.settings import Listen
from sketchd.ingest.sources.postgres.settings import Followed
from sketchd.storage.checkpoints import Checkpoint

Addresses = dict[str, list[str]]
"""Where it listens, by the name of the flag."""


class Setup(NamedTuple):
    tables: Mapping[str, Any]
    """Each source's `SETTINGS` as the config file, the variables and the flags fill them."""
    listen: Listen
    mappings: Sequence[FlowMapping]
    allowlist: Allowlist
    lines: LineDecoder
    """Fork it. It has the seed and the longest line."""
    database: Database
    """To read. Updates go to the sink."""
    flows: FlowSettings
    remarks: RemarkLog
    followed: Sequence[Followed] = ()
    synced: Callable[[], Awaitable[bool]] | None = None
    """Whether all that was submitted is now on the disk. None where nothing is stored."""


class Source(Protocol):
    """Every daemon makes one of each, and calls these in this order. One that is not set up does nothing."""

    SETTINGS: ClassVar[Mapping[str, type[msgspec.Struct]]] = {}
    """Its own tables in the config file, by name. Each needs a default for every key."""

    def __init__(self, setup: Setup) -> None:
        """Touches nothing outside, since `sketchd check` gets this far."""

    def checkpoints(self) -> Mapping[str, Checkpoint]:
        """What it must remember across a restart, by a name that is stored. They commit with its rows."""
        return {}

    def mirrors(self) -> Sequence[Mirror]:
        """One for each database that it follows."""
        return ()

    def warm_up(self) -> None:
        """Compiles or loads its kernels, on a thread."""

    @contextlib.contextmanager
    def opened(self) -> Iterator[Addresses]:
        """Claims what it needs. A SketchdError stops the start."""
        yield {}

    async def run(self, sink: Pipeline) -> None:
        """Submits what arrives, until it is cancelled. A failure stops the daemon."""
