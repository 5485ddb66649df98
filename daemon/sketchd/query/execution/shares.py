"""The interval of `distinct(PART) / distinct(WHOLE)`.

Both rest on one sample, so their errors largely cancel, which interval arithmetic cannot know. Where the
one set lies within the other, the quotient is their `jaccard`, and has its interval.
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial

from sketchd.model.messages import SketchdError
from sketchd.query.execution.calls import table_of
from sketchd.query.execution.scope import Context
from sketchd.query.execution.tables import EXACT, HIGH, LOW, VALUE, ResultTable, calculate, paired
from sketchd.query.language.syntax import Call, Having, Selector, SetChain, SetExpression, Value


def share_call(dividend: Value, divisor: Value) -> Call | None:
    match dividend, divisor:
        case Call("distinct", (part,)) as one, Call("distinct", (whole,)) as other:
            is_within = set(map(_shape, _holders(part))) & set(map(_shape, _members(whole)))
            if is_within and (one.by, one.using) == (other.by, other.using) and one.using in (None, "akmv"):
                return replace(one, name="jaccard", arguments=(part, whole))
    return None


def narrowed(context: Context, quotient: ResultTable, share: Call, factor: ResultTable | None) -> ResultTable:
    """A `factor` multiplies the dividend, as in `100 * distinct(PART) / distinct(WHOLE)`."""
    if quotient.cells[:, EXACT].all():
        return quotient
    try:
        shares = table_of(context.quiet(), share, all_returned=False)
    except SketchdError as error:
        if error.code != "unsupported":  # Some uncertain sets can only be counted apart.
            raise
        return quotient
    if factor:
        shares = paired(factor, shares, partial(calculate, "*"))
    cells = quotient.cells.copy()
    low, high = shares.cells_at(quotient.rows)[:, [LOW, HIGH]].T
    better = (
        (low <= cells[:, VALUE]) & (cells[:, VALUE] <= high) & (high - low < cells[:, HIGH] - cells[:, LOW])
    )
    cells[better, LOW], cells[better, HIGH] = low[better], high[better]
    return replace(quotient, cells=cells)


def _holders(keys: SetExpression) -> Iterator[SetExpression]:
    """Itself, and those of its operands that have all of its keys."""
    yield keys
    if isinstance(keys, Having):
        yield from _holders(keys.keys)
    elif isinstance(keys, SetChain):
        for place, (operator, operand) in reversed(list(enumerate(keys.steps))):
            if operator == "|":
                yield SetChain(keys.first, keys.steps[: place + 1])
                return
            if operator == "&":
                yield from _holders(operand)
        yield from _holders(keys.first)


def _members(keys: SetExpression) -> Iterator[SetExpression]:
    """Itself, and those of its operands whose keys it all has."""
    yield keys
    if isinstance(keys, SetChain) and all(operator == "|" for operator, _ in keys.steps):
        for operand in (keys.first, *(operand for _, operand in keys.steps)):
            yield from _members(operand)


def _shape(keys: SetExpression) -> Hashable:
    """Equal for sets that are written alike."""
    if isinstance(keys, Selector):
        return keys.stream, frozenset(keys.matchers), keys.window
    if isinstance(keys, Having):
        return _shape(keys.keys), keys.tests
    return _shape(keys.first), *((operator, _shape(operand)) for operator, operand in keys.steps)
