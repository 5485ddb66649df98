"""`sketchd streams`, with `labels`, `set` and `drop`."""

import json
from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

import typer

from sketchd.cli.options import Json, Url, completing, connect, named_values
from sketchd.cli.output import print_json, table, warn
from sketchd.model.display import format_bytes, printable
from sketchd.model.messages import Dropped, LabelValues, SketchdError, StreamInfo

if TYPE_CHECKING:
    from sketchd.client import Client

app = typer.Typer(
    help="List the streams, or show the labels of one, change its settings or drop it.",
    subcommand_metavar="[labels|set|drop NAME]",
)

_LISTS = ("keep_labels", "also", "fields")

StreamName = Annotated[
    str, typer.Argument(autocompletion=completing(lambda client: (s.name for s in client.streams())))
]


@app.callback(invoke_without_command=True)
def list_streams(context: typer.Context, as_json: Json = False, url: Url = None) -> None:
    if context.invoked_subcommand is not None:
        # Flags count on either side of the command: ignoring --url would drop another daemon's stream.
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
def labels(context: typer.Context, name: StreamName, as_json: Json = False, url: Url = None) -> None:
    """Show how many values each label has, those of refused series included."""
    outer_json, outer_url = context.obj
    with connect(url or outer_url) as client:
        found = client.labels(name)
    if as_json or outer_json:
        print_json(found)
        return
    if found.labels:
        print(
            table(
                ("LABEL", "VALUES", "95% INTERVAL", "EXAMPLES"),
                list(map(_label_row, found.labels)),
                right=[1],
            )
        )
    else:
        print(f"The series of {printable(name)} have no labels.")
    for warning in found.warnings:
        warn(warning)


@app.command("set")
def change(
    context: typer.Context,
    name: StreamName,
    settings: Annotated[
        list[str],
        typer.Argument(
            metavar="SETTING=VALUE...", help="Such as k=8192, keep_labels=dc,host or fields=path,status."
        ),
    ],
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Change some settings of a stream, and no other. `null` is no value, as in keep_labels=null."""
    outer_json, outer_url = context.obj
    given = {key: _value(key, text) for key, text in named_values("set", "SETTING=VALUE", settings).items()}
    with connect(url or outer_url) as client:
        stream = client.change(name, **given)
    if as_json or outer_json:
        print_json(stream)
        return
    shown = ("k" if key == "error" else key for key in given)
    now = ", ".join(f"{key} = {json.dumps(stream.settings[key], ensure_ascii=False)}" for key in shown)
    print(printable(f"{name} now has {now}."), flush=True)
    for warning in stream.warnings:
        warn(warning)


@app.command()
def drop(
    context: typer.Context,
    name: StreamName,
    label: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Only the series with this label. Repeat to narrow."),
    ] = None,
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Forget a stream and all of its series, or only those with some labels. Their history goes too."""
    outer_json, outer_url = context.obj
    chosen = dict(one.split("=", 1) for one in label or () if "=" in one)
    if len(chosen) != len(label or ()):
        raise typer.BadParameter("write each as NAME=VALUE, and no name twice", param_hint="--label")
    with connect(url or outer_url) as client:
        if chosen:
            dropped = Dropped(name=name, series=client.drop_series(name, chosen))
            if not dropped.series:
                _hint_at_labels(client, name, chosen)
        else:
            client.drop(name)
            dropped = Dropped(name=name)
    if as_json or outer_json:
        print_json(dropped)
    elif chosen:  # A series that has expired is not counted, but had a past.
        print(f"Dropped {dropped.series:,} series of {printable(name)}, and any history with those labels.")
    else:
        print(f"Dropped {printable(name)}.")


def _value(setting: str, text: str) -> object:
    if setting in _LISTS and text != "null" and not text.startswith("["):
        return text.split(",")
    try:
        return json.loads(text)
    except ValueError:
        return text


def _hint_at_labels(client: "Client", stream: str, chosen: Iterable[str]) -> None:
    from sketchd.model.validation import nearest

    try:
        known = [label.name for label in client.labels(stream).labels]
    except SketchdError:  # The drop is done, even if the stream has only a past.
        return
    for name in chosen:
        if name not in known:
            listed = f"its labels are {', '.join(known)}" if known else "it has no labels"
            warn(f"no series of `{stream}` has the label `{name}` now; {nearest(name, known) or listed}")


def _label_row(label: LabelValues) -> list[str]:
    interval = "exact" if label.exact else f"{label.low:,} to {label.high:,}"
    return [label.name, f"{label.values:,}", interval, ", ".join(label.examples)]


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
