"""Text to a checked query: sets where sets belong, numbers where numbers do."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import xxhash
from lark import Tree

from sketchd.model.durations import DAY, HOUR, SECOND, to_seconds
from sketchd.model.messages import SketchdError
from sketchd.model.validation import nearest
from sketchd.query.functions import FUNCTIONS, Parameter
from sketchd.query.language import syntax
from sketchd.query.language.grammar import parse_tree
from sketchd.query.language.literals import (
    position_of,
    read_duration,
    read_matcher,
    read_number,
    read_text,
    read_window,
    syntax_error,
)
from sketchd.query.language.syntax import Calendar, Condition, Last, SetExpression, Sliding, Value, Window
from sketchd.query.statistics.usual import FEWEST_WINDOWS

_SET_OPERATORS: dict[str, Any] = {
    "INTERSECT": "&",
    "UNION": "|",
    "MINUS": "-",
    "EXCEPT": "-",
    "EXCEPT_ALL": "except all",
}
_RANKS = ("top", "bottom")
_OF_THE_PAST = ("usual", "surprise")
_EARLIER_WINDOWS = Parameter("n", "integer", FEWEST_WINDOWS, 100)
_USUAL_PERIOD, _USUAL_COUNT = DAY, 7
_MOST_TIMES = 200
"""At how many times nested calls of `usual` may ask for one value."""
_OF_A_NUMBER = ("sqrt", "abs", "low", "high")
_ROW_LIMIT = Parameter("n", "integer", 1, 10**9)
_LONGEST_PERIOD = {"day": DAY + HOUR, "week": 7 * DAY + HOUR, "month": 31 * DAY + HOUR}


@dataclass(frozen=True)
class Query:
    text: str
    root: Value | Condition

    @property
    def is_condition(self) -> bool:
        return syntax.is_condition(self.root)

    @functools.cached_property
    def digest(self) -> str:
        """The same for queries that differ only in their spelling."""
        return xxhash.xxh3_64_hexdigest(ascii(syntax.structure_of(self.root)).encode())

    @functools.cached_property
    def streams(self) -> frozenset[str]:
        return frozenset(selector.stream for selector in syntax.selectors_in(self.root))

    @functools.cached_property
    def uses_bloom(self) -> bool:
        return any(isinstance(node, syntax.Call) and node.using == "bloom" for node in syntax.walk(self.root))

    @functools.cached_property
    def shortest_window(self) -> float | None:
        """In seconds, of the sliding windows."""
        lengths = [window.length for window in self._windows if isinstance(window, Sliding)]
        return to_seconds(min(lengths)) if lengths else None

    @functools.cached_property
    def reach(self) -> float:
        """For how many seconds an update stays in its windows. The earlier ones of `usual` do not count."""
        reaches = [0]
        for window in self._windows:
            if isinstance(window, Sliding):
                reaches.append(window.length + window.offset)
            elif isinstance(window, Calendar):
                reaches.append((window.periods_back + 1) * _LONGEST_PERIOD[window.period] + window.offset)
        return to_seconds(max(reaches))

    @functools.cached_property
    def echo(self) -> float:
        """For how many seconds after `reach` an update may still change the answer, through `usual`."""
        return to_seconds(_echo(self.root))

    @property
    def threshold(self) -> float | None:
        """The constant that the leftmost value is compared with."""
        first = next((node for node in syntax.walk(self.root) if isinstance(node, syntax.Comparison)), None)
        return first.right.value if first and isinstance(first.right, syntax.Number) else None

    @property
    def _windows(self) -> list[Window | None]:
        return [selector.window for selector in syntax.selectors_in(self.root)]


@functools.lru_cache(maxsize=256)
def parse(text: str) -> Query:
    tree = parse_tree(text)
    return Query(text, _result(tree, _Suffixes()))


def parse_selector(text: str) -> syntax.Selector:
    node = _unwrap(tree := parse_tree(text), _Suffixes())[0]
    if _kind(node) != "selector":
        raise syntax_error('expected one stream with a window, such as `src{dst="192.0.2.7"}[5m]`', node)
    selector = _set(tree, None)
    assert isinstance(selector, syntax.Selector)
    return selector


def _usuals_in(node: syntax.Node) -> list[syntax.Usual]:
    return [one for one in syntax.walk(node) if isinstance(one, syntax.Usual)]


def _echo(node: syntax.Node) -> int:
    """An earlier window may be moved back by up to an hour, to the edge of a step."""
    return max((one.count * one.period + HOUR + _echo(one.operand) for one in _usuals_in(node)), default=0)


def _times_asked(node: syntax.Node) -> int:
    return max(((one.count + 1) * _times_asked(one.operand) for one in _usuals_in(node)), default=1)


@dataclass(frozen=True)
class _Suffixes:
    """What follows enclosing parentheses. It applies inside, wherever nothing nearer does."""

    window: Window | None = None
    by: tuple[str, ...] = ()
    using: str | None = None


def _kind(node: Any) -> str:
    return str(node.data if isinstance(node, Tree) else node.type)


def _is_condition(node: Any) -> bool:
    while _kind(node) in ("group", "suffixed"):
        node = node.children[1 if _kind(node) == "group" else 0]
    if _kind(node) == "call" and node.children[0] in _RANKS:
        return _is_condition(node.children[-1])
    return _kind(node) in ("either", "both", "comparison")


def _result(node: Any, suffixes: _Suffixes) -> Value | Condition:
    return _condition(node, suffixes) if _is_condition(node) else _value(node, suffixes)


def _unwrap(node: Any, suffixes: _Suffixes) -> tuple[Any, _Suffixes]:
    """The node inside any parentheses, and the suffixes that apply to it."""
    while _kind(node) in ("group", "suffixed"):
        if _kind(node) == "group":
            node = node.children[1]
            continue
        node, *written = node.children
        kinds = [_kind(suffix) for suffix in written]
        for place, (kind, suffix) in enumerate(zip(kinds, written, strict=True)):
            if kind in kinds[:place]:
                raise syntax_error(
                    f"there is already a {kind if kind == 'window' else f'`{kind}`'} here", suffix
                )
            if _kind(node) == "NUMBER" or (kind != "window" and _kind(node) == "selector"):
                raise _misplaced(suffix)
            suffixes = replace(suffixes, **{kind: _read_suffix(suffix)})
    return node, suffixes


def _read_suffix(suffix: Any) -> Any:
    if _kind(suffix) == "window":
        return read_window(suffix)
    names = [read_text(token) for token in suffix.children[1:]]
    return names[0] if _kind(suffix) == "using" else tuple(sorted(set(names)))


def _misplaced(suffix: Any) -> SketchdError:
    example = {"window": "distinct(a[5m])", "by": "distinct(a) by (site)", "using": "distinct(a) using akmv"}
    return syntax_error(f"this is out of place; write it as in `{example[_kind(suffix)]}`", suffix)


def _condition(node: Any, suffixes: _Suffixes) -> Condition:
    if not _is_condition(node):
        raise syntax_error("`and` and `or` join comparisons, such as `distinct(a) > 10`", node)
    node, suffixes = _unwrap(node, suffixes)
    if _kind(node) == "call":
        return _rank(node, suffixes)
    if _kind(node) == "comparison":
        left, comparator, right = node.children
        return syntax.Comparison(_value(left, suffixes), comparator.value, _value(right, suffixes))
    operands = tuple(_condition(operand, suffixes) for operand in node.children[::2])
    return syntax.Logic("or" if _kind(node) == "either" else "and", operands)


def _value(node: Any, suffixes: _Suffixes) -> Value:
    node, suffixes = _unwrap(node, suffixes)
    kind = _kind(node)
    if kind == "NUMBER":
        return syntax.Number(read_number(node))
    if kind == "call" and not _is_condition(node):
        return _call(node, suffixes)
    if kind == "negation":
        *signs, operand = node.children
        value = _value(operand, suffixes)
        if len(signs) % 2 == 0:
            return value
        return (
            syntax.Number(-value.value)
            if isinstance(value, syntax.Number)
            else syntax.Unary("negative", value)
        )
    if kind in ("sum", "product"):
        first, *others = (_value(operand, suffixes) for operand in node.children[::2])
        for operator in node.children[1::2]:
            if operator.type not in ("PLUS", "MINUS", "TIMES"):
                raise syntax_error(f"`{operator}` combines sets, as in `distinct(a {operator} b)`", operator)
        return syntax.Arithmetic(first, tuple(zip(map(str, node.children[1::2]), others, strict=True)))
    if kind in ("selector", "having"):
        raise syntax_error(
            "expected a number here, but this is a set; put it in a function such as `distinct(...)`", node
        )
    found = "a duration" if kind == "INTERVAL" else "a condition"
    raise syntax_error(f"expected a number here, but this is {found}", node)


def _set(node: Any, window: Window | None) -> SetExpression:
    start = node
    node, suffixes = _unwrap(node, _Suffixes(window))
    if suffixes.by or suffixes.using:
        raise syntax_error("`by` and `using` follow a function, as in `distinct(a) by (site)`", start)
    kind, window = _kind(node), suffixes.window
    if kind == "selector":
        name, *braces = node.children
        matchers = tuple(read_matcher(matcher) for brace in braces for matcher in brace.children)
        return syntax.Selector(read_text(name), matchers, window, position_of(name))
    if kind == "having":
        keys, *tests = node.children
        bounds = [
            read_number(signed.children[-1]) * (-1 if len(signed.children) > 1 else 1)
            for signed in tests[2::3]
        ]
        return syntax.Having(
            _set(keys, window), tuple(zip([token.value for token in tests[1::3]], bounds, strict=True))
        )
    if kind in ("sum", "product"):
        for operator in node.children[1::2]:
            if operator.type not in _SET_OPERATORS:
                raise syntax_error(
                    f"`{operator}` is for numbers; sets combine with `&`, `|` and `-`", operator
                )
        first, *others = (_set(operand, window) for operand in node.children[::2])
        operators = [_SET_OPERATORS[operator.type] for operator in node.children[1::2]]
        return syntax.SetChain(first, tuple(zip(operators, others, strict=True)))
    if kind == "comparison":
        raise syntax_error("expected a set; to filter keys, write `a having count >= 2`", node.children[1])
    raise syntax_error(
        'expected a stream or a set expression; a name that is not bare needs quotes, as in "5xx"', node
    )


def _call(node: Any, suffixes: _Suffixes) -> Value:
    name, *written = node.children
    if name in _OF_A_NUMBER:
        if len(written) != 1:
            raise syntax_error(f"`{name}` takes one number", name)
        return syntax.Unary(name.value, _value(written[0], suffixes))
    if name in _RANKS:
        return _rank(node, suffixes)
    if name in _OF_THE_PAST:
        return _usual(node, suffixes)
    if name not in FUNCTIONS:
        known = [*FUNCTIONS, *_RANKS, *_OF_THE_PAST, *_OF_A_NUMBER]
        hint = nearest(name, known) or f"the functions are {', '.join(sorted(known))}"
        raise syntax_error(f"there is no function `{name}`; {hint}", name)
    function = FUNCTIONS[name]
    parameters = function.parameters
    if not sum(parameter.kind != "word" for parameter in parameters) <= len(written) <= len(parameters):
        raise syntax_error(
            f"write it as `{name}({', '.join(parameter.name for parameter in parameters)})`", name
        )
    arguments = tuple(
        _argument(given, parameter, suffixes) for given, parameter in zip(written, parameters, strict=False)
    )
    # `variance(distinct(m) by (site))` is `variance(distinct(m)) by (site)`.
    inner = next((argument for argument in arguments if isinstance(argument, syntax.Call)), suffixes)
    return syntax.Call(str(name), arguments, position_of(name), inner.by, inner.using)


def _rank(node: Any, suffixes: _Suffixes) -> syntax.Rank:
    name, *written = node.children
    if len(written) != 2:
        raise syntax_error(f"write it as `{name}(n, RESULT)`, as in `{name}(10, count(a) by (host))`", name)
    return syntax.Rank(name.value, _argument(written[0], _ROW_LIMIT, suffixes), _result(written[1], suffixes))


def _usual(node: Any, suffixes: _Suffixes) -> syntax.Usual:
    name, *written = node.children
    if not 1 <= len(written) <= 3:
        example = f"{name}(count(a[5m]), 1d, 7)"
        raise syntax_error(f"write it as `{name}(RESULT, period, n)`, as in `{example}`", name)
    operand, period, count = _value(written[0], suffixes), _USUAL_PERIOD, _USUAL_COUNT
    if written[1:]:
        period = read_duration(written[1]) if _kind(written[1]) == "INTERVAL" else 0
        if period < SECOND:
            message = "expected a period of at least 1s, such as 1d or 1w"
            raise SketchdError("bad_argument", message, position_of(written[1]))
    if written[2:]:
        count = _argument(written[2], _EARLIER_WINDOWS, suffixes)
    for selector in syntax.selectors_in(operand):
        if isinstance(selector.window, Last):
            message = f"`[last N]` has no past, which `{name}` needs; use a window of time, such as `[5m]`"
            raise SketchdError("unsupported", message, selector.position)
    usual = syntax.Usual(name.value, operand, period, count)
    if (times := _times_asked(usual)) > _MOST_TIMES:
        message = f"nested like this, `{name}` asks at {times:,} times, and at most {_MOST_TIMES} are allowed"
        raise SketchdError("query_too_large", message, position_of(name))
    return usual


def _argument(node: Any, parameter: Parameter, suffixes: _Suffixes) -> Any:
    if parameter.kind == "set":
        return _set(node, suffixes.window)
    bare = node.children[0] if _kind(node) == "selector" and len(node.children) == 1 else None
    if parameter.kind == "key" and (_kind(node) == "NUMBER" or (bare and bare.type == "STRING")):
        return read_text(bare) if bare else str(node)
    if parameter.kind == "word" and bare == parameter.name:
        return parameter.name
    if parameter.kind in ("integer", "fraction") and _kind(node) == "NUMBER":
        number = read_number(node)
        if parameter.least <= number <= parameter.most and (
            parameter.kind == "fraction" or number.is_integer()
        ):
            return number if parameter.kind == "fraction" else int(number)
    if parameter.kind == "call" and isinstance(call := _value(node, suffixes), syntax.Call):
        return call
    raise SketchdError("bad_argument", f"expected {parameter.description}", position_of(node))
