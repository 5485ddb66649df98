"""`sketchd recopy`."""

from typing import Annotated

import typer

from sketchd.cli.options import Url, connect
from sketchd.model.display import printable


def recopy(source: Annotated[str, typer.Argument(help="Its name in [[sources]].")], url: Url = None) -> None:
    """Have a source copy its database's tables again."""
    with connect(url) as client:
        client.recopy(source)
    print(f"`{printable(source)}` will be copied again; `sketchd status` shows when it follows")
