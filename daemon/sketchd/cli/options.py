"""Options that several commands share."""

import os
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from sketchd.app.variables import unknown_variables
from sketchd.model.display import printable
from sketchd.model.messages import SketchdError

if TYPE_CHECKING:
    from sketchd.client import Client

Url = Annotated[
    str | None,
    typer.Option(
        "--url",
        metavar="URL",
        help="The daemon's HTTP address. Default: SKETCHD_URL, or http://127.0.0.1:7071.",
        show_default=False,
    ),
]
QueryText = Annotated[str, typer.Argument(metavar="QUERY", help="Such as 'distinct(src[5m])'.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, one document a line.")]
To = Annotated[str | None, typer.Option("--to", metavar="TIME", help="Where the range ends. Default: now.")]

TIME_FORMS = "a duration ago (6h), 03:00, 2026-03-01, '2026-03-01 03:00', RFC 3339 or Unix seconds"


def connect(url: str | None, timeout: float = 30) -> "Client":
    from sketchd.client import Client

    return Client(url, timeout=timeout)


def warn_of_variables() -> None:
    for warning in unknown_variables(os.environ):
        print(f"sketchd: {printable(warning)}", file=sys.stderr)


def named_values(flag: str, form: str, pairs: Sequence[str] | None) -> dict[str, str]:
    """The values of a repeated flag that takes NAME=VALUE."""
    values = {}
    for pair in pairs or ():
        name, _, value = pair.partition("=")
        if not name or not value:
            raise SketchdError("bad_argument", f"{flag} takes {form}, not {pair!r}")
        if name in values:
            raise SketchdError("bad_argument", f"{flag} names {name!r} twice")
        values[name] = value
    return values


def completing(names: Callable[["Client"], Iterable[str]]) -> Callable[[typer.Context, str], list[str]]:
    """Shell completion from the daemon's own names. Without a daemon it offers nothing."""

    def complete(context: typer.Context, incomplete: str) -> list[str]:
        from sketchd.client import Client

        try:
            with Client(context.params.get("url"), timeout=1) as client:
                return [name for name in names(client) if name.startswith(incomplete) and name.isprintable()]
        except SketchdError:
            return []

    return complete
