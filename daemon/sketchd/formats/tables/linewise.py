"""The frame of a reader for a format that has one row on each line."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from sketchd.formats.tables.rows import CellError, Dialect, Regular, Rows, TableRow, filled, reject
from sketchd.formats.tables.text import Block
from sketchd.model.messages import Reject

_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")


def uncoloured(line: str) -> str:
    """A log that was saved from a terminal keeps its colour codes."""
    return _COLOUR.sub("", line) if "\x1b" in line else line


class LinewiseReader(ABC):
    columns: Sequence[str]
    decimal_mark: str | None = "."
    notes: Sequence[str] = ()
    unseen: Sequence[str] = ()
    respell: Callable[[str], str] | None = None

    def __init__(self, dialect: Dialect) -> None:
        self._dialect = dialect

    @abstractmethod
    def cells(self, line: str) -> tuple[list[str], Mapping[str, str]]:
        """The wanted cells, and all of them by name. Raises CellError."""

    def is_filler(self, line: str) -> bool:
        return line.lstrip()[:1] in ("", "#") or line.startswith("```")

    def read(self, blocks: Iterable[Block]) -> Iterator[Rows]:
        for block in blocks:
            yield self._regular(block) or [*block.rejects, *self._rows(block)]

    def _regular(self, block: Block) -> Regular | None:
        return None

    def _rows(self, block: Block) -> Iterator[TableRow | Reject]:
        for number, text in block.numbered():
            if not self.is_filler(line := uncoloured(text)):
                try:
                    yield self._row(number, line)
                except CellError as error:
                    yield reject(number, line, error)

    def _row(self, number: int, line: str) -> TableRow:
        cells, named = self.cells(line)
        return TableRow(
            number, cells, line, filled(named, named.values()) if self._dialect.whole_rows else None
        )
