"""How much to read at a time, so that queries are not kept waiting."""

from typing import NamedTuple

SMALLEST_BYTES = 2 << 10
SLOW_SECONDS = 0.01


class Turns(NamedTuple):
    seconds: float = 0.002
    """For how long all connections together keep the event loop."""
    stream_bytes: int = 512 << 10
    datagram_bytes: int = 256 << 10
    largest_datagram: int = 256 << 10
    """UDP stops at 64 KiB, but a Unix datagram can be as large as its sender's buffer."""


class SliceSize:
    """Large slices are cheapest, but a byte of new series names costs a thousand times an ordinary one.

    So the size starts small, doubles while slices are quick, and falls back at once after a slow one.
    """

    __slots__ = ("_largest", "bytes")

    def __init__(self, largest: int) -> None:
        self._largest = largest
        self.bytes = min(SMALLEST_BYTES, largest)

    def took(self, size: int, seconds: float) -> None:
        """Note that `size` bytes took this much processor time on all threads, since folds have their own."""
        if seconds > SLOW_SECONDS:
            self.bytes = max(SMALLEST_BYTES, int(size * SLOW_SECONDS / 2 / seconds))
        else:
            self.bytes = max(self.bytes, 2 * size)
        self.bytes = min(self.bytes, self._largest)
