"""What a published sketch takes in, what it is asked, and what it must define."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import msgspec
import numpy as np

from sketchd.model.batch import Bytes, Records, Rows
from sketchd.native.decimals import parse_decimal
from sketchd.native.jit import kernel
from sketchd.sketches.arrays import Floats, Hashes, Integers, Mask

UNIONS = frozenset({"|"})
SET_OPERATORS = UNIONS | {"&", "-"}
MULTISET_OPERATORS = SET_OPERATORS | {"except all", "having"}

Kind = TypeVar("Kind", bound="Sketch")


class Updates(NamedTuple):
    """Consecutive updates of one series, in order of arrival."""

    hashes: Hashes
    deltas: Integers
    p: Floats
    times: Integers
    positions: Integers
    """How many of the series' updates came before each."""
    values: Floats
    """The keys as numbers, or NaN."""

    @classmethod
    def of(cls, rows: Rows, first_position: int) -> "Updates":
        hashes, deltas, p, times = (rows.records[field].copy() for field in ("hash", "delta", "p", "time"))
        return cls(hashes, deltas, p, times, first_position + np.arange(len(hashes)), _values(*rows))

    def insertions(self) -> "Updates":
        inserting = self.deltas > 0
        return self if inserting.all() else Updates._make(column[inserting] for column in self)


@kernel
def _values(records: Records, text: Bytes) -> Floats:
    values = np.empty(len(records))
    for row in range(len(records)):
        start = np.int64(records[row]["key_start"]).item()
        values[row] = parse_decimal(text, start, start + np.int64(records[row]["key_length"]).item())
    return values


class Interval(NamedTuple):
    low: float
    value: float
    high: float


class Abilities(NamedTuple):
    """A query that needs more than this is refused before the sketch sees it."""

    operators: frozenset[str] = frozenset()
    windows: bool = False
    uncertain: bool = False
    deletions: bool = False
    """Without this, a deletion is passed over and answers carry a warning."""


class Operand(NamedTuple, Generic[Kind]):
    """One selector of a query."""

    sketches: Sequence[Kind]
    """Those of its series, or an empty one if it has none. A series gives every operand the same object."""
    start: int = 0
    """When its window starts."""
    last: int | None = None
    """The N of `[last N]`."""


@dataclass(frozen=True)
class MethodQuery(Generic[Kind]):
    operands: Sequence[Operand[Kind]]
    """From left to right. All their sketches have the same sizes."""
    operators: frozenset[str]
    confidence: float
    holds: Callable[[Sequence[Floats]], Mask]
    """Given each operand's counts of some keys, which of those keys the set expression holds."""
    warn: Callable[[str], None]
    refusal: Callable[[str], Exception]
    second_set: int = 0
    """Of a function of two sets, the place of the second's first operand."""

    @property
    def sketches(self) -> list[Kind]:
        """Of all operands, each once."""
        return list({id(one): one for operand in self.operands for one in operand.sketches}.values())


class Sketch(msgspec.Struct, frozen=True, eq=False):
    """Its fields are numpy arrays, which `add` changes in place, and plain numbers."""

    SIZES: ClassVar[tuple[str, ...]]
    """The settings that `empty` takes."""
    ABILITIES: ClassVar[Abilities]

    @classmethod
    def empty(cls, sizes: Sequence[int], salt: int) -> Self:
        """`salt` differs between series, for random choices that they must not share."""
        raise NotImplementedError

    @classmethod
    def estimators(cls) -> Mapping[str, Callable[[MethodQuery[Any]], Interval]]:
        """By the figure that each gives: `distinct`, `variance(join)`, `moment(3)` and so on."""
        raise NotImplementedError

    def add(self, updates: Updates) -> None:
        """How the updates are split between calls never shows in the state."""
        raise NotImplementedError

    def earlier(self, by: int) -> Self:
        """As if its updates had come this many microseconds sooner."""
        return self
