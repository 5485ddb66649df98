"""Updates in bulk: what every decoder makes and the engine takes.

An update is one record of a numpy array, never a Python object. A batch is self-contained: it has
its records, the bytes of their keys, groups and fields, and its own table of series names.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sketchd.model.messages import Reject

MAX_DELTA = 1 << 40
MAX_NAME_BYTES = 200
MAX_TEXT_BYTES = 256
MAX_SECONDS = 10**11  # Anything later is a time in milliseconds.
LATEST_TIME = MAX_SECONDS * 10**6
NO_TIME = -1

_SEPARATOR = re.compile(r"[\s,]")

RECORD = np.dtype(
    [
        ("hash", np.uint64),  # `hash_key` of the whole key.
        ("delta", np.int64),
        ("time", np.int64),  # Microseconds, or NO_TIME until the engine stamps it.
        ("p", np.float64),  # 1 for a certain update.
        ("group_hash", np.uint64),  # Meaningless without a group.
        ("key_start", np.uint32),
        ("group_start", np.uint32),
        ("key_length", np.uint16),  # Lengths are cut to MAX_TEXT_BYTES.
        ("group_length", np.uint16),  # 0 without a group.
        ("series", np.int32),  # An index into the batch's names.
        ("line", np.int64),  # For the engine's own rejects.
        ("fields_start", np.uint32),  # As `model.fields` lays them out.
        ("fields_length", np.uint32),  # 0 without any.
    ]
)

Records = NDArray[np.void]
Bytes = NDArray[np.uint8]
Labels = tuple[tuple[str, str], ...]
Slots = NDArray[np.int32]
"""For each record, the number of its series, or a negative number to pass it over."""


class SeriesName(NamedTuple):
    stream: str
    labels: Labels = ()
    """Sorted by name, with no empty value."""
    kind: str = ""
    """A StatsD type (`set`, `counter`, `gauge`, `timer`). It picks defaults, and the first one wins."""
    fields: tuple[str, ...] = ()
    """Those that a mapping fills. Its stream gains any that it lacks."""

    @classmethod
    def checked(cls, stream: str, labels: Mapping[str, str], kind: str = "") -> "SeriesName":
        """The canonical name. Raises ValueError, with the cause, for one that is not allowed."""
        if not stream:
            raise ValueError("the stream's name is empty")
        if _SEPARATOR.search(stream):
            raise ValueError("a stream's name cannot hold whitespace or commas")
        try:
            size = len(stream.encode())
        except UnicodeEncodeError:
            raise ValueError("the stream's name is not UTF-8") from None
        if size > MAX_NAME_BYTES:
            raise ValueError(f"the stream's name is longer than {MAX_NAME_BYTES} bytes")
        if "" in labels:
            raise ValueError("a label's name is empty")
        return cls(stream, tuple(sorted([label for label in labels.items() if label[1]])), kind)


@dataclass(eq=False)
class SeriesTable:
    """Names that only grow. Batches may share one table, and the engine then resolves each name once."""

    names: Sequence[SeriesName] = ()
    in_use: int = 0
    """About how many series they lead to. The engine sets it, so that a decoder keeps enough of them."""


class Rows(NamedTuple):
    """Records, and the bytes that their offsets point into. Both are contiguous and writable."""

    records: Records
    text: Bytes


class Caution(NamedTuple):
    """A warning for the answers over a stream."""

    stream: str
    text: str
    lasting: int


@dataclass
class Remarks:
    """What a decoder has to say of input that is not bad."""

    skipped: dict[str, int] = field(default_factory=dict)
    """The records and frames that gave no update, by cause."""
    cautions: list[Caution] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)
    """For the sender alone."""


@dataclass(frozen=True)
class Batch:
    """The engine stamps and reuses `records` in place, and keeps no reference to either array."""

    table: SeriesTable
    records: Records
    text: Bytes
    declares: tuple[str, ...] = ()
    """Fields for the streams that it creates."""
    remarks: Remarks = field(default_factory=Remarks)

    def __len__(self) -> int:
        return len(self.records)

    def slice(self, start: int, stop: int) -> "Batch":
        return Batch(self.table, self.records[start:stop], self.text, self.declares)


@dataclass
class Rejects:
    """Every reject counted by its code, and the first few in full, so that junk costs little."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: list[Reject] = field(default_factory=list)

    MAX_EXAMPLES = 100

    @property
    def room(self) -> int:
        """How many more examples would be kept."""
        return self.MAX_EXAMPLES - len(self.examples)

    def add(self, reject: Reject) -> None:
        self.counts[reject.code] += 1
        if self.room:
            self.examples.append(reject)

    def extend(self, other: "Rejects") -> None:
        if other.counts:
            self.counts.update(other.counts)
            self.examples += other.examples[: self.room]


class Decoded(NamedTuple):
    batch: Batch
    rejects: Rejects


class Decoder(Protocol):
    """Bytes in, updates out. A result is valid until the decoder's next call."""

    def feed(self, chunk: bytes | bytearray | memoryview) -> Decoded:
        """The updates that this chunk completes. Chunk boundaries never change them."""

    def finish(self) -> Decoded:
        """The input ended cleanly: decode what is left, and be ready for a new input."""
