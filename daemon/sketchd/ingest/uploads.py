"""Updates that get a receipt: bodies from HTTP and the WebSocket, each applied at most once."""

import asyncio
import re
from collections import Counter, OrderedDict
from collections.abc import Callable, Coroutine, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import msgspec
from msgspec.structs import asdict

from sketchd.ingest.pipeline import Pipeline
from sketchd.ingest.remarks import RemarkLog
from sketchd.model.batch import Decoded, Decoder, Rejects
from sketchd.model.changed_keys import ChangedKeys
from sketchd.model.fields import declarable
from sketchd.model.messages import Receipt, Reject, SketchdError
from sketchd.model.stored import Stored

# A receipt weighs one, and so does each error that it lists.
REMEMBERED_WEIGHT = 100_000
MAX_KEY_LENGTH = 256
MAX_REJECT_CODES = 100

_NOTHING = Receipt(accepted=0, rejected=0, errors=[])


class UploadSizes(NamedTuple):
    slice_bytes: int = 1 << 17
    remembered_keys: int = 10_000


class Progress(NamedTuple):
    receipt: Receipt
    resume_at: int | None = None
    """How many bytes of the body were applied, while that is not all. A crash can leave it so."""


class _StoredReject(Stored):
    line: int
    code: str
    reason: str
    text: str


class _StoredReceipt(msgspec.Struct, omit_defaults=True):
    accepted: int
    rejected: int
    errors: list[_StoredReject]
    reasons: dict[str, int] = {}
    skipped: dict[str, int] = {}
    warnings: list[str] = []


class _StoredUpload(msgspec.Struct):
    """With the two above, part of the stored format."""

    receipt: _StoredReceipt
    resume_at: Annotated[int, msgspec.Meta(ge=0)] | None

    @classmethod
    def of(cls, progress: Progress) -> "_StoredUpload":
        parts = asdict(progress.receipt)
        parts["errors"] = [_StoredReject.of(error) for error in progress.receipt.errors]
        return cls(_StoredReceipt(**parts), progress.resume_at)

    def load(self) -> Progress:
        parts = asdict(self.receipt)
        parts["errors"] = [error.load(Reject) for error in self.receipt.errors]
        return Progress(Receipt(**parts), self.resume_at)


class Uploads:
    """It is its own checkpoint, by idempotency key."""

    def __init__(self, pipeline: Pipeline, remarks: RemarkLog, sizes: UploadSizes) -> None:
        self._pipeline, self._remarks, self._sizes = pipeline, remarks, sizes
        self._running: dict[str, asyncio.Task[Receipt]] = {}
        self._remembered: OrderedDict[str, Progress] = OrderedDict()
        self._weight = 0
        self._changed = ChangedKeys()

    async def apply(
        self,
        body: bytes | bytearray,
        decoder: Decoder,
        source: str,
        key: str | None,
        fields: Sequence[str] = (),
    ) -> Receipt:
        """Decode and apply a body in slices, with turns for queries and other senders between them.

        The streams that it creates declare `fields`.
        """
        declares = declarable(fields, "bad_request")
        return await self._once(key, lambda: self._feed(memoryview(body), decoder, source, key, declares))

    async def count_rejects(self, rejects: Rejects, source: str, key: str | None) -> Receipt:
        """Count rows that a sender could not turn into updates."""
        # Each code becomes a label in /metrics, so their number and their form are bounded.
        codes = rejects.counts.keys() | self._pipeline.rejected_by_reason.keys()
        if len(codes) > MAX_REJECT_CODES or not all(
            re.fullmatch(r"[a-z0-9_]{1,40}", c) for c in rejects.counts
        ):
            raise SketchdError(
                "bad_request", f"a code is a short lower-case word, and {MAX_REJECT_CODES} are kept"
            )

        async def count() -> Receipt:
            self._pipeline.rejected(rejects, source)
            return Receipt(accepted=0, rejected=rejects.counts.total(), errors=[])

        return await self._once(key, count)

    def changes(self) -> list[tuple[str, _StoredUpload | None]]:
        kept = self._remembered
        return [(key, _StoredUpload.of(kept[key]) if key in kept else None) for key in self._changed.take()]

    def restore(self, values: Mapping[str, bytes]) -> None:
        self._changed.take()
        for key, value in values.items():
            self._remember(key, msgspec.json.decode(value, type=_StoredUpload).load())

    def _remember(self, key: str, progress: Progress) -> None:
        if key in self._remembered:
            self._weight -= _weight_of(self._remembered.pop(key))
        self._remembered[key] = progress
        self._weight += _weight_of(progress)
        self._changed.add(key)
        while len(self._remembered) > self._sizes.remembered_keys or self._weight > REMEMBERED_WEIGHT:
            oldest, forgotten = self._remembered.popitem(last=False)
            self._weight -= _weight_of(forgotten)
            self._changed.add(oldest)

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
        self._remember(key, Progress(receipt))
        return receipt

    async def _feed(
        self, body: memoryview, decoder: Decoder, source: str, key: str | None, declares: tuple[str, ...]
    ) -> Receipt:
        async def submit(decoded: Decoded) -> Receipt:
            batch = replace(decoded.batch, declares=declares)
            receipt = await self._pipeline.submit(Decoded(batch, decoded.rejects), source)
            self._remarks.note(remarks := batch.remarks)
            warnings = [caution.text for caution in remarks.cautions] + remarks.hints
            return msgspec.structs.replace(receipt, skipped=remarks.skipped, warnings=warnings)

        receipt, resume_at = self._remembered.get(key or "", Progress(_NOTHING))
        at, applied = 0, resume_at or 0
        while at < len(body):
            if at:
                await asyncio.sleep(0)
            await self._pipeline.give_way()
            # What was applied before a restart is decoded again, for the decoder's state, and passed over.
            repeated = at < applied
            end = min(at + self._sizes.slice_bytes, applied if repeated else len(body))
            decoded, at = decoder.feed(body[at:end]), end
            if not repeated:
                receipt = _sum(receipt, await submit(decoded))
                if key:
                    self._remember(key, Progress(receipt, at))
        return _sum(receipt, await submit(decoder.finish()))


def _sum(first: Receipt, second: Receipt) -> Receipt:
    return Receipt(
        accepted=first.accepted + second.accepted,
        rejected=first.rejected + second.rejected,
        errors=[*first.errors, *second.errors][: Rejects.MAX_EXAMPLES],
        reasons=dict(Counter(first.reasons) + Counter(second.reasons)),
        skipped=dict(Counter(first.skipped) + Counter(second.skipped)),
        warnings=list(dict.fromkeys(first.warnings + second.warnings)),
    )


def _weight_of(progress: Progress) -> int:
    return 1 + len(progress.receipt.errors)
