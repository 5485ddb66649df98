"""`sketchd query` and `sketchd watch`."""

import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Annotated

import typer

from sketchd.cli.failures import pointing_into
from sketchd.cli.options import TIME_FORMS, Json, QueryText, To, Url, connect
from sketchd.cli.output import answer_table, local_time, print_json, warn
from sketchd.model.display import printable
from sketchd.model.messages import Answer, Range, SketchdError

_DEFAULT_TIMES = 400


def query(
    q: QueryText,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help=f"Answer as of this time: {TIME_FORMS}.")
    ] = None,
    since: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="Answer at each step from this time on.")
    ] = None,
    until: To = None,
    step: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help="The time between answers. Default: one that suits the range."),
    ] = None,
    confidence: Annotated[float, typer.Option(help="How often the interval holds the true value.")] = 0.95,
    holding: Annotated[
        bool, typer.Option("--holding", help="Only the rows of a condition that hold.")
    ] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print a range as CSV.")] = False,
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Answer a query now, at a past time, or over a range: a chart on a terminal, and else a table."""
    is_range = since is not None
    for is_wrong, why in (
        (is_range and at is not None, "--at asks about one time and --from about a range; give only one"),
        (is_range and holding, "--holding is for one time; a range shows when each row holds"),
        (as_csv and as_json, "give only one of --csv and --json"),
        (not is_range and until is not None, "--to needs --from"),
        (not is_range and step is not None, "--step needs --from"),
        (not is_range and as_csv, "--csv needs --from"),
    ):
        if is_wrong:
            raise SketchdError("bad_argument", why)
    found: Answer | Range
    with connect(url) as client, pointing_into(q):
        if since is not None:
            from sketchd.cli.moments import span

            status = client.status()
            times = span(since, until, step, status.time, status.timezone, most_times=_DEFAULT_TIMES)
            found = client.range(q, *times, confidence=confidence)
        elif at is not None:
            from sketchd.cli.moments import moment

            status = client.status()
            time = moment(at, status.time, status.timezone)
            found = client.query(q, at=time, confidence=confidence, holding=holding)
        else:
            found = client.query(q, confidence=confidence, holding=holding)
    if as_json:
        print_json(found)
        return
    if isinstance(found, Range):
        _print_range(found, str(times), as_csv)
    else:
        if at is not None:
            print(f"As of {local_time(found.time)}", file=sys.stderr)
        print(answer_table(found), flush=True)
    for warning in found.warnings:
        warn(warning)


def _print_range(found: Range, span: str, as_csv: bool) -> None:
    import shutil

    from sketchd.cli import chart, ranges

    has_values = any(value is not None for row in found.results for value in row.value)
    if as_csv:
        ranges.print_csv(found)
    elif has_values and found.times[1:] and sys.stdout.isatty() and chart.can_draw(sys.stdout.encoding):
        print(span, chart.chart(found, shutil.get_terminal_size().columns), sep="\n", flush=True)
    else:
        print(ranges.range_table(found) if has_values else "No rows.", flush=True)
    if not has_values:
        warn(f"nothing has a value from {span}")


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
