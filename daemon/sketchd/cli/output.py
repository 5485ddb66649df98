"""Tables and JSON on stdout. Text from the daemon is never taken for markup or terminal codes."""

import json
import sys
from collections.abc import Collection, Sequence
from datetime import datetime

import msgspec

from sketchd.model.display import format_row, printable
from sketchd.model.messages import Answer, Row

_TRUTH = {True: "yes", False: "no", None: "unknown"}


def print_json(document: object) -> None:
    # The standard encoder escapes everything beyond ASCII, terminal controls included.
    print(json.dumps(msgspec.to_builtins(document)), flush=True)


def warn(text: str) -> None:
    print(f"warning: {printable(text)}", file=sys.stderr, flush=True)


def table(header: Sequence[str], rows: Sequence[Sequence[str]], right: Collection[int] = ()) -> str:
    """Aligned columns; those numbered in `right` align right. An empty `header` is left out.

    rich's own tables take longer to load than a query takes to run, and cut long keys short.
    """
    cells = [[printable(cell) for cell in row] for row in ([header, *rows] if header else rows)]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

    def padded(column: int, cell: str) -> str:
        padding = " " * (widths[column] - _width(cell))
        return padding + cell if column in right else cell + padding

    return "\n".join("  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in cells)


def answer_table(answer: Answer) -> str:
    return rows_table(answer.results, answer.confidence)


def rows_table(rows: Sequence[Row], confidence: float, times: Sequence[str] = ()) -> str:
    if not rows:
        return "No rows."
    labels = sorted({name for row in rows for name in row.labels})
    columns = [("TIME", times)] if times else []
    columns += [(name, [row.labels.get(name, "") for row in rows]) for name in labels]
    if any(row.key is not msgspec.UNSET for row in rows):
        columns.append(("KEY", [row.key or "(not kept)" for row in rows]))
    value_column = len(columns)
    columns.append(("VALUE", [format_row(row).value for row in rows]))
    columns.append((f"{confidence * 100:g}% INTERVAL", [interval(row) for row in rows]))
    if any(row.holds is not msgspec.UNSET for row in rows):
        columns.append(
            ("HOLDS", [_TRUTH[row.holds] if row.holds is not msgspec.UNSET else "" for row in rows])
        )
    header, cells = zip(*columns, strict=True)
    return table(header, list(zip(*cells, strict=True)), right=[value_column])


def interval(row: Row) -> str:
    if row.value is None:
        return ""
    _, low, high = format_row(row)
    return "exact" if row.exact else f"{low} to {high}"


def local_time(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds):%Y-%m-%d %H:%M:%S}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)
