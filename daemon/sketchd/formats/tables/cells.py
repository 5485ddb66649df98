"""Splitting lines into cells, so that a stray quote costs one row and not the rest of the file."""

import csv
from collections.abc import Iterator
from typing import NamedTuple

from sketchd.formats.tables.rows import CellError, reject
from sketchd.formats.tables.text import MAX_LINE_BYTES
from sketchd.model.messages import Reject

ONE_COLUMN = "\x1f"  # The unit separator stands in as the delimiter of a file that has none.
_MAX_QUOTED_LINES = 1000

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))


class SplitLine(NamedTuple):
    line: int
    cells: list[str]
    text: str
    """Its first line."""


def width_error(cells: list[str], width: int, last_wanted: int) -> CellError | None:
    """For a row that is not as wide as its table."""
    if len(cells) > width:
        if not "".join(cells[width:]).strip():
            return None
    # Spreadsheets leave out empty cells at the end. A row's last cell, though, may have been cut.
    elif len(cells) > last_wanted + 1:
        return None
    return CellError("bad_row", f"the table has {width} columns, and this row has {len(cells)}")


class RecordSplitter:
    """Holds back only the lines of a quoted cell that is still open. Records with no content are left out."""

    def __init__(self, delimiter: str, width: int | None = None) -> None:
        self._delimiter = delimiter
        self._filler = f"{delimiter} \t\xa0"
        self._width = width
        self._held: list[tuple[int, str]] = []

    @property
    def is_inside_a_quote(self) -> bool:
        return bool(self._held)

    def feed(self, lines: list[tuple[int, str]], *, final: bool = False) -> Iterator[SplitLine | Reject]:
        lines, self._held = self._held + lines, []
        index = 0
        while index < len(lines):
            number, text = lines[index]
            taken = 1
            if '"' not in text:
                if text.strip(self._filler):
                    yield SplitLine(number, self._plain(text), text)
            else:
                try:
                    cells, taken = self._quoted(lines, index, final)
                except EOFError:
                    self._held = lines[index:]
                    return
                except CellError as error:
                    yield reject(number, text, error)
                else:
                    if "".join(cells).strip():
                        yield SplitLine(number, cells, text)
            index += taken

    def finish(self) -> Iterator[SplitLine | Reject]:
        return self.feed([], final=True)

    def _plain(self, text: str) -> list[str]:
        cells = text.split(self._delimiter)
        is_aligned = self._delimiter == " " and len(cells) != self._width
        return list(filter(None, cells)) if is_aligned else cells

    def _quoted(self, lines: list[tuple[int, str]], start: int, final: bool) -> tuple[list[str], int]:
        """The cells, and how many lines they take. Raises EOFError if more lines may complete them."""

        def following() -> Iterator[str]:
            size = 0
            for index in range(start, start + _MAX_QUOTED_LINES):
                if size > MAX_LINE_BYTES or (index == len(lines) and final):
                    return
                if index == len(lines):
                    raise EOFError
                size += len(lines[index][1])
                yield lines[index][1].rstrip(" ") + "\n"

        reader = csv.reader(following(), delimiter=self._delimiter, skipinitialspace=True, strict=True)
        try:
            cells = next(reader)
            # Two stray quotes would join the rows between them into one, most often of another width.
            if reader.line_num == 1 or self._fits(cells):
                return cells, reader.line_num
        except csv.Error:
            pass
        return self._loosely(lines[start][1]), 1

    def _fits(self, cells: list[str]) -> bool:
        return self._width is None or (len(cells) >= self._width and not any(cells[self._width :]))

    def _loosely(self, text: str) -> list[str]:
        """For a line that breaks the quoting rules in a way that leaves no doubt."""
        cells = text.split(self._delimiter)
        # Many writers of TSV, and of plain lists, give quotes no meaning.
        plain = self._delimiter in ("\t", ONE_COLUMN) or all(cell.count('"') % 2 == 0 for cell in cells)
        if not plain or not self._fits(cells):
            raise CellError("bad_row", "a quote is not closed, or text follows it")
        stripped = (cell.strip() for cell in cells)
        return [
            cell[1:-1] if cell.count('"') == 2 and cell[0] == cell[-1] == '"' else cell for cell in stripped
        ]
