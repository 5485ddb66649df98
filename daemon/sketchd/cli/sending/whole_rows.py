"""The digests that `--key '*'` makes keys of."""

from collections import defaultdict
from collections.abc import Iterable

import pyarrow as pa

from sketchd.formats.row_keys import whole_rows
from sketchd.formats.tables.rows import Item, TableRow, rows_in


def add_digests(items: Iterable[Item]) -> None:
    """Gives each row one more cell: `#` and its digest."""
    alike: defaultdict[tuple[str, ...], list[TableRow]] = defaultdict(list)
    for item in items:
        for row in rows_in(item):
            alike[tuple(row.whole or ())].append(row)
    for names, rows in alike.items():
        # A row of nothing but NULL still needs a column.
        columns = {
            name: pa.array([(row.whole or {}).get(name) for row in rows], pa.string())
            for name in names or [""]
        }
        for row, digest in zip(rows, whole_rows(columns, []).to_pylist(), strict=True):
            row.cells.append(digest)
