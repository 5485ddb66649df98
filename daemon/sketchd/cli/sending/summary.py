"""What `send` shows while it runs, and when it ends."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from sketchd.cli.output import counted, print_json, table, warn
from sketchd.cli.sending.delivery import Delivery
from sketchd.cli.sending.input_file import InputFile
from sketchd.model.display import format_bytes, printable

if TYPE_CHECKING:
    from rich.console import RenderableType


@contextmanager
def showing_progress(sources: Sequence[InputFile], delivery: Delivery) -> Iterator[None]:
    """A line that redraws itself, if stderr is a terminal and nobody is typing the input there."""
    if not sys.stderr.isatty() or (any(one.name == "stdin" for one in sources) and os.isatty(0)):
        yield
        return
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    def line() -> "RenderableType":
        source = next((one for one in reversed(sources) if one.position), sources[0])
        read = format_bytes(source.position) + (f" of {format_bytes(source.size)}" if source.size else "")
        counts = f"{read}, {delivery.accepted:,} accepted, {delivery.rejected:,} rejected"
        grid = Table.grid(padding=(0, 1))
        bar = ProgressBar(total=source.size, completed=source.position, width=20)
        grid.add_row(Text(printable(source.name)), bar, counts)
        return grid

    with Live(console=Console(stderr=True), get_renderable=line, transient=True, redirect_stdout=False):
        yield


def print_summary(delivery: Delivery, as_json: bool) -> None:
    if as_json:
        errors = sorted(
            (one for kept in delivery.examples.values() for one in kept), key=lambda one: one.line
        )
        counts = {"accepted": delivery.accepted, "rejected": delivery.rejected, "skipped": delivery.skipped}
        print_json(
            {**counts, "reasons": dict(delivery.reasons), "errors": errors, "warnings": delivery.notes}
        )
        return
    print(f"Accepted {counted(delivery.accepted, 'update')}, rejected {delivery.rejected:,}.", flush=True)
    rows = [
        ("", f"{count:,}", code, _first(delivery, code)) for code, count in delivery.reasons.most_common()
    ]
    if rows:
        print(table((), rows, right=[1]), flush=True)
    if skipped := delivery.skipped:
        causes = ", ".join(f"{count:,} {cause}" for cause, count in skipped.most_common())
        print(f"{counted(skipped.total(), 'packet')} gave no update: {causes}.", flush=True)
    for note in delivery.notes:
        warn(note)


def _first(delivery: Delivery, code: str) -> str:
    examples = delivery.examples.get(code)
    return f"such as {delivery.unit} {examples[0].line}: {examples[0].reason}" if examples else ""
