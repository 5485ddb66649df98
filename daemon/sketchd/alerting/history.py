"""A rule's recent answers.

They are kept as JSON, compressed in blocks: successive answers differ in a few digits, and a
million live objects would turn each garbage collection into a missed tick.
"""

import zlib
from collections import deque
from typing import NamedTuple

import msgspec

from sketchd.model.messages import Answer
from sketchd.work.pacing import paced

MAX_ANSWERS = 900
MAX_BYTES = 1 << 20
BLOCK_ANSWERS = 30
BLOCK_BYTES = 1 << 16


class _Block(NamedTuple):
    times: tuple[float, ...]
    packed: bytes


class History:
    """Holds at least the latest MAX_ANSWERS, unless they take more than MAX_BYTES."""

    def __init__(self) -> None:
        self._blocks: deque[_Block] = deque()
        self._times: list[float] = []
        self._lines = bytearray()

    def append(self, answer: Answer) -> None:
        if len(self._times) >= BLOCK_ANSWERS or len(self._lines) >= BLOCK_BYTES:
            self._seal()
        self._times.append(answer.time)
        self._lines += msgspec.json.encode(answer) + b"\n"

    def after(self, time: float) -> list[msgspec.Raw]:
        """The answers later than `time`, oldest first, ready to be put into a JSON reply."""
        parts = [(times, zlib.decompress(packed)) for times, packed in self._blocks if times[-1] > time]
        parts.append((tuple(self._times), bytes(self._lines)))
        return [
            msgspec.Raw(line)
            for times, lines in parts
            for at, line in zip(times, lines.splitlines(), strict=True)
            if at > time
        ]

    def _seal(self) -> None:
        # In pieces, since one wide answer can take many slices to compress.
        packer, starts = zlib.compressobj(1), range(0, len(self._lines), BLOCK_BYTES)
        pieces = [packer.compress(self._lines[start : start + BLOCK_BYTES]) for start in paced(starts)]
        self._blocks.append(_Block(tuple(self._times), b"".join(pieces) + packer.flush()))
        self._times, self._lines = [], bytearray()
        answers = sum(len(block.times) for block in self._blocks)
        size = sum(len(block.packed) for block in self._blocks)
        while self._blocks and (size > MAX_BYTES or answers - len(self._blocks[0].times) >= MAX_ANSWERS):
            oldest = self._blocks.popleft()
            answers -= len(oldest.times)
            size -= len(oldest.packed)
