"""How much to read at a time, so that queries are not kept waiting."""

SMALLEST_BYTES = 2 << 10
SLOW_SECONDS = 0.01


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
