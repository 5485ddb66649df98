"""`sketchd query` and `sketchd watch`."""

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Annotated

import typer

from sketchd.cli.failures import pointing_into
from sketchd.cli.options import Json, QueryText, Url, connect
from sketchd.cli.output import answer_table, local_time, print_json, warn
from sketchd.model.display import printable
from sketchd.model.messages import Answer


def query(
    q: QueryText,
    confidence: Annotated[float, typer.Option(help="How often the interval holds the true value.")] = 0.95,
    holding: Annotated[
        bool, typer.Option("--holding", help="Only the rows of a condition that hold.")
    ] = False,
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Answer a query once."""
    with connect(url) as client, pointing_into(q):
        answer = client.query(q, confidence=confidence, holding=holding)
    if as_json:
        print_json(answer)
        return
    print(answer_table(answer), flush=True)
    for warning in answer.warnings:
        warn(warning)


def plain_query(words: Sequence[str]) -> Callable[[], None] | None:
    """The call that a command line asks for, if it is `query` with nothing to convert or complain about.

    To parse any argument typer loads pydantic, which would nearly double the time of a query in a script.
    """
    if not words or words[0] != "query":
        return None
    texts, as_json, url = [], False, None
    rest = iter(words[1:])
    for word in rest:
        if word == "--json":
            as_json = True
        elif word == "--url" and (url := next(rest, None)):
            continue
        elif word.startswith("-"):
            return None
        else:
            texts.append(word)
    return partial(query, texts[0], as_json=as_json, url=url) if len(texts) == 1 else None


def watch(
    q: QueryText,
    every: Annotated[str, typer.Option(metavar="DURATION", help="The time between answers.")] = "1s",
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Answer a query again and again, until Ctrl-C."""
    with connect(url) as client, pointing_into(q), client.subscribe(q, every=every) as answers:
        if as_json:
            for answer in answers:
                print_json(answer)
        elif sys.stdout.isatty():
            _redraw(answers)
        else:
            for answer in answers:
                print(_screen(answer), end="\n\n", flush=True)


def _redraw(answers: Iterable[Answer]) -> None:
    from rich.live import Live
    from rich.text import Text

    with Live(auto_refresh=False) as live:
        for answer in answers:
            live.update(Text(_screen(answer)), refresh=True)


def _screen(answer: Answer) -> str:
    warnings = (f"warning: {printable(warning)}" for warning in answer.warnings)
    return "\n".join(
        [f"{local_time(answer.time)}  {printable(answer.query)}", answer_table(answer), *warnings]
    )
