"""Telling a table's footer from its rows: totals, a count of the rows, or a summary."""

import re

from sketchd.formats.tables.cells import SplitLine
from sketchd.formats.tables.layout import TableLayout, is_value

_MAX_LINES = 50

_is_row_count = re.compile(
    r"\W*\([0-9]+ rows?(?: affected)?\)\W*$|[0-9]+ rows? (?:selected|in set)|```$"
).match
_is_summary = re.compile(r"\W*summary(?::|\W*$)", re.IGNORECASE).match
_is_total = re.compile(
    r'\W*(?:grand |sub-?)?(?:totals?|sum)(?:[ (0-9]+(?:rows|records|count)\)?)?[:*"]*(?:[\s,;|][^a-z]*)?$',
    re.IGNORECASE,
).match


class Footer:
    """Holds back what may be one. If the table goes on after it, those lines were rows."""

    def __init__(self, layout: TableLayout) -> None:
        self._width = layout.width
        self.held: list[SplitLine] = []
        self._previous: SplitLine | None = None
        # Where a row in the middle is called `total`, the last one may be too.
        totals = [bool(_is_total(row.text)) for row in layout.sample if len(row.cells) == layout.width]
        self._has_totals = layout.width > 1 and totals == sorted(totals)

    def passes(self, data: bytes, last: SplitLine) -> bool:
        """Whether these lines, all as wide as the table, are surely rows. Then they count as fed."""
        if self.held or self._is_labelled(last) or (not last.cells[-1] and b"summary" in data.lower()):
            return False
        self._previous = last
        return True

    def feed(self, record: SplitLine) -> list[SplitLine]:
        """The records that this one shows to be rows."""
        is_held = self._is_labelled(record) or self._goes_on(record) or self._is_set_apart(record)
        self._previous = record
        self.held.append(record)
        return [] if is_held and len(self.held) <= _MAX_LINES else self.take()

    def take(self) -> list[SplitLine]:
        held, self.held = self.held, []
        return held

    def _is_labelled(self, record: SplitLine) -> bool:
        is_total = self._has_totals and _is_total(record.text)
        return bool(is_total or _is_row_count(record.text) or self._is_summary(record))

    def _is_summary(self, record: SplitLine) -> bool:
        is_padded = self._width > 2 and not any(record.cells[1:])
        return (is_padded or len(record.cells) != self._width) and bool(_is_summary(record.text))

    def _goes_on(self, record: SplitLine) -> bool:
        """A summary is a table of its own, of any width. A spreadsheet pads it with empty cells."""
        if self.held and self._is_summary(title := self.held[0]):
            return len(title.cells) != self._width or not record.cells[-1]
        return bool(self.held) and len(record.cells) != self._width

    def _is_set_apart(self, record: SplitLine) -> bool:
        """Words in too few cells, after an empty line or a title: a remark, or another table's header."""
        if len(record.cells) >= self._width or self._previous is None:
            return False
        line, cells, _ = self._previous
        is_after_a_gap = record.line > line + sum(cell.count("\n") for cell in cells) + 1
        return (is_after_a_gap or len(cells) == 1) and not any(map(is_value, map(str.strip, record.cells)))
