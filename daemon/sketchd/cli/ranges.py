"""A range as lines, one for each time and row: a table for people, or CSV."""

import csv
import sys
from collections.abc import Iterator
from datetime import datetime

from msgspec import UNSET

from sketchd.cli.output import local_time, rows_table
from sketchd.model.display import printable
from sketchd.model.messages import Range, Row


def range_table(found: Range) -> str:
    points = list(_points(found))
    return rows_table([row for _, row in points], found.confidence, [local_time(time) for time, _ in points])


def print_csv(found: Range) -> None:
    rows = found.results
    labels = sorted({name for row in rows for name in row.labels})
    keyed = any(row.key is not UNSET for row in rows)
    figures = ["value", "low", "high", "exact", *["holds"] * any(row.holds is not UNSET for row in rows)]
    header = ["time", *["key"] * keyed, *figures]
    for place, name in enumerate(labels, 1):
        while name in header:
            name = f"label_{name}"
        header.insert(place, name)
    # Text is always quoted, since some spreadsheets also split at semicolons.
    writer = csv.writer(sys.stdout, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(map(_as_text, header))
    for time, row in _points(found):
        texts = [*(row.labels.get(name, "") for name in labels), *[row.key or ""] * keyed]
        numbers = [None if row.value is None else getattr(row, name) for name in figures]
        stamp = datetime.fromtimestamp(time).astimezone().isoformat()
        writer.writerow([stamp, *map(_as_text, texts), *numbers])
    sys.stdout.flush()


def _as_text(text: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" * text.lstrip().startswith(("=", "+", "-", "@")) + printable(text)


def _points(found: Range) -> Iterator[tuple[float, Row]]:
    """Keys come and go, so each is listed only at the times that it has a value."""
    for place, time in enumerate(found.times):
        for row in found.results:
            if row.key is UNSET or row.value[place] is not None:
                point = Row(
                    labels=row.labels,
                    value=row.value[place],
                    low=row.low[place],
                    high=row.high[place],
                    stderr=None,
                    exact=bool(row.exact[place]),
                    key=row.key,
                    holds=row.holds[place] if row.holds else UNSET,
                )
                yield time, point
