"""The frame of a reader for a format that has one row on each line."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence

from sketchd.formats.tables.rows import CellError, TableRow, reject
from sketchd.formats.tables.text import Block
from sketchd.model.messages import Reject


class LinewiseReader(ABC):
    columns: Sequence[str]
    decimal_mark: str | None = "."
    notes: Sequence[str] = ()

    @abstractmethod
    def cells(self, line: str) -> list[str]:
        """The wanted cells. Raises CellError."""

    def is_filler(self, line: str) -> bool:
        return not line or line.startswith("#")

    def as_key(self, cell: str) -> str:
        return cell

    def read(self, blocks: Iterable[Block]) -> Iterator[list[TableRow | Reject]]:
        for block in blocks:
            rows: list[TableRow | Reject] = [*block.rejects]
            for number, line in block.numbered():
                line = line.strip()
                if not self.is_filler(line):
                    try:
                        rows.append(TableRow(number, self.cells(line), line))
                    except CellError as error:
                        rows.append(reject(number, line, error))
            yield rows
