"""Finding the objects in JSON text as it arrives: one a line, indented, in arrays, or in a wrapper's lists.

Only one object is held at a time. Brackets and commas between objects are followed but not checked, so that
joined and cut-off files give what they hold.
"""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from sketchd.formats.tables.text import MAX_LINE_BYTES, Block
from sketchd.model.messages import Reject

_MAX_DEPTH = 8
_MAX_INDENT = 100
_BETWEEN = re.compile(r"(?:[\s,]++|(?:#|//|```).*+)*+")
_MEMBER = re.compile(r'"((?:[^"\\]|\\.)*+)"\s*+(:\s*+)?')
_OPENS_A_LIST = re.compile(r"\[\s*+(?:[{\[\]]|\Z)")
_INDENTED = re.compile(r"\{[ \t]*\n")
_FIRST_NAME = re.compile(r'\{\s*"[^",]*"')
_LINE_END = re.compile(r"\n")

# Numbers stay text, so that a key keeps its spelling. NaN is how some writers spell a missing value.
DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None, strict=False)


class Record(NamedTuple):
    line: int
    members: dict[str, Any]
    text: str
    path: str
    """The dotted name of the wrapper's list that holds it."""


class _IncompleteError(Exception):
    """More text may complete what begins here."""


def records(blocks: Iterable[Block], path: str = "") -> Iterator[list[Record | Reject]]:
    """Those that each block completes. With a `path`, objects are wrappers, and that is their list."""
    scanner = Scanner(path)
    for block in blocks:
        yield scanner.feed(block.text, block.first)
    yield scanner.feed("", final=True)


class Scanner:
    """With None for `path`, it gives the objects of all a wrapper's lists."""

    def __init__(self, path: str | None) -> None:
        self._path = path
        self._text, self._at, self._line = "", 0, 1
        self._open: list[tuple[str, str]] = []
        """The bracket and the path of each array or wrapper that this place is in."""
        self._opened_on, self._has_met_the_list = 0, False
        self._resume: re.Pattern[str] | None = None
        """After an error, what to skip to."""

    def feed(self, text: str, first_line: int | None = None, *, final: bool = False) -> list[Record | Reject]:
        if first_line is not None and self._at == len(self._text):
            self._line = first_line
        kept = min(self._at, _MAX_INDENT)
        self._text, self._at = self._text[self._at - kept :] + text, kept
        found = []
        while self._skip_to_a_value():
            try:
                item = self._step()
            except _IncompleteError:
                if len(self._text) - self._at > MAX_LINE_BYTES:
                    item = self._fault("line_too_long", f"the object is longer than {MAX_LINE_BYTES} bytes")
                elif final:
                    item = self._fault("bad_json", "the JSON is cut off inside an object")
                else:
                    break
            if item is not None:
                found.append(item)
        return found

    def _skip_to_a_value(self) -> bool:
        if self._resume is not None:
            match = self._resume.search(self._text, self._at)
            if match and match[0] == "\n" and self._line == self._opened_on:
                self._open.clear()  # The damaged line was a whole document.
            self._move(match.end() if match else len(self._text))
            self._resume = None if match else self._resume
        if between := _BETWEEN.match(self._text, self._at):
            self._move(between.end())
        return self._at < len(self._text)

    def _step(self) -> Record | Reject | None:
        bracket, path = self._open[-1] if self._open else ("", "")
        first = self._text[self._at]
        if first in "]}" and (bracket or first == "]"):
            return self._close()
        if bracket == "{":
            return self._member(path)
        if first == "{" and self._path != "" and not path:
            return self._enter(path)
        if len(self._open) < _MAX_DEPTH and _OPENS_A_LIST.match(self._text, self._at):
            return self._enter(path)
        if first != "{" and not bracket:
            return self._fault("bad_json", "the line is not a JSON object")
        return self._value(path if self._path in (None, path) else None)

    def _member(self, path: str) -> Record | Reject | None:
        member = _MEMBER.match(self._text, self._at)
        if member and member.end() == len(self._text):
            raise _IncompleteError
        if not (member and member[2]):
            return self._fault("bad_json", "the text is not JSON: a member has no name")
        start = self._at, self._line
        self._move(member.end())
        if self._text[self._at] in "{[" and len(self._open) < _MAX_DEPTH:
            return self._enter(f"{path}.{member[1]}" if path else member[1])
        try:
            return self._value(None)
        except _IncompleteError:
            self._at, self._line = start
            raise

    def _enter(self, path: str) -> Reject | None:
        bracket = self._text[self._at]
        if not self._open:
            self._opened_on = self._line
        if path == self._path or (bracket, path) == ("{", ""):
            self._has_met_the_list = path == self._path
        self._open.append((bracket, path))
        self._move(self._at + 1)
        return None

    def _close(self) -> Reject | None:
        self._move(self._at + 1)
        if self._open and self._open.pop() == ("{", "") and self._path and not self._has_met_the_list:
            return Reject(line=self._line, code="bad_row", reason=f"the object has no list {self._path}")
        return None

    def _value(self, path: str | None) -> Record | Reject | None:
        """Without a `path` it is passed over."""
        try:
            value, end = DECODER.raw_decode(self._text, self._at)
        except json.JSONDecodeError as error:
            if error.pos >= len(self._text) or error.msg.startswith("Unterminated"):
                raise _IncompleteError from None
            return self._fault("bad_json", f"the text is not JSON: {error.msg.removesuffix(' at')}")
        except RecursionError:
            return self._fault("bad_json", "the JSON is nested too deeply")
        line, text = self._line, self._text[self._at : min(end, self._at + 200)]
        self._move(end)
        if path is None:
            return None
        if isinstance(value, dict):
            return Record(line, value, text, path)
        return Reject(line=line, code="bad_json", reason="an item of the array is not an object", text=text)

    def _fault(self, code: str, reason: str) -> Reject:
        """Reading goes on with the next object that begins as this one does."""
        if _INDENTED.match(self._text, self._at):
            before = self._text[self._text.rfind("\n", 0, self._at) + 1 : self._at]
            indent = before[: len(before) - len(before.lstrip())]
            self._resume = re.compile(rf"^{indent}(?:\}}, ?)?(?=\{{)", re.MULTILINE)
        elif self._open and (start := _FIRST_NAME.match(self._text, self._at)):
            self._resume = re.compile(rf"\n|(?<=,) ?(?={re.escape(start[0])})")
        else:
            self._resume = _LINE_END
        text = self._text[self._at : self._at + 200].partition("\n")[0]
        self._move(self._at + 1)
        return Reject(line=self._line, code=code, reason=reason, text=text)

    def _move(self, to: int) -> None:
        self._line += self._text.count("\n", self._at, to)
        self._at = to
