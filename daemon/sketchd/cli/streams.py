"""`sketchd streams` and `sketchd streams drop`."""

from typing import Annotated

import typer

from sketchd.cli.options import Json, Url, completing, connect
from sketchd.cli.output import print_json, table
from sketchd.model.display import format_bytes, printable
from sketchd.model.messages import StreamInfo

app = typer.Typer(help="List the streams, or drop one.", subcommand_metavar="[drop NAME]")


@app.callback(invoke_without_command=True)
def list_streams(context: typer.Context, as_json: Json = False, url: Url = None) -> None:
    if context.invoked_subcommand is not None:
        # Flags count on either side of `drop`: ignoring --url would drop another daemon's stream.
        context.obj = (as_json, url)
        return
    with connect(url) as client:
        streams = client.streams()
    if as_json:
        print_json({"streams": streams})
    elif streams:
        header = ("NAME", "SERIES", "UPDATES", "DELETIONS", "MEMORY", "K", "HORIZON", "LABELS", "HOLDS")
        print(table(header, [_row(stream) for stream in streams], right=range(1, 7)))
    else:
        print("No streams yet. Send an update with: echo 'visitors ann' | sketchd send -")


@app.command()
def drop(
    context: typer.Context,
    name: Annotated[
        str, typer.Argument(autocompletion=completing(lambda client: (s.name for s in client.streams())))
    ],
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Forget a stream and all of its series."""
    outer_json, outer_url = context.obj
    with connect(url or outer_url) as client:
        client.drop(name)
    if as_json or outer_json:
        print_json({"name": name})
    else:
        print(f"Dropped {printable(name)}.")


def _row(stream: StreamInfo) -> list[str]:
    holds = {
        "numbers": stream.settings["numeric"],
        "probabilities": stream.uncertain,
        "groups": stream.grouped,
    }
    return [
        stream.name,
        *(f"{count:,}" for count in (stream.series, stream.updates, stream.deletions)),
        format_bytes(stream.bytes),
        str(stream.settings["k"]),
        stream.settings["horizon"],
        ", ".join(stream.labels),
        ", ".join(name for name, present in holds.items() if present),
    ]
