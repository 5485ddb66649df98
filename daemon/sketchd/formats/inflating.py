"""Inflating gzip or zlib data as it arrives, in steps of bounded size.

The `gzip` module holds a slow pipe's rows back until more come, and cannot be fed from an event loop.
aiogzip takes 40 ms to load, over a tenth of a small `send`, and reads no `Content-Encoding: deflate`.
"""

import zlib
from collections.abc import Iterator

GZIP_MAGIC = b"\x1f\x8b"

_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


class Inflater:
    """Members may follow one another, with or without zeros as padding."""

    def __init__(self, step_bytes: int) -> None:
        self._step_bytes = step_bytes
        self._member = zlib.decompressobj(_GZIP_OR_ZLIB)

    @property
    def is_complete(self) -> bool:
        return self._member.eof

    def feed(self, data: bytes) -> Iterator[bytes]:
        """At least one step, even if empty, so that the caller can check its limits. Raises zlib.error."""
        while True:
            if self._member.eof and (data := data.lstrip(b"\0")):
                self._member = zlib.decompressobj(_GZIP_OR_ZLIB)
            if self._member.eof:
                yield b""
                return
            yield (step := self._member.decompress(data, self._step_bytes))
            data = self._member.unused_data if self._member.eof else self._member.unconsumed_tail
            if not data and len(step) < self._step_bytes:
                return
