"""Cuts a stream of bytes into whole lines, and runs a format's kernel over them."""

import copy
from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np

from sketchd.formats.text import faults
from sketchd.formats.text.names import BUDGET_BYTES, Names
from sketchd.formats.text.scan import CURSOR, EXAMPLE, LF, PADDING, Scan
from sketchd.model.batch import RECORD, Batch, Bytes, Decoded, Rejects, SeriesName
from sketchd.model.messages import Reject, spell

MAX_LINE_BYTES = 1 << 16
EXAMPLE_BYTES = 200

_KEPT_BYTES = 1 << 20  # Buffers for a larger chunk are given back at the next small one.


class Workspace:
    """Everything large, shared by a decoder and its forks so that one more input costs little."""

    def __init__(self, text_per_byte: int, shortest_record: int, names: Names) -> None:
        self._text_per_byte = text_per_byte
        self._shortest_record = shortest_record
        self.names = names
        self.cursor = np.zeros(1, CURSOR)
        self.fault_counts = np.zeros(len(faults.DESCRIPTIONS) + 1, np.int64)
        self.examples = np.zeros(Rejects.MAX_EXAMPLES, EXAMPLE)
        self._allocate(0)

    def reserve(self, size: int) -> bytearray:
        """The text buffer, with room for the worst that `size` bytes of input can need."""
        if size > self._size or size <= _KEPT_BYTES < self._size // 2:
            self._allocate(max(size, min(2 * self._size, _KEPT_BYTES)))
        return self.buffer

    def _allocate(self, size: int) -> None:
        self._size = size
        self.buffer = bytearray(size * self._text_per_byte + PADDING)
        self.text = np.frombuffer(self.buffer, np.uint8)
        self.records = np.empty(size // self._shortest_record + 1, RECORD)


class TextDecoder(ABC):
    """A `Decoder` for a format of lines. It holds at most one line between calls."""

    TEXT_PER_BYTE: ClassVar[int]
    """The most text, spare included, that a byte of input can need."""
    SHORTEST_RECORD: ClassVar[int]
    """The fewest bytes of input that make a record."""
    SAMPLE: ClassVar[bytes]
    """A valid line."""
    KEEPS_STATE: ClassVar[bool] = False
    """Whether it remembers something of each series, by its index."""

    _partial: bytes
    _skipping: bool
    _line: int

    def __init__(
        self, seed: int, max_line_bytes: int = MAX_LINE_BYTES, *, name_bytes: int = BUDGET_BYTES
    ) -> None:
        self._seed = seed
        self.max_line_bytes = max_line_bytes
        self._name_bytes = name_bytes
        self._workspace = Workspace(
            self.TEXT_PER_BYTE, self.SHORTEST_RECORD, Names(name_bytes, self.KEEPS_STATE)
        )
        self._restart()

    def fork(self) -> Self:
        """A decoder for one more input. A result is valid until the next call on this or any fork."""
        fork = copy.copy(self)
        fork._restart()
        return fork

    def warm_up(self) -> None:
        """Compile or load the kernels."""
        type(self)(self._seed).feed(b"".join(b"%d%s\n" % (count, self.SAMPLE) for count in range(200)))

    def feed(self, chunk: bytes | bytearray | memoryview) -> Decoded:
        held, size = len(self._partial), len(self._partial) + len(chunk)
        buffer = self._workspace.reserve(size + 1)
        self._workspace.text.data[:held] = self._partial
        self._workspace.text.data[held:size] = chunk
        start = 0
        if self._skipping:
            newline = buffer.find(LF, 0, size)
            self._skipping = newline < 0
            start = size if self._skipping else newline + 1
        end = max(start, buffer.rfind(LF, start, size) + 1)
        if size - end > self.max_line_bytes + 1:  # The one more may be a CR.
            # End the line here for the kernel to reject, and skip the rest as it comes.
            buffer[size] = LF
            end, self._skipping = size + 1, True
        self._partial = bytes(buffer[end:size])
        return self._decode(start, end)

    def finish(self) -> Decoded:
        decoded = self.feed(b"\n")
        self._restart()
        return decoded

    def abandon(self) -> Rejects:
        """The input broke off. Its unfinished line could be mistaken for a shorter one, so is rejected."""
        rejects = Rejects()
        if self._partial.strip():
            reason = "the input broke off in the middle of this line"
            text = spell(self._partial[:EXAMPLE_BYTES])
            rejects.add(Reject(line=self._line, code="cut_off", reason=reason, text=text))
        self._restart()
        return rejects

    def decode_whole(self, data: Bytes) -> Decoded:
        """Decode an input of its own, such as some datagrams in a row. It must end in LF."""
        size = len(data)
        self._workspace.reserve(size)
        self._workspace.text[:size] = data
        self._restart()
        return self._decode(0, size)

    @abstractmethod
    def _parse(self, scan: Scan, names: Names) -> None:
        """Run the kernel from the cursor. It passes over lines whose name is unknown."""

    @staticmethod
    @abstractmethod
    def _read_name(form: int, first: bytes, second: bytes) -> SeriesName:
        """The series that a Spelling names. Raises ValueError, with the cause, if it is not allowed."""

    def _forget_names(self) -> None:
        self._workspace.names = Names(self._name_bytes, self.KEEPS_STATE)

    def _restart(self) -> None:
        self._partial = b""
        self._skipping = False
        self._line = 1

    def _decode(self, start: int, end: int) -> Decoded:
        space = self._workspace
        if space.names.full:
            self._forget_names()
        scan = Scan(space.text, space.cursor, space.records, space.fault_counts, space.examples)
        while True:
            space.cursor[0] = (self._seed, self.max_line_bytes, end, start, self._line, 0, end, 0)
            self._parse(scan, space.names)
            if not space.names.has_unknown:
                break
            space.names.learn(self._read_name)
            space.fault_counts[:] = 0
        *_, self._line, records, text_bytes, examples = space.cursor[0].item()
        batch = Batch(space.names.table, space.records[:records], space.text[:text_bytes])
        return Decoded(batch, self._take_rejects(examples) if examples else Rejects())

    def _take_rejects(self, examples: int) -> Rejects:
        space, rejects = self._workspace, Rejects()
        for fault in np.flatnonzero(space.fault_counts).tolist():
            rejects.counts[faults.DESCRIPTIONS[fault][0]] += int(space.fault_counts[fault])
        space.fault_counts[:] = 0
        for line, fault, start, end, series in space.examples[:examples].tolist():
            code, reason = faults.DESCRIPTIONS[fault]
            name_fault = space.names.fault(series) if fault == faults.BAD_NAME else ""
            reason = reason.format(max_line_bytes=self.max_line_bytes, name_fault=name_fault)
            text = bytes(space.buffer[start : min(end, start + EXAMPLE_BYTES, start + self.max_line_bytes)])
            rejects.examples.append(Reject(line=line, code=code, reason=reason, text=spell(text)))
        return rejects
