"""What set operators and `having` do to counts that are certain."""

from collections.abc import Callable
from functools import reduce
from operator import mul

import numpy as np

from sketchd.query.language.syntax import Having, SetChain, SetExpression
from sketchd.query.statistics.span import Span
from sketchd.work.pacing import paced


def combined_counts(keys: SetChain | Having, counts_of: Callable[[SetExpression], Span]) -> Span:
    """`counts_of` gives those of an operand, floored at 0."""
    if isinstance(keys, Having):
        counts = counts_of(keys.keys)
        return reduce(mul, (counts.passes(*test) for test in keys.tests), counts)
    counts = counts_of(keys.first)
    for operator, operand in paced(keys.steps):
        other = counts_of(operand)
        if operator == "&":
            counts = counts.map(np.minimum, other)
        elif operator == "|":
            counts = counts + other
        elif operator == "-":
            counts = counts.map(mul, 1 - other.positive())
        else:
            counts = (counts - other).floored()
    return counts
