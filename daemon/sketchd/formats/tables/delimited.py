"""CSV, TSV and their relatives."""

import re
from collections.abc import Iterable, Iterator, Sequence

from sketchd.formats.tables.cells import RecordSplitter, SplitLine
from sketchd.formats.tables.layout import TableLayout, detect_layout
from sketchd.formats.tables.numbers import decimal_mark_of, with_decimal_point
from sketchd.formats.tables.rows import CellError, Dialect, TableRow, reject
from sketchd.formats.tables.text import Block
from sketchd.model.messages import Reject

_is_total = re.compile(r"\W*(?:grand )?(?:totals?|sum)\b", re.IGNORECASE).match


class DelimitedReader:
    """Cells lose the spaces around them. Empty rows are skipped, and so is a header that comes again."""

    def __init__(self, head: Sequence[str], wanted: Sequence[str], dialect: Dialect) -> None:
        layout = self._layout = detect_layout(head, wanted, dialect)
        self._indexes = [layout.index_of(column) for column in wanted]
        self.columns: Sequence[str] = layout.columns
        self.notes: Sequence[str] = layout.notes
        found = decimal_mark_of(cell.strip() for record in layout.sample for cell in record.cells)
        self.decimal_mark = dialect.decimal_mark or found or ("." if layout.delimiter == "," else None)
        # Between commas, "1,2" is more likely a list than a number.
        usual = "," if layout.delimiter == ";" else None
        evident = None if layout.delimiter == "," else found
        self._has_decimal_commas = (dialect.decimal_mark or evident or usual) == ","
        self._has_changed_a_key = False

    def as_key(self, cell: str) -> str:
        if not self._has_decimal_commas:
            return cell
        key = with_decimal_point(cell, ungroup=self.decimal_mark == ",")
        if key != cell and not self._has_changed_a_key:
            self._has_changed_a_key = True
            note = f"numbers such as {cell} were sent as {key}; `--decimal point` keeps them as text"
            self.notes = (*self.notes, note)
        return key

    def read(self, blocks: Iterable[Block]) -> Iterator[list[TableRow | Reject]]:
        layout = self._layout
        splitter = RecordSplitter(layout.delimiter, layout.width)
        rows = _RowPicker(layout, self._indexes)
        to_skip = layout.skipped_lines
        for block in blocks:
            lines = block.numbered()[to_skip:]
            to_skip = max(0, to_skip - len(block.lines))
            yield [*block.rejects, *rows.pick(splitter.feed(lines))]
        yield list(rows.pick(splitter.finish()))
        if rows.last and layout.width > 1 and _is_total(rows.last.text):
            self.notes = (*self.notes, f"line {rows.last.line} looks like a total, and was read as a row")


class _RowPicker:
    def __init__(self, layout: TableLayout, indexes: list[int]) -> None:
        self._header = layout.header
        self._header_line = layout.skipped_lines
        self._first_name = next(filter(None, layout.header), None)
        self._width = layout.width
        self.last: SplitLine | None = None
        self._indexes = indexes

    def pick(self, records: Iterable[SplitLine | Reject]) -> Iterator[TableRow | Reject]:
        for record in records:
            if isinstance(record, Reject):
                yield record
                continue
            line, cells, text = record
            if self._first_name and self._first_name in text and self._takes_header(line, cells):
                continue
            if len(cells) != self._width and (error := self._misfit(cells)):
                yield reject(line, text, error)
            else:
                self.last = record
                yield TableRow(line, [cells[index].strip() for index in self._indexes], text)

    def _takes_header(self, line: int, cells: list[str]) -> bool:
        """Joined and rotated files repeat the header, perhaps in another order."""
        if self._width == 1 and line != self._header_line:
            return False  # In a list, a value may well equal the column's name.
        names = [cell.strip() for cell in cells]
        if sorted(filter(None, names)) != sorted(filter(None, self._header)):
            return False
        if len(set(names)) == len(names) and set(names) == set(self._header):
            self._indexes = [names.index(self._header[index]) for index in self._indexes]
            self._header = names
        return True

    def _misfit(self, cells: list[str]) -> CellError | None:
        if len(cells) > self._width:
            if not "".join(cells[self._width :]).strip():
                return None
        # Spreadsheets leave out empty cells at the end. A row's last cell, though, may have been cut.
        elif len(cells) > max(self._indexes) + 1:
            return None
        return CellError("bad_row", f"the table has {self._width} columns, and this row has {len(cells)}")
