"""What the readers of all formats have in common."""

import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple, Protocol

from sketchd.formats.tables.text import Block
from sketchd.model.messages import Reject, SketchdError

if TYPE_CHECKING:
    import pyarrow as pa

_LISTED_COLUMNS = 40


class _Null(str):
    pass


NULL = _Null()
"""An empty cell that a database tells from empty text."""


class TableRow(NamedTuple):
    line: int
    cells: list[str]
    """One for each wanted column, in that order. Empty where the row has no value."""
    text: str
    whole: Mapping[str, str] | None = None
    """All its cells by name, but for those that are NULL, if the `Dialect` asks for them."""


class Change(NamedTuple):
    """What happened to a row of a database."""

    before: TableRow | None
    after: TableRow | None
    table: str
    """With its database and schema before it, as far as they are known."""


class Truncation(NamedTuple):
    """A table of a database lost all its rows."""

    line: int
    table: str


class Regular(NamedTuple):
    """Rows on consecutive lines, as an array of text for each wanted column."""

    first: int
    columns: "list[pa.Array]"
    row: Callable[[int], TableRow]
    """One of them, by its index."""


Item = TableRow | Change | Truncation | Reject
Rows = Sequence[Item] | Regular


def one_by_one(rows: Rows) -> Sequence[Item]:
    return list(map(rows.row, range(len(rows.columns[0])))) if isinstance(rows, Regular) else rows


def rows_in(item: Item) -> list[TableRow]:
    rows = (item.before, item.after) if isinstance(item, Change) else (item,)
    return [row for row in rows if isinstance(row, TableRow)]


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
    footer: bool = True
    """Whether a table may end in one."""
    whole_rows: bool = False
    regular_bytes: int = 1 << 17
    """pyarrow reads blocks from this size. It takes as long to load as 50,000 rows take without it."""

    def suits_pyarrow(self, block: Block) -> bool:
        return len(block.data) >= self.regular_bytes and not (block.is_piece or self.whole_rows)


class Reader(Protocol):
    """Made from the start of a file, the wanted columns and a `Dialect`."""

    columns: Sequence[str]
    """What can be asked for."""
    decimal_mark: str | None
    """None where the file does not tell."""
    notes: Sequence[str]
    """What was assumed, and the flag that changes it."""

    unseen: Sequence[str]
    """The wanted columns that no row has had yet, where each row names its own."""
    respell: Callable[[str], str] | None
    """Gives a number in a key, group or label the spelling that it has in a clean file, if any needs it."""


class TextReader(Reader, Protocol):
    def read(self, blocks: Iterable[Block]) -> Iterator[Rows]:
        """The rows that each block completes, from the start of the file."""


def reject(line: int, text: str, error: CellError) -> Reject:
    return Reject(line=line, code=error.code, reason=str(error), text=text[:200])


def is_position(column: str) -> bool:
    return column.isascii() and column.isdigit() and len(column) < 10


@lru_cache(maxsize=4096)
def folded(name: str) -> str:
    """A name without what people do not see or repeat: case, spacing, Unicode form, a comment's `#`."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().removeprefix("#").split())


def is_table(glob: str | None, table: str) -> bool:
    """A glob may leave out the database and the schema. None stands for the input's only table."""
    return glob is None or fnmatchcase(table, glob) or fnmatchcase(table, f"*.{glob}")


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


def filled(names: Iterable[str], cells: Iterable[str]) -> dict[str, str]:
    """A whole row, in a format that has one spelling for NULL and for empty text."""
    return {name: cell for name, cell in zip(names, cells, strict=False) if cell}


def no_such_column(column: str, names: Sequence[str], hint: str = "") -> SketchdError:
    return SketchdError("unknown_column", f"there is no column {column!r}; {list_columns(names)}{hint}")


def list_columns(names: Sequence[str]) -> str:
    if not names:
        return "the input has no rows"
    more = f" and {len(names) - _LISTED_COLUMNS} more" if len(names) > _LISTED_COLUMNS else ""
    return f"the columns are {', '.join(name[:60] for name in names[:_LISTED_COLUMNS])}{more}"
