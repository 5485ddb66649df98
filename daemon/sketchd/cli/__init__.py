"""The `sketchd` command.

Each command is a function in a module of its own, and one line below registers it. Every run imports
all of those modules, so they load anything slow inside the function.
"""

import sys

from sketchd.app import hangups

if sys.argv[1:2] == ["serve"]:
    hangups.hold()  # The imports below take long enough for a SIGHUP to kill the daemon.

import io
from typing import Annotated

import typer

from sketchd import __version__
from sketchd.cli import (
    alert,
    backup,
    dashboard,
    demo,
    explain,
    query,
    recopy,
    send,
    serve,
    status,
    streams,
    transfer,
)
from sketchd.cli.failures import reporting_failures
from sketchd.cli.options import warn_of_variables

app = typer.Typer(
    name="sketchd",
    help="Keep sketches of live streams, and answer queries about them with error bars.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # Markup would swallow the brackets of windows in help texts.
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command()(serve.serve)
app.command()(demo.demo)
app.command()(dashboard.dashboard)
app.command()(serve.check)
app.command(cls=send.SendCommand)(send.send)
app.command()(query.query)
app.command()(query.watch)
app.command()(explain.explain)
app.command()(status.status)
app.command()(recopy.recopy)
app.command()(transfer.export)
app.command("import")(transfer.import_)
app.command()(backup.backup)
app.command()(backup.restore)
app.add_typer(alert.app, name="alert")
app.add_typer(streams.app, name="streams")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"sketchd {__version__}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A key must not fail in an ASCII locale.
    with reporting_failures():
        # Those two warn for themselves, and a shell that completes a word gives no arguments.
        if sys.argv[1:] and sys.argv[1] not in ("serve", "check"):
            warn_of_variables()
        if shortcut := query.plain_query(sys.argv[1:]):
            shortcut()
        else:
            app(prog_name="sketchd")
