"""CSV, TSV and their relatives."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial

from sketchd.formats.tables.cells import RecordSplitter, SplitLine, width_error
from sketchd.formats.tables.footer import Footer
from sketchd.formats.tables.layout import detect_layout, is_ruling
from sketchd.formats.tables.numbers import (
    decimal_mark_of,
    has_grouped_thousands,
    with_decimal_point,
    without_commas,
)
from sketchd.formats.tables.rows import Dialect, Regular, Rows, TableRow, filled, reject
from sketchd.formats.tables.text import Block
from sketchd.model.messages import Reject


class DelimitedReader:
    """Cells lose the spaces around them. Empty rows are skipped, and so is a header that comes again."""

    unseen: Sequence[str] = ()

    def __init__(self, head: Sequence[str], wanted: Sequence[str], dialect: Dialect) -> None:
        layout = self._layout = detect_layout(head, wanted, dialect)
        self._dialect = dialect
        self._header = layout.header
        self._first_name = next(filter(None, layout.header), None)
        self._indexes = [layout.index_of(column) for column in wanted]
        self._nothing = ("-",) if layout.delimiter == " " else ()
        self._splitter = RecordSplitter(layout.delimiter, layout.width)
        self._footer = Footer(layout)
        self._has_respelled = self._has_had_a_footer = False
        self.columns: Sequence[str] = layout.columns
        self.notes: Sequence[str] = layout.notes

        sample = [cell.strip() for record in layout.sample for cell in record.cells]
        found = decimal_mark_of(sample)
        self.decimal_mark = dialect.decimal_mark or found or ("." if layout.delimiter == "," else None)
        # Between commas, "1,2" is more likely a list than a number.
        usual = "," if layout.delimiter == ";" else None
        evident = None if layout.delimiter == "," else found
        self.respell: Callable[[str], str] | None = None
        if (dialect.decimal_mark or evident or usual) == ",":
            spelling = partial(with_decimal_point, ungroup=self.decimal_mark == ",")
            self.respell = partial(self._respelled, spelling)
        elif dialect.decimal_mark is None and any(map(has_grouped_thousands, sample)):
            self.respell = partial(self._respelled, without_commas)

    def read(self, blocks: Iterable[Block]) -> Iterator[Rows]:
        to_skip = self._layout.skipped_lines
        for block in blocks:
            if to_skip >= 0:  # The line after those may be a ruling.
                lines = block.numbered()
                yield [*block.rejects, *self._pick(self._splitter.feed(lines[to_skip:]))]
                to_skip -= len(lines)
            else:
                yield self._regular(block) or self._rows(block)
        rows = list(self._pick(self._splitter.finish()))
        self._end_table()
        yield rows

    def _rows(self, block: Block) -> list[TableRow | Reject]:
        return [*block.rejects, *self._pick(self._splitter.feed(block.numbered()))]

    def _regular(self, block: Block) -> Regular | None:
        """The same rows as `_rows` gives, if each line is plainly one of them."""
        if not self._dialect.suits_pyarrow(block) or self._splitter.is_inside_a_quote:
            return None
        from sketchd.formats.tables import regular

        layout, lines = self._layout, cache(block.numbered)
        columns = regular.read_columns(block, layout.delimiter, layout.width, self._indexes, has_quotes=True)
        if columns is None:
            return None

        def record(line: tuple[int, str]) -> SplitLine | None:
            item = next(self._splitter.feed([line]), None)
            return item if isinstance(item, SplitLine) and not self._is_header(item) else None

        if not all(record(lines()[index]) for index in regular.where(columns[0], ["", *self._header])):
            return None
        last = record((block.first + len(columns[0]) - 1, regular.last_line(block)))
        if last is None or not self._footer.passes(block.data, last):
            return None

        def row(index: int) -> TableRow:
            found = record(lines()[index])
            assert found
            return self._row(found)

        return Regular(block.first, [regular.blanked(column, self._nothing) for column in columns], row)

    def _pick(self, records: Iterable[SplitLine | Reject]) -> Iterator[TableRow | Reject]:
        width = self._layout.width
        for record in records:
            if isinstance(record, Reject):
                yield record
            elif self._is_header(record):
                self._end_table()
                self._take_header([cell.strip() for cell in record.cells])
            elif not self._is_ruling(record):
                for row in self._footer.feed(record) if self._dialect.footer else [record]:
                    error = len(row.cells) != width and width_error(row.cells, width, self._last_wanted())
                    yield reject(row.line, row.text, error) if error else self._row(row)

    def _row(self, record: SplitLine) -> TableRow:
        cells = [record.cells[index].strip() for index in self._indexes]
        if self._nothing:
            cells = ["" if cell in self._nothing else cell for cell in cells]
        return TableRow(
            record.line, cells, record.text, self._whole(record) if self._dialect.whole_rows else None
        )

    def _whole(self, record: SplitLine) -> dict[str, str]:
        cells = ("" if cell in self._nothing else cell for cell in map(str.strip, record.cells))
        names = self._header or map(str, range(1, self._layout.width + 1))
        return filled(names, map(self.respell or str, cells))

    def _last_wanted(self) -> int:
        return self._layout.width if self._dialect.whole_rows else max(self._indexes, default=0)

    def _is_ruling(self, record: SplitLine) -> bool:
        is_at_the_top = record.line == self._layout.skipped_lines + 1
        return (is_at_the_top or len(record.cells) != self._layout.width) and bool(is_ruling(record.text))

    def _is_header(self, record: SplitLine) -> bool:
        """Joined and rotated files repeat the header, perhaps in another order."""
        if not self._first_name or self._first_name not in record.text:
            return False
        if self._layout.width == 1 and record.line != self._layout.skipped_lines:
            return False  # In a list, a value may well equal the column's name.
        return sorted(filter(None, map(str.strip, record.cells))) == sorted(filter(None, self._header))

    def _take_header(self, names: list[str]) -> None:
        if len(set(names)) == len(names) and set(names) == set(self._header):
            self._indexes = [names.index(self._header[index]) for index in self._indexes]
            self._header = names

    def _end_table(self) -> None:
        if (footer := self._footer.take()) and not self._has_had_a_footer:
            self._has_had_a_footer = True
            line, _, text = footer[0]
            self._note(
                f"a footer was left out, from line {line}, {text[:40]!r}; `--no-footer` reads it as rows"
            )

    def _respelled(self, spelling: Callable[[str], str], cell: str) -> str:
        key = spelling(cell)
        if key != cell and not self._has_respelled:
            self._has_respelled = True
            self._note(f"numbers such as {cell} were sent as {key}; `--decimal point` keeps them as text")
        return key

    def _note(self, text: str) -> None:
        self.notes = (*self.notes, text)
