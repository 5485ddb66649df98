"""Any log, by a regular expression whose named groups are its columns."""

import re
from collections.abc import Mapping, Sequence

import re2

from sketchd.formats.tables.linewise import LinewiseReader
from sketchd.formats.tables.rows import CellError, Dialect, find_column
from sketchd.model.messages import SketchdError

_ESCAPE_OR_SET = re.compile(r"\\.|\[\^?\]?(?:\\.|\[:\^?\w+:\]|[^\]\\])*\]")
_WORD_CHARACTERS = r"\pL\pM\pN_"


def _in_any_alphabet(part: re.Match[str]) -> str:
    r"""RE2's `\w` knows only ASCII, and would cut a name short at its first accent."""
    if part[0].startswith("["):
        return re.sub(r"\\.", lambda one: _WORD_CHARACTERS if one[0] == r"\w" else one[0], part[0])
    return {r"\w": f"[{_WORD_CHARACTERS}]", r"\W": f"[^{_WORD_CHARACTERS}]"}.get(part[0], part[0])


class PatternReader(LinewiseReader):
    """Strangers write parts of a log, so it is matched by RE2, which no line can make slow."""

    def __init__(self, pattern: str, wanted: Sequence[str], dialect: Dialect) -> None:
        super().__init__(dialect)
        options = re2.Options()
        options.log_errors = False
        pattern = _ESCAPE_OR_SET.sub(_in_any_alphabet, pattern)
        try:
            self._pattern = re2.compile(pattern.encode(errors="surrogateescape"), options)
        except re2.error as error:
            cause = error.args[0].decode(errors="replace")
            raise SketchdError("bad_argument", f"--pattern is not in RE2's syntax: {cause}") from None
        groups = sorted((number, name.decode()) for name, number in self._pattern.groupindex.items())
        self._numbers, self.columns = [number for number, _ in groups], [name for _, name in groups]
        if not groups:
            raise SketchdError("bad_argument", r"--pattern needs a named group, such as (?P<client>\S+)")
        self._indexes = [find_column(column, self.columns) for column in wanted]

    def is_filler(self, line: str) -> bool:
        return not line.strip()

    def cells(self, line: str) -> tuple[list[str], Mapping[str, str]]:
        match = self._pattern.search(line.encode())
        if match is None:
            raise CellError("no_match", "the line does not match --pattern")
        groups = (match[number] for number in self._numbers)
        cells = ["" if group in (None, b"-") else group.decode(errors="replace") for group in groups]
        return [cells[index] for index in self._indexes], dict(zip(self.columns, cells, strict=True))
