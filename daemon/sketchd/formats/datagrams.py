"""Many datagrams in one buffer, so that a decoder pays its overhead once for all of them."""

from collections.abc import Iterator
from dataclasses import dataclass

from sketchd.model.batch import Bytes

Sender = tuple[str, int]


@dataclass(frozen=True)
class Datagrams:
    data: Bytes
    ends: list[int]
    """Where each datagram ends in `data`, and the next one starts."""
    senders: list[Sender]
    """Each one's host and port."""

    def __iter__(self) -> Iterator[tuple[memoryview, Sender]]:
        for start, end, sender in zip([0, *self.ends], self.ends, self.senders, strict=False):
            yield self.data.data[start:end], sender
