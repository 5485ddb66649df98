"""Lines of `name=value` pairs. Other words, such as a syslog prefix, are passed over."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from sketchd.formats.tables.linewise import LinewiseReader, uncoloured
from sketchd.formats.tables.rows import CellError, Dialect, folded

_QUOTED = r'"(?:[^"\\]++|\\.)*+"'
_WORD = re.compile(rf'([\w@][\w.@/#-]*+)=({_QUOTED}|".*|\S*)|{_QUOTED}|<[0-9]+>|\S+')
_is_quoted = re.compile(_QUOTED).fullmatch


def looks_like_logfmt(lines: Sequence[str], wanted: Sequence[str]) -> bool:
    """A table may have pairs in its cells, but then it has a header with the wanted names."""
    names = set(map(folded, wanted))
    has_header = not _pairs(lines[0]) and any(
        names <= {folded(cell.strip('"')) for cell in re.split(separators, lines[0])}
        for separators in ("[,;|\t]", " ")
    )
    return not has_header and 2 * sum(bool(_pairs(line)) for line in lines) >= len(lines)


class LogfmtReader(LinewiseReader):
    def __init__(self, head: Sequence[str], wanted: Sequence[str], dialect: Dialect) -> None:
        super().__init__(dialect)
        self._wanted = wanted
        self.columns = list(dict.fromkeys(name for line in head for name in _pairs(uncoloured(line))))
        self.unseen = wanted
        self._see(self.columns)

    def cells(self, line: str) -> tuple[list[str], Mapping[str, str]]:
        pairs = _pairs(line)
        if not pairs:
            raise CellError("bad_row", "the line has no name=value pair")
        if self.unseen:
            self._see(list(pairs))
        cells = [_value(pairs[name] if name in pairs else _in_any_case(name, pairs)) for name in self._wanted]
        return cells, {name: _value(pairs[name]) for name in pairs} if self._dialect.whole_rows else {}

    def _see(self, names: Sequence[str]) -> None:
        seen = set(map(folded, names))
        self.unseen = [column for column in self.unseen if folded(column) not in seen]


def _pairs(line: str) -> dict[str, str]:
    return {name: value for name, value in _WORD.findall(line) if name}


def _in_any_case(wanted: str, pairs: dict[str, str]) -> str:
    return next((value for name, value in pairs.items() if folded(name) == folded(wanted)), "")


def _value(text: str) -> str:
    if not text.startswith('"'):
        return text
    if not _is_quoted(text):
        raise CellError("bad_row", "a quote is not closed")
    if "\\" in text:
        with suppress(ValueError):  # Escapes that JSON lacks stay as they are.
            value: str = json.loads(text, strict=False)
            return value.encode().decode()
    return re.sub(r'\\(["\\])', r"\1", text[1:-1])
