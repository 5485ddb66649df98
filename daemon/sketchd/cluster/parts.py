"""Parts on the broker: compressed, cut into pieces, and put in slots that are used again.

A slot is overwritten only some time after the latest root stopped leading to it. So whenever a
site dies, the broker holds one whole version of it, and the broker's storage follows the site's.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from itertools import count
from typing import Any, TypeVar

import xxhash
import zstandard

from sketchd.cluster.broker import Broker
from sketchd.cluster.wire import Part
from sketchd.storage.codec import frames
from sketchd.storage.codec.frames import Buffer, CorruptError, require

T = TypeVar("T")

_WORTH_A_THREAD = 1 << 15
_LARGEST_FRAME = 1 << 31


class MissingPartError(CorruptError):
    """Its slots hold something else: it was replaced, or else it is damaged."""

    def __init__(self, part: Part) -> None:
        super().__init__(f"the message in its slot {part.slots[0]} is missing or fails its checksum")
        self.part = part


async def fetch(broker: Broker, site: str, part: Part) -> bytes:
    """The part's frame."""
    for from_any_node in (True, False):
        slots = (broker.slot(site, number) for number in part.slots)
        pieces = await all_of(broker.get(slot, from_any_node=from_any_node) for slot in slots)
        packed = b"".join(piece[1] for piece in pieces if piece)
        if xxhash.xxh3_64_intdigest(packed) == part.digest:
            return await _off_the_loop(_decompress, packed)
    raise MissingPartError(part)


async def fetch_record(broker: Broker, site: str, part: Part, shape: type[T]) -> T:
    record: T = frames.decode(await fetch(broker, site, part), shape)
    return record


async def all_of(jobs: Iterable[Awaitable[T]]) -> list[T]:
    """Like `gather`, but none is still running when the first failure is raised."""
    results = await asyncio.gather(*jobs, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results  # type: ignore[return-value]


class Shelf:
    """One site's slots."""

    def __init__(
        self, broker: Broker, site: str, occupied: Iterable[int], live: Iterable[Part], grace: float
    ) -> None:
        """`occupied` has the slots that hold a message, and `live` what the root on the broker leads to."""
        self._broker, self._site, self._grace = broker, site, grace
        self._known = {part.digest: part for part in live}
        self._taken = {*occupied, *(number for part in self._known.values() for number in part.slots)}
        self._idle_since: dict[int, float] = {}
        self._free: list[int] = []
        self._unblanked: dict[int, float] = {}
        self._unused = (number for number in count() if number not in self._taken)

    async def put(self, frame: Buffer) -> Part:
        packed = await _off_the_loop(_compress, frame)
        digest, size = xxhash.xxh3_64_intdigest(packed), self._broker.piece_bytes
        if known := self._known.get(digest):
            return known
        pieces = {self._take(): packed[start : start + size] for start in range(0, len(packed), size)}
        await all_of(self._broker.put(self._broker.slot(self._site, n), piece) for n, piece in pieces.items())
        return self._known.setdefault(digest, Part(digest, tuple(pieces)))

    def forget(self) -> None:
        """Every part is written again when it is next put."""
        self._known.clear()

    def keep(self, live: Sequence[Part]) -> None:
        """Call once the root that leads to just these parts is stored."""
        self._known = {part.digest: part for part in live}
        idle = self._taken - {number for part in live for number in part.slots}
        self._idle_since = {number: self._idle_since.get(number, time.monotonic()) for number in idle}

    async def tidy(self) -> None:
        """Frees the slots whose grace has passed, and empties those that nothing has needed since."""
        now = time.monotonic()
        for number in [n for n, since in self._idle_since.items() if now - since > self._grace]:
            del self._idle_since[number]
            self._free.append(number)
            self._taken.remove(number)
            self._unblanked[number] = now
        for number in [n for n, since in self._unblanked.items() if now - since > self._grace][:256]:
            await self._broker.put(self._broker.slot(self._site, number), b"")
            del self._unblanked[number]

    def _take(self) -> int:
        number = self._free.pop() if self._free else next(self._unused)
        self._taken.add(number)
        self._unblanked.pop(number, None)
        return number


async def _off_the_loop(work: Callable[[Any], bytes], data: Buffer) -> bytes:
    return await asyncio.to_thread(work, data) if len(data) > _WORTH_A_THREAD else work(data)


def _compress(frame: Buffer) -> bytes:
    return zstandard.ZstdCompressor(level=3).compress(frame)


def _decompress(packed: bytes) -> bytes:
    try:
        require(0 <= zstandard.frame_content_size(packed) <= _LARGEST_FRAME, "a part is too large")
        return zstandard.ZstdDecompressor().decompress(packed)
    except zstandard.ZstdError as error:
        raise CorruptError(f"a part does not decompress: {error}") from None
