"""Logs that declare their columns on a `#fields` line, as Zeek's and those in the W3C's format do."""

import re
from collections.abc import Mapping, Sequence
from functools import cache

from sketchd.formats.tables.cells import RecordSplitter, SplitLine, width_error
from sketchd.formats.tables.linewise import LinewiseReader, uncoloured
from sketchd.formats.tables.rows import CellError, Dialect, Regular, find_column
from sketchd.formats.tables.text import Block
from sketchd.model.messages import SketchdError

_FIELDS = re.compile(r"# ?fields(?::\s*|\t)(\S.*)|#fields[ ,;|](\S.*)", re.IGNORECASE)
_SEPARATOR = re.compile(r"#separator (?:\\x([0-9a-f]{2})|(.))$", re.IGNORECASE)
_NOTHING = re.compile(r"#(unset|empty)_field.(.+)")


def declares_fields(lines: Sequence[str]) -> bool:
    return any(map(_FIELDS.match, lines))


class DeclaredReader(LinewiseReader):
    """Each `#fields` line holds for the rows below it. Where it lacks a column, those have no value."""

    def __init__(self, head: Sequence[str], wanted: Sequence[str], dialect: Dialect) -> None:
        super().__init__(dialect)
        self._wanted = wanted
        self._separator = dialect.delimiter
        self._delimiter = " "
        self._nothing = {"unset": "-"}
        self._names: list[str] = []
        self._indexes: list[int | None] = []
        self.columns, self.unseen = [], wanted
        for line in head:
            self.is_filler(uncoloured(line))
        self._names, self._nothing = [], {"unset": "-"}  # The head is read again, from its top.

    def is_filler(self, line: str) -> bool:
        if not line.startswith("#"):
            return super().is_filler(line)
        if fields := _FIELDS.match(line):
            self._declare(fields[1] or fields[2])
        elif separator := _SEPARATOR.match(line):
            self._separator = separator[2] or chr(int(separator[1], 16))
        elif nothing := _NOTHING.match(line):
            self._nothing[nothing[1]] = nothing[2].strip()
        return True

    def cells(self, line: str) -> tuple[list[str], Mapping[str, str]]:
        if not self._names:
            raise CellError("bad_row", "no #fields line stands above this row")
        cells, width = self._split(line), len(self._names)
        if len(cells) != width:
            last = width if self._dialect.whole_rows else max(filter(None, self._indexes), default=0)
            if error := width_error(cells, width, last):
                raise error
        nothing = self._nothing.values()
        cells = ["" if cell in nothing else cell for cell in map(str.strip, cells)]
        named = dict(zip(self._names, cells, strict=False)) if self._dialect.whole_rows else {}
        return ["" if index is None else cells[index] for index in self._indexes], named

    def _declare(self, text: str) -> None:
        separator = next((one for one in (self._separator, "\t", ",") if one and one in text), None)
        self._names = [name.strip() for name in text.strip().split(separator)]
        self._delimiter = separator or " "
        self._indexes = [self._index_of(column) for column in self._wanted]
        self.columns = list(dict.fromkeys([*self.columns, *self._names]))
        self.unseen = [column for column in self.unseen if self._index_of(column) is None]

    def _index_of(self, column: str) -> int | None:
        try:
            return find_column(column, self._names)
        except SketchdError as error:
            if error.code != "unknown_column":
                raise
            return None

    def _split(self, line: str) -> list[str]:
        # CloudFront has spaces between its names, and tabs between its cells.
        delimiter = "\t" if "\t" in line else self._delimiter
        cells = line.split(delimiter)
        # Most writers give quotes no meaning.
        if delimiter == "\t" or (len(cells) == len(self._names) and '"' not in line):
            return cells
        record = next(RecordSplitter(delimiter).feed([(0, line)], final=True), None)
        return record.cells if isinstance(record, SplitLine) else cells

    def _regular(self, block: Block) -> Regular | None:
        indexes = [index for index in self._indexes if index is not None]
        if not (self._dialect.suits_pyarrow(block) and self._names and len(indexes) == len(self._wanted)):
            return None
        from sketchd.formats.tables import regular

        delimiter, lines = "\t" if b"\t" in block.data else self._delimiter, cache(block.numbered)
        if (delimiter != "\t" and b'"' in block.data) or b"\x1b" in block.data or len(self._names) == 1:
            return None
        columns = regular.read_columns(block, delimiter, len(self._names), [0, *indexes], has_quotes=False)
        if columns is None or regular.any_begins(columns[0], "#|```|$"):
            return None
        nothing = list(self._nothing.values())
        columns = [regular.blanked(column, nothing) for column in columns[1:]]
        return Regular(block.first, columns, lambda index: self._row(*lines()[index]))
