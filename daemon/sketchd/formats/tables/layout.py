"""Working out from a table's first lines what separates its cells, and where its header and rows begin."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sketchd.formats.tables.cells import ONE_COLUMN, RecordSplitter, SplitLine
from sketchd.formats.tables.rows import Dialect, find_column, folded, is_position, no_such_column
from sketchd.model.messages import SketchdError

# Where two fit equally well, the earlier wins: commas also occur inside numbers and text.
_DELIMITERS = "\t;,|"
_SAMPLE_LINES = 1000
_TITLE_ROWS = 50

# Numbers, dates, addresses and paths: what is found under a header, and hardly ever in one.
is_value = re.compile(r"[-+(]?[.,]?[0-9][^A-Za-z]*(?:[TeE][-+0-9][^ ]*)?$|/|\S+@|\S*:\S*:|\w+://").match
# What psql, mysql and Markdown draw around cells.
is_ruling = re.compile(r"[+|: ]*(?:---|===|:-|-\+)[-+=|:,;\s]*|```\w*").fullmatch


@dataclass(frozen=True)
class TableLayout:
    delimiter: str
    width: int
    header: list[str]
    """Empty if there is none."""
    skipped_lines: int
    """The header and all that stands above it."""
    sample: list[SplitLine]
    """The first rows."""
    notes: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        first = self.sample[0].cells if self.sample else []
        return self.header or [f"{number} ({cell.strip()[:20]})" for number, cell in enumerate(first, 1)]

    def index_of(self, column: str) -> int:
        if self.header:
            return find_column(column, self.header)
        if is_position(column) and 1 <= int(column) <= self.width:
            return int(column) - 1
        raise no_such_column(column, self.columns, "; without a header, give a column's number")


class _Split(NamedTuple):
    """The first lines, cut at one delimiter."""

    delimiter: str
    records: list[SplitLine]
    width: int
    """The most common one above 1."""
    fitting: int
    """How many records have it."""


def detect_layout(head: Sequence[str], wanted: Sequence[str], dialect: Dialect) -> TableLayout:
    lines = list(enumerate(head[:_SAMPLE_LINES], 1))
    splits = [_split(lines, delimiter) for delimiter in dialect.delimiter or _DELIMITERS]
    splits.sort(key=lambda split: -split.fitting)
    whole = _split(lines, ONE_COLUMN)
    names = {folded(column) for column in wanted if not is_position(column)}
    by_names = names and dialect.header is not False
    if by_names and (layout := _by_names(names, [*splits, whole], whole)):
        return layout
    best = splits[0] if 3 * splits[0].fitting >= len(whole.records) else whole
    # Spaces come last, since the lines of a plain list have them too.
    if dialect.delimiter is None and set(wanted) - {"1"}:
        spaced = _split(lines, " ")
        if spaced.fitting > splits[0].fitting and 2 * spaced.fitting >= len(whole.records):
            layout = _by_names(names, [spaced], whole) if by_names else None
            if layout and layout.width == spaced.width:
                return layout
            if layout and best is whole:
                counts = f"the header has {layout.width} words, and most rows have {spaced.width}"
                raise SketchdError("unknown_column", f"{counts}; quote the names and cells that hold spaces")
            if best is whole or any(is_position(one) and int(one) > best.width for one in wanted):
                best = spaced
    needs_names = names or (dialect.whole_rows and not wanted)
    return _by_shape(best, True if needs_names and dialect.header is None else dialect.header)


def _split(lines: list[tuple[int, str]], delimiter: str) -> _Split:
    items = RecordSplitter(delimiter).feed(lines, final=True)
    records = [item for item in items if isinstance(item, SplitLine) and not is_ruling(item.text)]
    widths = Counter(len(record.cells) for record in records if len(record.cells) > 1)
    # A title has fewer cells than the table, so the wider wins a tie.
    width, fitting = max(widths.items(), key=lambda item: item[::-1], default=(1, 0))
    return _Split(delimiter, records, width, fitting)


def _by_names(names: set[str], splits: list[_Split], whole: _Split) -> TableLayout | None:
    """The header is the first row with all the wanted names, unless it is a title or data that has them."""
    for split in splits:
        for index, record in enumerate(split.records[:_TITLE_ROWS]):
            is_split = split is whole or len(record.cells) > 1
            if not is_split or not names <= set(map(folded, record.cells)):
                continue
            is_title = 2 * _filled(record) <= split.width and any(
                names <= set(map(folded, later.cells)) for later in split.records[index + 1 : _TITLE_ROWS]
            )
            if not is_title and (index == 0 or sum(_header_votes(split, index)) >= 0):
                return _with_header(split, index)
    return None


def _by_shape(split: _Split, has_header: bool | None) -> TableLayout:
    """Columns are given by number, so only the look of the first full row tells whether it is a header."""
    records = split.records
    filled = [count if count <= split.width else 0 for count in map(_filled, records[:_TITLE_ROWS])]
    most = max(filled, default=0)
    full = (
        index
        for index, count in enumerate(filled)
        # A header may leave one column without a name.
        if count == most or (count == most - 1 > 1 and len(records[index].cells) >= split.width)
    )
    first = next(full, None)
    if first is None or has_header is False:
        return TableLayout(split.delimiter, split.width, [], 0, records)
    if has_header:
        return _with_header(split, first)
    line, votes = records[first].line, _header_votes(split, first)
    if sum(votes) > 0:
        return _with_header(split, first, f"line {line} was taken for the header; `--no-header` counts it")
    notes = () if min(votes) < 0 else (f"line {line} was counted as a row; `--header` leaves it out",)
    return TableLayout(split.delimiter, split.width, [], 0, records, notes)


def _header_votes(split: _Split, index: int) -> list[int]:
    cells = split.records[index].cells
    below = [record.cells for record in split.records[index + 1 :] if len(record.cells) >= len(cells)]
    if len(cells) > 1:  # Joined files repeat their header.
        below = [row for row in below if row != cells]
    return [_header_vote(cell.strip(), [row[at].strip() for row in below]) for at, cell in enumerate(cells)]


def _header_vote(top: str, column: list[str]) -> int:
    """1 if this cell looks like the name of the column below it, -1 if like one of its values, else 0."""
    values = [cell for cell in column if cell]
    if not top:
        return 0
    if is_value(top) or top in values:
        return -1
    has_digit = re.compile(r"[0-9]").search
    differs = is_value if has_digit(top) else has_digit
    return int(bool(values) and sum(bool(differs(cell)) for cell in values) >= 0.9 * len(values))


def _with_header(split: _Split, index: int, *notes: str) -> TableLayout:
    line, cells, _ = split.records[index]
    rows = split.records[index + 1 :]
    header = [cell.strip() for cell in cells]
    while len(header) > split.width and not header[-1]:
        header.pop()
    last_line = line + sum(cell.count("\n") for cell in cells)
    if _begins_with_units(rows):
        last_line = rows.pop(0).line
        notes = (*notes, f"line {last_line} was left out as a row of units")
    return TableLayout(split.delimiter, len(header), header, last_line, rows, notes)


def _begins_with_units(rows: list[SplitLine]) -> bool:
    """Such a row has words above columns of numbers, and nothing above the other columns."""
    if len(rows) < 3 or any(is_value(cell.strip()) for cell in rows[0].cells):
        return False
    columns = zip(rows[0].cells, zip(*(row.cells for row in rows[1:]), strict=False), strict=False)
    named = [all(is_value(cell.strip()) for cell in below) for top, below in columns if top.strip()]
    return all(named) and 0 < len(named) < len(rows[0].cells)


def _filled(record: SplitLine) -> int:
    return sum(bool(cell.strip()) for cell in record.cells)
