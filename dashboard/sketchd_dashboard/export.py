"""Answers as CSV that a spreadsheet opens without running any of it."""

import csv
import io
from collections.abc import Sequence
from datetime import UTC, datetime

from msgspec import UNSET

from sketchd.model.messages import Answer

_FORMULA_STARTS = ("=", "+", "-", "@")


def as_csv(answers: Sequence[Answer]) -> str:
    """A line for each row of each answer. A label's column is named `label.NAME`."""
    rows = [(answer.time, row) for answer in answers for row in answer.results]
    labels = sorted({name for _, row in rows for name in row.labels})
    fields = [
        field
        for field in ("key", "value", "low", "high", "exact", "holds")
        if not rows or any(getattr(row, field) is not UNSET for _, row in rows)
    ]
    output = io.StringIO()
    # Every text is quoted, or a spreadsheet that splits at `;` would find a formula in `a;=1+1`.
    writer = csv.writer(output, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["time", *(f"label.{name}" for name in labels), *fields])
    for time, row in rows:
        cells = [*(row.labels.get(name) for name in labels), *(getattr(row, field) for field in fields)]
        writer.writerow(
            [datetime.fromtimestamp(time, UTC).isoformat("T", "milliseconds"), *map(_inert, cells)]
        )
    return output.getvalue()


def _inert(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return None if cell is UNSET else cell
