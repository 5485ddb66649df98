"""`sketchd export` and `sketchd import`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from sketchd.cli.options import Json, Url
from sketchd.cli.output import print_json
from sketchd.model.display import format_bytes, printable
from sketchd.model.messages import SketchdError

_PATIENCE_SECONDS = 3600
_OUTCOMES = {
    "imported": "imported, with the label site={name}",
    "restored": "restored as this daemon's own",
    "own": "left out: they are this daemon's own",
    "followed": "left out: this hub has the site from the broker",
    "older": "left out: a newer export of the site was imported before",
}


def export(
    file: Annotated[Path, typer.Argument(help="Where to write, or - for standard output.")],
    site: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The `site` label of the daemon's own series. Default: its --site."
        ),
    ] = None,
    url: Url = None,
) -> None:
    """Write the daemon's sketches to a file."""
    from sketchd.client import Client
    from sketchd.client.files import replacing

    piped = str(file) == "-"
    if piped and sys.stdout.isatty():
        raise SketchdError("bad_argument", "an export is binary, so name a file or use a pipe")
    with Client(url, timeout=_PATIENCE_SECONDS) as client:
        data = client.export_sketches(site=site)
    if piped:
        sys.stdout.buffer.write(data)
    else:
        with replacing(file) as output:
            output.write(data)
        print(f"Wrote {format_bytes(len(data))} to {printable(str(file))}")


def import_(
    file: Annotated[Path, typer.Argument(help="A file from `sketchd export`, or - for standard input.")],
    restore: Annotated[
        bool,
        typer.Option("--restore", help="Make the exporter's series this daemon's own."),
    ] = False,
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Add the sketches of an export. They replace those of an earlier one."""
    from sketchd.client import Client

    data = sys.stdin.buffer.read() if str(file) == "-" else file.read_bytes()
    with Client(url, timeout=_PATIENCE_SECONDS) as client:
        imported = client.import_sketches(data, restore=restore)
    if as_json:
        print_json(imported)
        return
    for site in imported.sites:
        print(f"{site.name}: {site.series:,} series {_OUTCOMES[site.outcome].format(name=site.name)}")
    if not imported.sites:
        print("The file holds no series.")
