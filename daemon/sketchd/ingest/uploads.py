"""Updates that get a receipt: bodies from HTTP and the WebSocket, each applied at most once."""

import asyncio
from collections import Counter, OrderedDict
from collections.abc import Callable, Coroutine
from typing import Any, NamedTuple

from sketchd.api.http.bodies import SLICE_BYTES
from sketchd.ingest.pipeline import Pipeline
from sketchd.model.batch import Decoder, Rejects
from sketchd.model.messages import Receipt, SketchdError

REMEMBERED_KEYS = 10_000
# A receipt weighs one, and so does each error that it lists.
REMEMBERED_WEIGHT = 100_000
MAX_KEY_LENGTH = 256

_NOTHING = Receipt(accepted=0, rejected=0, errors=[])


class Progress(NamedTuple):
    receipt: Receipt
    resume_at: int | None = None
    """How many bytes of the body were applied, while that is not all. A crash can leave it so."""


class Uploads:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._running: dict[str, asyncio.Task[Receipt]] = {}
        self._remembered: OrderedDict[str, Progress] = OrderedDict()
        self._weight = 0
        self.on_change: Callable[[str, Progress | None], None] = lambda _key, _progress: None
        """Called in the same turn as the updates that it tells of. None means that the key is forgotten."""

    async def apply(self, body: bytes | bytearray, decoder: Decoder, source: str, key: str | None) -> Receipt:
        """Decode and apply a body in slices, with turns for queries and other senders between them."""
        return await self._once(key, lambda: self._feed(memoryview(body), decoder, source, key))

    async def count_rejects(self, rejects: Rejects, source: str, key: str | None) -> Receipt:
        """Count rows that a sender could not turn into updates."""

        async def count() -> Receipt:
            self._pipeline.rejected(rejects, source)
            return Receipt(accepted=0, rejected=rejects.counts.total(), errors=[])

        return await self._once(key, count)

    def remember(self, key: str, progress: Progress) -> None:
        if key in self._remembered:
            self._weight -= _weight_of(self._remembered.pop(key))
        self._remembered[key] = progress
        self._weight += _weight_of(progress)
        self.on_change(key, progress)
        while len(self._remembered) > REMEMBERED_KEYS or self._weight > REMEMBERED_WEIGHT:
            oldest, forgotten = self._remembered.popitem(last=False)
            self._weight -= _weight_of(forgotten)
            self.on_change(oldest, None)

    async def _once(self, key: str | None, work: Callable[[], Coroutine[Any, Any, Receipt]]) -> Receipt:
        if not key:
            return await work()
        if len(key) > MAX_KEY_LENGTH:
            raise SketchdError("bad_request", f"an idempotency key has at most {MAX_KEY_LENGTH} characters")
        if (earlier := self._remembered.get(key)) and earlier.resume_at is None:
            return earlier.receipt
        if key not in self._running:
            self._running[key] = asyncio.create_task(self._run(key, work()))
        # The work outlives a caller that is cancelled, or the retry would apply its first part again.
        return await asyncio.shield(self._running[key])

    async def _run(self, key: str, work: Coroutine[Any, Any, Receipt]) -> Receipt:
        try:
            receipt = await work
        finally:
            del self._running[key]
        self.remember(key, Progress(receipt))
        return receipt

    async def _feed(self, body: memoryview, decoder: Decoder, source: str, key: str | None) -> Receipt:
        receipt, resume_at = self._remembered.get(key or "", Progress(_NOTHING))
        at, applied = 0, resume_at or 0
        while at < len(body):
            if at:
                await asyncio.sleep(0)
            # What was applied before a restart is decoded again, for the decoder's state, and passed over.
            repeated = at < applied
            end = min(at + SLICE_BYTES, applied if repeated else len(body))
            decoded, at = decoder.feed(body[at:end]), end
            if not repeated:
                receipt = _sum(receipt, self._pipeline.submit(decoded, source))
                if key:
                    self.remember(key, Progress(receipt, at))
        return _sum(receipt, self._pipeline.submit(decoder.finish(), source))


def _sum(first: Receipt, second: Receipt) -> Receipt:
    return Receipt(
        accepted=first.accepted + second.accepted,
        rejected=first.rejected + second.rejected,
        errors=[*first.errors, *second.errors][: Rejects.MAX_EXAMPLES],
        reasons=dict(Counter(first.reasons) + Counter(second.reasons)),
    )


def _weight_of(progress: Progress) -> int:
    return 1 + len(progress.receipt.errors)
