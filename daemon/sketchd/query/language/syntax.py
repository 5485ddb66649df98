"""The tree of a query. Windows, `by` and `using` sit on the selectors and calls that they apply to.

Runs of operators of one precedence are flat, so a tree is only as deep as its parentheses.
"""

import functools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, Literal

Comparator = Literal[">", ">=", "<", "<=", "==", "!="]


@dataclass(frozen=True)
class Sliding:
    length: int
    offset: int = 0


@dataclass(frozen=True)
class Calendar:
    period: Literal["day", "week", "month"]
    periods_back: int = 0
    day: date | None = None
    offset: int = 0


@dataclass(frozen=True)
class Last:
    updates: int


Window = Sliding | Calendar | Last


@dataclass(frozen=True)
class Matcher:
    label: str
    negated: bool
    text: str
    pattern: Any = field(default=None, compare=False, repr=False)
    """Compiled from `text`, for `=~` and `!~`."""
    is_pattern: bool = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "is_pattern", self.pattern is not None)  # So that it tells them apart.

    def accepts(self, value: str) -> bool:
        matches = self.pattern.fullmatch(value) is not None if self.pattern else value == self.text
        return matches != self.negated


@dataclass(frozen=True, eq=False)
class Selector:
    stream: str
    matchers: tuple[Matcher, ...]
    window: Window | None
    position: int


@dataclass(frozen=True, eq=False)
class SetChain:
    """Left to right."""

    first: "SetExpression"
    steps: tuple[tuple[Literal["&", "|", "-", "except all"], "SetExpression"], ...]


@dataclass(frozen=True, eq=False)
class Having:
    keys: "SetExpression"
    tests: tuple[tuple[Comparator, float], ...]


SetExpression = Selector | SetChain | Having


@dataclass(frozen=True, eq=False)
class Call:
    """A function of sets."""

    name: str
    arguments: tuple[Any, ...]
    position: int
    by: tuple[str, ...] = ()
    using: str | None = None


@dataclass(frozen=True, eq=False)
class Number:
    value: float


@dataclass(frozen=True, eq=False)
class Unary:
    operator: Literal["negative", "sqrt", "abs", "low", "high"]
    operand: "Value"


@dataclass(frozen=True, eq=False)
class Arithmetic:
    """Left to right."""

    first: "Value"
    steps: tuple[tuple[str, "Value"], ...]


@dataclass(frozen=True, eq=False)
class Rank:
    """Of a condition, it is a condition."""

    name: Literal["top", "bottom"]
    limit: int
    operand: "Value | Condition"


@dataclass(frozen=True, eq=False)
class Usual:
    """A value beside itself at `count` earlier times, a `period` apart."""

    name: Literal["usual", "surprise"]
    operand: "Value"
    period: int
    count: int


Value = Call | Number | Unary | Arithmetic | Rank | Usual


@dataclass(frozen=True, eq=False)
class Comparison:
    left: Value
    comparator: Comparator
    right: Value


@dataclass(frozen=True, eq=False)
class Logic:
    operator: Literal["and", "or"]
    operands: tuple["Condition", ...]


Condition = Comparison | Logic | Rank
Node = SetExpression | Value | Condition


def walk(node: Any) -> Iterator[Node]:
    """The node and all below it, from left to right."""
    pending = [node]
    while pending:
        node = pending.pop()
        if isinstance(node, tuple):
            pending += reversed(node)
        elif isinstance(node, Node):
            yield node
            if not isinstance(node, Selector):
                pending += reversed(vars(node).values())


def is_condition(node: Node) -> bool:
    return is_condition(node.operand) if isinstance(node, Rank) else isinstance(node, Condition)


@functools.lru_cache(maxsize=8192)
def has_rank(node: Node) -> bool:
    return any(isinstance(found, Rank) for found in walk(node))


@functools.lru_cache(maxsize=8192)
def without_ranks(node: Value) -> Value:
    """With all the rows that `top` and `bottom` choose from."""
    match node:
        case Rank(operand=operand):
            return without_ranks(operand)
        case Unary() | Usual():
            return replace(node, operand=without_ranks(node.operand))
        case Arithmetic(first, steps):
            return Arithmetic(without_ranks(first), tuple((sign, without_ranks(one)) for sign, one in steps))
    return node


@functools.lru_cache(maxsize=8192)
def structure_of(node: Node) -> Hashable:
    """Equal for nodes that are written alike, wherever they stand."""
    return _structure(node)


def _structure(part: Any) -> Hashable:
    if isinstance(part, Node):
        return type(part).__name__, *(
            _structure(one) for name, one in vars(part).items() if name != "position"
        )
    return tuple(map(_structure, part)) if isinstance(part, tuple) else part


def first_selector(root: Node) -> tuple[Call, Selector] | None:
    """With the function that it is in."""
    for call in walk(root):
        if isinstance(call, Call) and any(isinstance(one, SetExpression) for one in call.arguments):
            return call, selectors_in(call)[0]
    return None


def selectors_in(node: Node | tuple[Node, ...]) -> list[Selector]:
    if isinstance(node, tuple):
        return [selector for item in node for selector in selectors_in(item)]
    return [node] if isinstance(node, Selector) else list(_selectors_below(node))


@functools.lru_cache(maxsize=8192)
def _selectors_below(node: Node) -> tuple[Selector, ...]:
    """Estimators ask this again and again, at every tick of a standing query."""
    return tuple(found for found in walk(node) if isinstance(found, Selector))
