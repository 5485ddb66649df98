"""Text to a parse tree. Sets and numbers share one grammar, so that mixing them up gets a clear message."""

import functools
import re
from typing import Any

from lark import Lark, Token, Tree, UnexpectedCharacters, UnexpectedToken

from sketchd.model.messages import SketchdError

MAX_QUERY_BYTES = 16 * 1024
MAX_NESTING = 64

_STRING = r'"(?:[^"\\]|\\.)*"'
_GRAMMAR = rf"""
?start: either
?either: both (OR both)*
?both: comparison (AND comparison)*
?comparison: having (COMPARATOR having)?
?having: sum (HAVING _COUNT COMPARATOR signed)*
?sum: product ((PLUS | MINUS | UNION | EXCEPT_ALL | EXCEPT) product)*
?product: negation ((TIMES | INTERSECT) negation)*
?negation: MINUS* suffixed
?suffixed: atom (window | by | using)*
?atom: NUMBER | selector | call | group

signed: MINUS? NUMBER
group: OPEN either ")"
call: NAME "(" [either ("," (either | INTERVAL))*] ")"
selector: (NAME | STRING) matchers?
matchers: "{{" (matcher ("," matcher)* ","?)? "}}"
matcher: (NAME | STRING) MATCH STRING
window: OPEN_WINDOW (DURATION | LAST INTEGER | PERIOD (MINUS INTEGER)? | DATE) "]" (_OFFSET DURATION)?
by: BY "(" (NAME | STRING) ("," (NAME | STRING))* ")"
using: USING NAME

match: NAME | STRING | (NAME | STRING)? "{{" ((matcher | STRING) ("," (matcher | STRING))* ","?)? "}}"

OPEN: "("
OPEN_WINDOW: "["
PLUS: "+"
MINUS: "-"
TIMES: /[*\/]/
COMPARATOR: />=|<=|==|!=|>|</
MATCH: /=~|!~|!=|=/
OR: /or\b/i
AND: /and\b/i
HAVING: /having\b/i
_COUNT: /count\b/i
INTERSECT: /&|intersect\b/i
UNION: /\||union\b/i
EXCEPT_ALL.2: /except\s+all(?![\w.-])(?=\s*[A-Za-z_"(])/i
EXCEPT: /except\b/i
LAST: /last\b/i
PERIOD: /(day|week|month)\b/i
_OFFSET: /offset\b/i
BY: /by\b/i
USING: /using\b/i
DATE.2: /[0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}/
DURATION: /[0-9][0-9a-z.]*/
INTERVAL.2: /[0-9][0-9.]*[smhdwy][0-9a-z.]*/
INTEGER: /[0-9]{{1,15}}/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?/
NAME: /[A-Za-z_][A-Za-z0-9_.-]*/
STRING: /{_STRING}/s
%ignore /\s+/
"""

# Several terminals share a description, to keep messages short. The order is that of the message.
_DESCRIPTIONS = {
    "NAME": "a name",
    "STRING": "a quoted string",
    "NUMBER": "a number",
    "INTEGER": "a whole number",
    "DURATION": "a duration such as 5m",
    "LAST": "`last`",
    "PERIOD": "`day`, `week`, `month`",
    "DATE": "a date such as 2026-03-01",
    "MATCH": "`=`, `!=`, `=~` or `!~`",
    "_COUNT": "`count`",
    "RPAR": "`)`",
    "RSQB": "`]`",
    "RBRACE": "`}`",
    "COMMA": "`,`",
    "PLUS": "an operator",
    "COMPARATOR": "a comparison",
    "OPEN": "`(`",
    "OPEN_WINDOW": "a window",
    "BY": "`by`",
    "$END": "the end of the query",
}


def parse_tree(text: str, start: str = "start") -> Tree[Token] | Token:
    _check_size(text)
    try:
        tree: Tree[Token] | Token = _parser(start).parse(text)
    except (UnexpectedToken, UnexpectedCharacters) as error:
        at_end = isinstance(error, UnexpectedToken) and error.token.type == "$END"
        position = len(text) if at_end else error.pos_in_stream or 0
        raise SketchdError("syntax", _explain(text, position, start), position) from None
    return tree


@functools.cache
def _parser(start: str) -> Lark:
    return Lark(_GRAMMAR, parser="lalr", start=start, maybe_placeholders=False)


def _explain(text: str, position: int, start: str) -> str:
    # Parsed afresh up to the fault, because the failed parser has already taken steps towards it.
    parser: Any = _parser(start).parse_interactive(text[:position])
    parser.exhaust_lexer()
    accepted = parser.accepts()
    *others, last = [words for terminal, words in _DESCRIPTIONS.items() if terminal in accepted] or ["more"]
    expected = f"{', '.join(others)} or {last}" if others else last
    word = re.match(r"[\w.]{1,30}|.", text[position:], re.DOTALL)
    if not word:
        return f"expected {expected}, but the query ends"
    if word[0] == '"' and not re.match(_STRING, text[position:], re.DOTALL):
        return "this string has no closing quote"
    return f"expected {expected}, but found `{word[0]}`"


def _check_size(text: str) -> None:
    try:
        size = len(text[: MAX_QUERY_BYTES + 1].encode())
    except UnicodeEncodeError as error:
        raise SketchdError("syntax", "the query is not valid Unicode", error.start) from None
    if size > MAX_QUERY_BYTES:
        raise SketchdError("query_too_large", f"the query is longer than {MAX_QUERY_BYTES // 1024} kB")
    depth = 0
    for piece in re.finditer(f'{_STRING}|".*|[()]', text, re.DOTALL):
        depth += {"(": 1, ")": -1}.get(piece[0], 0)
        if depth > MAX_NESTING:
            raise SketchdError(
                "query_too_large", f"the query nests deeper than {MAX_NESTING} levels", piece.start()
            )
