"""The small pieces of a parse tree: strings, numbers, windows and label matchers."""

import math
from datetime import date
from typing import Any

import msgspec
import re2
from lark import Token, Tree

from sketchd.model.durations import parse_duration
from sketchd.model.messages import SketchdError
from sketchd.query.language.syntax import Calendar, Last, Matcher, Sliding, Window

_FURTHEST_PERIOD = 10_000
_LARGEST_PATTERN = 2000  # Instructions. Matching takes time in proportion to this and to the value's length.


def position_of(node: Tree[Token] | Token) -> int:
    while isinstance(node, Tree):
        node = node.children[0]
    return node.start_pos or 0


def syntax_error(message: str, node: Tree[Token] | Token) -> SketchdError:
    return SketchdError("syntax", message, position_of(node))


def read_text(token: Token) -> str:
    """A bare name, or a JSON string."""
    if token.type == "NAME":
        return str(token)
    try:
        return msgspec.json.decode(str(token), type=str)
    except msgspec.DecodeError:
        raise syntax_error(r"this string is not valid JSON; write a backslash as \\", token) from None


def read_number(token: Token) -> float:
    if not math.isfinite(float(token)):
        raise syntax_error("this number is too large", token)
    return float(token)


def read_matcher(tree: Tree[Token]) -> Matcher:
    label, operator, value = _tokens(tree)
    text = read_text(value)
    return Matcher(
        read_text(label), operator.startswith("!"), text, _compile(text, value) if "~" in operator else None
    )


def read_window(tree: Tree[Token]) -> Window:
    _, first, *rest = _tokens(tree)
    offset = read_duration(rest.pop()) if rest and rest[-1].type == "DURATION" else None
    if first.type == "DURATION":
        length = read_duration(first)
        if not length:
            raise syntax_error("a window must be longer than 0", first)
        return Sliding(length, offset or 0)
    if first.type == "LAST":
        if offset is not None:
            raise SketchdError(
                "unsupported", "`[last N]` goes by arrival, so it takes no `offset`", position_of(tree)
            )
        if not int(rest[0]):
            raise syntax_error("`last` needs at least 1 update", rest[0])
        return Last(int(rest[0]))
    if first.type == "DATE":
        return Calendar("day", day=_read_date(first), offset=offset or 0)
    if rest and int(rest[-1]) > _FURTHEST_PERIOD:
        raise syntax_error(f"a calendar window goes back at most {_FURTHEST_PERIOD} periods", rest[-1])
    period: Any = first.lower()
    return Calendar(period, int(rest[-1]) if rest else 0, offset=offset or 0)


def _tokens(tree: Tree[Token]) -> list[Token]:
    return [child for child in tree.children if isinstance(child, Token)]


def read_duration(token: Token) -> int:
    try:
        return parse_duration(str(token))
    except ValueError as error:
        raise syntax_error(str(error), token) from None


def _read_date(token: Token) -> date:
    try:
        day = date.fromisoformat(token)
    except ValueError as error:
        raise syntax_error(f"{token} is not a date: {error}", token) from None
    if not 1970 <= day.year <= 5000:
        raise syntax_error("the year must be from 1970 to 5000", token)
    return day


def _compile(pattern: str, token: Token) -> Any:
    options = re2.Options()
    options.log_errors = False
    options.dot_nl = options.never_capture = True
    options.max_mem = 1 << 20
    try:
        compiled = re2.compile(pattern, options)
    except re2.error as error:
        cause = error.args[0].decode(errors="replace") if isinstance(error.args[0], bytes) else error.args[0]
        raise syntax_error(f"this pattern is not valid RE2: {cause}", token) from None
    if compiled.programsize > _LARGEST_PATTERN:
        raise SketchdError("query_too_large", "this pattern is too large", position_of(token))
    return compiled
