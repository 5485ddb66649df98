"""Telling a table's footer from its rows: totals, a count of the rows, or a summary."""

import re

from sketchd.formats.tables.cells import SplitLine
from sketchd.formats.tables.layout import TableLayout

_MAX_LINES = 50

_is_row_count = re.compile(
    r"\W*\([0-9]+ rows?(?: affected)?\)\W*$|[0-9]+ rows? (?:selected|in set)|```$"
).match
_is_summary = re.compile(r"\W*summary(?::|\W*$)", re.IGNORECASE).match
_is_total = re.compile(r'\W*(?:grand |sub-?)?(?:totals?|sum)[:*"]*(?:[\s,;|][^a-z]*)?$', re.IGNORECASE).match


class Footer:
    """Holds back what may be one. If the table goes on after it, those lines were rows."""

    def __init__(self, layout: TableLayout) -> None:
        self._width = layout.width
        self.held: list[SplitLine] = []
        # Where a row in the middle is called `total`, the last one may be too.
        totals = [bool(_is_total(row.text)) for row in layout.sample if len(row.cells) == layout.width]
        self._has_totals = layout.width > 1 and totals == sorted(totals)

    def may_begin_with(self, record: SplitLine) -> bool:
        is_total = self._has_totals and _is_total(record.text)
        return bool(is_total or _is_row_count(record.text) or self._is_summary(record))

    def feed(self, record: SplitLine) -> list[SplitLine]:
        """The records that this one shows to be rows."""
        goes_on = bool(self.held) and (len(record.cells) != self._width or self._is_summary(self.held[0]))
        self.held.append(record)
        if len(self.held) <= _MAX_LINES and (goes_on or self.may_begin_with(record)):
            return []
        return self.take()

    def take(self) -> list[SplitLine]:
        held, self.held = self.held, []
        return held

    def _is_summary(self, record: SplitLine) -> bool:
        """What follows this title is a table of its own, of any width."""
        return len(record.cells) != self._width and bool(_is_summary(record.text))
