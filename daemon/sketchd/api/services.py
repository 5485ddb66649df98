"""What an operation has to work with."""

import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from sketchd.alerting.rule_book import RuleBook
from sketchd.cluster.node import Node
from sketchd.db.database import Database
from sketchd.db.rates import StreamRates
from sketchd.formats.lines import LineDecoder
from sketchd.ingest.captures import CaptureDecoders
from sketchd.ingest.mirror import Mirror
from sketchd.ingest.uploads import Uploads
from sketchd.model.status import Status
from sketchd.query.execution.runner import Queries
from sketchd.storage.store import Store
from sketchd.work.queue import WorkQueue


class Services(NamedTuple):
    database: Database
    queries: Queries
    rules: RuleBook
    rates: StreamRates
    cluster: Node
    uploads: Uploads
    lines: LineDecoder
    captures: CaptureDecoders
    mirrors: dict[str, Mirror]
    store: Store | None
    work: WorkQueue
    refused: Counter[str]
    """Requests and connections, by the name of the limit that turned them away."""
    status: Callable[[], Status]

    @contextlib.asynccontextmanager
    async def acknowledging(self, has_updates: bool) -> AsyncIterator[None]:
        """Around a request that changes something: it is refused while nothing can be stored, and its
        reply waits until the change is."""
        if self.store:
            if self.store.error and has_updates:
                self.database.note_loss("updates were refused lately, since they could not be stored")
            self.store.check()
        yield
        if self.store:
            await self.store.stored()
