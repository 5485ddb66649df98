"""What the readers of all formats have in common."""

import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from sketchd.formats.tables.text import Block
from sketchd.model.messages import Reject, SketchdError

_LISTED_COLUMNS = 40


class TableRow(NamedTuple):
    line: int
    cells: list[str]
    """One for each wanted column, in that order. Empty where the row has no value."""
    text: str


class CellError(ValueError):
    """Costs one row. `code` is what the reject is counted under."""

    def __init__(self, code: str, reason: str) -> None:
        super().__init__(reason)
        self.code = code


class AmbiguousError(CellError):
    """A cell with two readings. The reason names the flag that settles it."""


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file. Whatever is None gets detected."""

    delimiter: str | None = None
    header: bool | None = None
    decimal_mark: str | None = None


class Reader(Protocol):
    """Made from a file's first lines, the wanted columns and a `Dialect`."""

    columns: Sequence[str]
    """What can be asked for."""
    decimal_mark: str | None
    """None where the file does not tell."""
    notes: Sequence[str]
    """What was assumed, and the flag that changes it."""

    def as_key(self, cell: str) -> str:
        """A cell as a key, group or label: a number gets the spelling that it has in a clean file."""

    def read(self, blocks: Iterable[Block]) -> Iterator[list[TableRow | Reject]]:
        """The rows that each block completes, from the start of the file."""


def reject(line: int, text: str, error: CellError) -> Reject:
    return Reject(line=line, code=error.code, reason=str(error), text=text[:200])


def is_position(column: str) -> bool:
    return column.isascii() and column.isdigit() and len(column) < 10


def folded(name: str) -> str:
    """A name without what people do not see or repeat: case, spacing, Unicode form, a comment's `#`."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().removeprefix("#").split())


def find_column(column: str, names: Sequence[str]) -> int:
    """The index of a column given by its number from 1, or by its name in any letter case."""
    if is_position(column) and 1 <= int(column) <= len(names):
        return int(column) - 1
    matches = [index for index, name in enumerate(names) if name == column]
    matches = matches or [index for index, name in enumerate(names) if folded(name) == folded(column)]
    if not matches:
        raise no_such_column(column, names)
    if len(matches) > 1:
        numbers = " and ".join(str(index + 1) for index in matches)
        raise SketchdError("bad_argument", f"columns {numbers} are each called {column!r}; give its number")
    return matches[0]


def no_such_column(column: str, names: Sequence[str], hint: str = "") -> SketchdError:
    return SketchdError("unknown_column", f"there is no column {column!r}; {list_columns(names)}{hint}")


def list_columns(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED_COLUMNS} more" if len(names) > _LISTED_COLUMNS else ""
    return f"the columns are {', '.join(name[:60] for name in names[:_LISTED_COLUMNS])}{more}"
