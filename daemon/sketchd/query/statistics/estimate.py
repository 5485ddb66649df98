"""One figure with its interval, and the arithmetic that carries intervals through."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sketchd.model.messages import UNBOUNDED
from sketchd.query.statistics.span import Span
from sketchd.sketches.arrays import Floats, Mask
from sketchd.work.pacing import paced


class Estimate(NamedTuple):
    """A value that does not exist is NaN."""

    low: float
    value: float
    high: float
    exact: bool = False

    @classmethod
    def exactly(cls, value: float) -> "Estimate":
        return cls(value, value, value, True)

    @classmethod
    def between(cls, low: float, value: float, high: float) -> "Estimate":
        """From bounds that are certain, so that it is exact where they meet."""
        return cls(
            float(low), min(max(float(value), float(low)), float(high)), float(high), bool(low == high)
        )

    @classmethod
    def missing(cls, exact: bool) -> "Estimate":
        return cls(math.nan, math.nan, math.nan, exact)

    @property
    def exists(self) -> bool:
        return not math.isnan(self.value)

    @property
    def is_wide(self) -> bool:
        """Whether it is worth a warning: about 20% either way."""
        return self.high - self.low > 0.4 * abs(self.value)

    def within(self, least: float = -math.inf, most: float = math.inf) -> "Estimate":
        """Held inside logical limits."""
        if self.exact:
            return self
        low, value, high = (min(max(figure, least), most) for figure in self[:3])
        return Estimate(low, value, high)


class Estimates(NamedTuple):
    """Many, as columns."""

    low: Floats
    value: Floats
    high: Floats
    exact: Mask

    @classmethod
    def between(cls, bounds: Span) -> "Estimates":
        """As `Estimate.between`."""
        value = np.minimum(np.maximum(bounds.mid, bounds.low), bounds.high)
        return cls(bounds.low, value, bounds.high, bounds.low == bounds.high)

    @classmethod
    def around(cls, low: Floats, value: Floats, high: Floats, exact: Mask) -> "Estimates":
        """The bounds give way to the value."""
        low, high = np.where(exact, value, [np.minimum(low, value), np.maximum(high, value)])
        return cls(low, value, high, exact)

    def only(self) -> Estimate:
        return Estimate._make(column.item() for column in self)


class Ranked(NamedTuple):
    """A row of a function that lists keys."""

    key_hash: int
    key: str | None
    estimate: Estimate


def each_of(bounds: Span) -> list[Estimate]:
    return [Estimate.between(*row) for row in paced(np.column_stack(bounds.columns).tolist())]


def add(left: Estimate, right: Estimate) -> Estimate:
    return _made_of([left.low + right.low, left.high + right.high], left.value + right.value, left, right)


def subtract(left: Estimate, right: Estimate) -> Estimate:
    return add(left, negate(right))


def multiply(left: Estimate, right: Estimate) -> Estimate:
    corners = [a * b if a and b else 0.0 for a in (left.low, left.high) for b in (right.low, right.high)]
    return _made_of(corners, left.value * right.value, left, right)


def divide(left: Estimate, right: Estimate) -> Estimate:
    if right.value == 0 or not right.exists:
        return Estimate.missing(right.exact)
    if right.low < 0 < right.high:
        corners = [-math.inf, math.inf] if left.low or left.high else [0.0]
    else:
        # A bound of 0 is approached from the side of the value.
        corners = [
            a / b if b else math.copysign(math.inf, a * right.value) if a else 0.0
            for a in (left.low, left.high)
            for b in (right.low, right.high)
        ]
    return _made_of(corners, left.value / right.value, left, right)


def negate(operand: Estimate) -> Estimate:
    return Estimate(-operand.high, -operand.value, -operand.low, operand.exact)


def absolute(operand: Estimate) -> Estimate:
    bounds = [max(operand.low, -operand.high, 0.0), max(-operand.low, operand.high)]
    return _made_of(bounds, abs(operand.value), operand)


def square_root(operand: Estimate) -> Estimate:
    if not operand.value >= 0:
        return Estimate.missing(operand.exact)
    return _made_of(
        [math.sqrt(max(operand.low, 0)), math.sqrt(operand.high)], math.sqrt(operand.value), operand
    )


def lower_end(operand: Estimate) -> Estimate:
    """A point, which is exact only if the operand is. An open end stays open, so that the answer warns."""
    value = max(operand.low, -UNBOUNDED) if operand.exists else math.nan
    return _made_of([operand.low], value, operand)


def upper_end(operand: Estimate) -> Estimate:
    return negate(lower_end(negate(operand)))


OPERATORS: dict[str, tuple[Callable[..., Estimate], np.ufunc]] = {
    "+": (add, np.add),
    "-": (subtract, np.subtract),
    "*": (multiply, np.multiply),
    "/": (divide, np.divide),
    "negative": (negate, np.negative),
    "abs": (absolute, np.absolute),
    "sqrt": (square_root, np.sqrt),
    "low": (lower_end, np.positive),
    "high": (upper_end, np.positive),
}
"""Each for estimates, and for columns of exact values."""


def _made_of(bounds: list[float], value: float, *operands: Estimate) -> Estimate:
    exact = all(operand.exact for operand in operands)
    if not math.isfinite(value):
        return Estimate.missing(exact)
    if any(map(math.isnan, bounds)):  # Infinite bounds met.
        bounds = [-math.inf, math.inf]
    return Estimate(min(*bounds, value), value, max(*bounds, value), exact)
