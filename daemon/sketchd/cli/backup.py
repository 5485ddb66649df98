"""`sketchd backup` and `sketchd restore`."""

import contextlib
import shlex
import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from sketchd.cli.options import Url, connect
from sketchd.model.display import format_bytes, printable
from sketchd.model.durations import SECOND
from sketchd.model.messages import SketchdError
from sketchd.model.times import format_time

_PATIENCE_SECONDS = 3600


def backup(
    file: Annotated[Path, typer.Argument(help="Where to write, or - for standard output.")], url: Url = None
) -> None:
    """Write all that the daemon has acknowledged to a file."""
    piped = str(file) == "-"
    if piped and sys.stdout.isatty():
        raise SketchdError("bad_argument", "a backup is binary, so name a file or use a pipe")
    _tidy_up_if_terminated()
    with connect(url, _PATIENCE_SECONDS) as client:
        size = client.backup(sys.stdout.buffer if piped else file)
    if not piped:
        print(f"Wrote {format_bytes(size)} to {printable(str(file))}")


def restore(
    file: Annotated[Path, typer.Argument(help="A file from `sketchd backup`, or - for standard input.")],
    data_dir: Annotated[Path, typer.Option(metavar="DIR", help="An empty directory, or a new one.")],
) -> None:
    """Unpack a backup into an empty data directory."""
    from sketchd.storage import restoring

    piped, folder = str(file) == "-", data_dir.expanduser()
    _tidy_up_if_terminated()
    with contextlib.nullcontext(sys.stdin.buffer) if piped else file.open("rb") as source:
        try:
            label = restoring.restore(source.read, folder)
        except SketchdError as error:
            name = "standard input" if piped else file
            raise SketchdError(error.code, f"cannot restore {name}: {error.message}") from None
        except OSError as error:
            raise SketchdError("cannot_open", f"cannot restore into {folder}: {error.strerror}") from None
    flags = " --clock event" * (label.clock == "event") + " --seed ITS_SEED" * label.has_seed
    print(f"Restored the backup of {format_time(label.made * SECOND)}. Start it with its config file:")
    print(printable(f"  sketchd serve --data-dir {shlex.quote(str(folder))}{flags}"))


def _tidy_up_if_terminated() -> None:
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
