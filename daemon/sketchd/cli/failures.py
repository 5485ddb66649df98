"""The one place where an error becomes a line on stderr and an exit code."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum

from sketchd.model.display import printable
from sketchd.model.messages import SketchdError


class ExitCode(IntEnum):
    FAILED = 1
    BAD_INPUT = 2
    UNREACHABLE = 3
    # What a shell reports for a program that SIGINT or SIGPIPE ended.
    INTERRUPTED = 130
    BROKEN_PIPE = 141


_BAD_INPUT = {
    "out_of_range",
    "syntax",
    "unsupported",
    "window_too_long",
    "not_numeric",
    "query_too_large",
    "not_found",
}


def exit_code(error: SketchdError) -> ExitCode:
    if error.code in ("unreachable", "timeout"):
        return ExitCode.UNREACHABLE
    if error.code in _BAD_INPUT or error.code.startswith(("bad_", "unknown_")):
        return ExitCode.BAD_INPUT
    return ExitCode.FAILED


@contextmanager
def reporting_failures() -> Iterator[None]:
    try:
        yield
    except SketchdError as error:
        _say(error.message)
        for note in getattr(error, "__notes__", ()):
            print(note, file=sys.stderr)
        sys.exit(exit_code(error))
    except KeyboardInterrupt:
        sys.exit(ExitCode.INTERRUPTED)
    except BrokenPipeError:
        # Python flushes stdout once more on its way out, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(ExitCode.BROKEN_PIPE)
    except OSError as error:
        _say(f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error))
        sys.exit(ExitCode.FAILED)


@contextmanager
def pointing_into(query: str) -> Iterator[None]:
    """Have an error that has a position shown with a caret under that place in the query."""
    try:
        yield
    except SketchdError as error:
        if error.position is not None:
            error.add_note(_caret(query, error.position))
        raise


def _caret(query: str, position: int, margin: int = 60) -> str:
    from rich.cells import cell_len

    flat = "".join(" " if character.isspace() else character for character in query)
    start = max(0, position - margin)
    before = ("..." if start else "") + printable(flat[start:position])
    after = printable(flat[position : position + margin]) + ("..." if len(flat) > position + margin else "")
    return f"  {before}{after}\n  {' ' * cell_len(before)}^"


def _say(message: str) -> None:
    print(f"sketchd: {printable(message)}", file=sys.stderr)
