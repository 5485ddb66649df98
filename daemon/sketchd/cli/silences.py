"""`sketchd alert silence` and `unsilence`."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Annotated

import typer

from sketchd.cli.options import Json, Url, completing, connect, named_values
from sketchd.cli.output import local_time, print_json, table, warn
from sketchd.model.display import format_labels, printable
from sketchd.model.messages import Silence


def silence(
    rule: Annotated[
        str,
        typer.Argument(
            help="A rule's name, or a glob such as 'flood*'.",
            autocompletion=completing(lambda client: (one.name for one in client.standing())),
        ),
    ],
    for_: Annotated[str, typer.Option("--for", metavar="DURATION", help="How long it lasts.")],
    label: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Only alerts with this label. Repeats.")
    ] = None,
    comment: Annotated[str, typer.Option(metavar="TEXT", help="Why, for whoever lists the rules.")] = "",
    name: Annotated[
        str | None, typer.Option("--name", metavar="NAME", help="Default: the rule, and the labels if any.")
    ] = None,
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Tell no receiver that these alerts fire, for a while. They still change state, and are logged."""
    labels = named_values("--label", "NAME=VALUE", label)
    name = name or ",".join([rule, *map("=".join, sorted(labels.items()))])
    with connect(url) as client:
        made = client.silence(name, rule, for_=for_, labels=labels, comment=comment)
        is_matched = any(fnmatchcase(one.name, rule) for one in client.standing())
    if as_json:
        print_json(made)
    else:
        print(f"Silenced until {local_time(made.until)}, under the name {printable(name)}.", flush=True)
    if not is_matched:
        warn(f"no rule matches `{rule}` now")


def unsilence(
    name: Annotated[
        str, typer.Argument(autocompletion=completing(lambda client: (one.name for one in client.silences())))
    ],
    as_json: Json = False,
    url: Url = None,
) -> None:
    """End a silence. Receivers are told of the alerts that fired under it, and still do."""
    with connect(url) as client:
        client.unsilence(name)
    if as_json:
        print_json({"name": name})
    else:
        print(f"Ended the silence {printable(name)}.")


def silence_table(silences: Sequence[Silence]) -> str:
    rows = [
        (one.name, one.rule, format_labels(one.labels), local_time(one.until), one.comment)
        for one in silences
    ]
    return table(("SILENCE", "RULE", "LABELS", "UNTIL", "COMMENT"), rows)
