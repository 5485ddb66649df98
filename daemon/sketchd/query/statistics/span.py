"""Interval arithmetic, key by key.

A window's ragged edge, or a heavy key's missed updates, leave some counts known only within bounds. A
formula written once over spans gives its value and the bounds that those doubts allow.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from sketchd.query.language.syntax import Comparator
from sketchd.sketches.arrays import Floats, Integers

COMPARATORS: dict[str, Callable[[Any, Any], Any]] = {
    ">": operator.gt,
    ">=": operator.ge,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
}


class Span:
    __slots__ = ("high", "low", "mid")

    def __init__(self, low: Floats, mid: Floats, high: Floats) -> None:
        self.low, self.mid, self.high = low, mid, high

    @classmethod
    def of(cls, values: Any) -> "Span":
        return values if isinstance(values, Span) else cls(values, values, values)

    @property
    def sure(self) -> bool:
        """Known to have no doubt, so that one array operation does for three."""
        return self.low is self.high

    @property
    def columns(self) -> tuple[Floats, Floats, Floats]:
        return self.low, self.mid, self.high

    def settled(self) -> "Span":
        return Span.of(self.mid) if self.sure or np.array_equal(self.low, self.high) else self

    def map(self, rising: Callable[..., Any], *others: "Span") -> "Span":
        """Applies a function that never falls as any of its arguments rises."""
        spans = (self, *others)
        mid = rising(*(span.mid for span in spans))
        if all(span.sure for span in spans):
            return Span.of(mid)
        return Span(rising(*(span.low for span in spans)), mid, rising(*(span.high for span in spans)))

    def take(self, rows: Any) -> "Span":
        return self.map(lambda values: values[rows])

    def at(self, places: Integers) -> "Span":
        """As `take`, with 0 for a place of -1."""
        return self.map(lambda values: np.append(values, 0)[places])

    def floored(self) -> "Span":
        return self.map(lambda values: np.maximum(values, 0))

    def positive(self) -> "Span":
        return self.map(lambda values: (values > 0).astype(np.float64)).settled()

    def passes(self, comparator: Comparator, bound: float) -> "Span":
        """1 or 0."""
        mid = COMPARATORS[comparator](self.mid, bound).astype(np.float64)
        if self.sure:
            return Span.of(mid)
        surely, possibly = outcomes(comparator, self.low, self.high, bound, bound)
        return Span(surely.astype(np.float64), mid, possibly.astype(np.float64))

    def __add__(self, other: Any) -> "Span":
        return self.map(operator.add, Span.of(other))

    def __sub__(self, other: Any) -> "Span":
        other = Span.of(other)
        if self.sure and other.sure:
            return Span.of(self.mid - other.mid)
        return Span(self.low - other.high, self.mid - other.mid, self.high - other.low)

    def __rsub__(self, other: float) -> "Span":
        return Span.of(other) - self

    def __mul__(self, other: Any) -> "Span":
        other = Span.of(other)
        if self.sure and other.sure:
            return Span.of(self.mid * other.mid)
        corners = [left * right for left in (self.low, self.high) for right in (other.low, other.high)]
        return Span(np.minimum.reduce(corners), self.mid * other.mid, np.maximum.reduce(corners))

    __rmul__ = __mul__

    def __abs__(self) -> "Span":
        if self.sure:
            return Span.of(np.abs(self.mid))
        return Span(
            np.maximum(np.maximum(self.low, -self.high), 0),
            np.abs(self.mid),
            np.maximum(-self.low, self.high),
        )

    def __pow__(self, power: int) -> "Span":
        return (self if power % 2 else abs(self)).map(lambda values: values**power)


def outcomes(
    comparator: Comparator, left_low: Any, left_high: Any, right_low: Any, right_high: Any
) -> tuple[Any, Any]:
    """Whether a comparison holds for all values within these bounds, and whether for some."""
    if comparator in ("==", "!="):
        overlap = np.logical_and(left_low <= right_high, right_low <= left_high)
        identical = np.logical_and(left_low == right_high, right_low == left_high)
        return (identical, overlap) if comparator == "==" else (~overlap, ~identical)
    compare = COMPARATORS[comparator]
    one_way, other_way = compare(left_low, right_high), compare(left_high, right_low)
    return one_way & other_way, one_way | other_way
