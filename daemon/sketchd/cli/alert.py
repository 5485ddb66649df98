"""`sketchd alert add`, `list`, `remove` and `tail`."""

from collections import Counter
from typing import Annotated

import typer

from sketchd.cli.failures import pointing_into
from sketchd.cli.options import Json, QueryText, Url, completing, connect, named_values
from sketchd.cli.output import counted, interval, local_time, print_json, table, warn
from sketchd.model.display import format_estimate, format_labels, format_row, printable
from sketchd.model.messages import Alert, Event, SketchdError, Standing

app = typer.Typer(help="Manage standing queries, and follow their alerts.", no_args_is_help=True)


@app.command()
def add(
    name: Annotated[str, typer.Argument(help="A rule that has this name is replaced.")],
    q: QueryText,
    for_: Annotated[
        str, typer.Option("--for", metavar="DURATION", help="Fire once the condition has held this long.")
    ] = "0s",
    every: Annotated[str, typer.Option(metavar="DURATION", help="The time between checks.")] = "1s",
    keep_firing_for: Annotated[
        str, typer.Option(metavar="DURATION", help="Resolve once the condition has failed this long.")
    ] = "0s",
    clear: Annotated[
        str | None, typer.Option(metavar="QUERY", help="A second condition that must hold to resolve.")
    ] = None,
    confident: Annotated[
        bool, typer.Option("--confident", help="Change state only when the whole interval says so.")
    ] = False,
    label: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="A label for its alerts. Repeats.")
    ] = None,
    summary: Annotated[str, typer.Option(metavar="TEXT", help="What notifications say.")] = "",
    notify: Annotated[
        list[str] | None, typer.Option(metavar="RECEIVER", help="A receiver of the config file. Repeats.")
    ] = None,
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Register a standing query. A condition alerts for each row that passes it."""
    labels = named_values("--label", "NAME=VALUE", label)
    with connect(url) as client:
        # Tried alone first, so that a position is known to belong to this query and not to the other.
        if clear is not None:
            with pointing_into(clear):
                client.query(clear, missing_ok=True)
        with pointing_into(q):
            rule = client.register(
                name,
                q,
                every=every,
                for_=for_,
                keep_firing_for=keep_firing_for,
                clear=clear,
                confident=confident,
                labels=labels,
                summary=summary,
                notify=notify or (),
            )
    if as_json:
        print_json(rule)
        return
    print(f"Added {printable(name)}, checked every {printable(rule.every)}.", flush=True)
    if not rule.condition:
        warn("the query compares nothing, so it is recorded but never fires")
    _warn_of(rule)


@app.command("list")
def list_rules(as_json: Json = False, url: Url = None) -> None:
    """Show the standing queries, and the alerts that are pending or firing."""
    with connect(url) as client:
        rules = client.standing()
    if as_json:
        print_json({"standing": rules})
        return
    if not rules:
        print("No rules yet. Add one with: sketchd alert add flood 'distinct(src[1m]) > 9000'")
        return
    rows = [(rule.name, _state(rule), _latest(rule), rule.every, rule.for_, rule.q) for rule in rules]
    print(table(("NAME", "STATE", "VALUE", "EVERY", "FOR", "QUERY"), rows), flush=True)
    alerts = [
        (rule.name, alert.state, local_time(alert.since), _figure(alert), _subject(alert), _examples(alert))
        for rule in rules
        for alert in rule.alerts
    ]
    if alerts:
        print(f"\n{table(('ALERT', 'STATE', 'SINCE', 'VALUE', 'ROW', 'EXAMPLES'), alerts)}", flush=True)
    for rule in rules:
        _warn_of(rule)


@app.command()
def remove(
    name: Annotated[
        str, typer.Argument(autocompletion=completing(lambda client: (r.name for r in client.standing())))
    ],
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Remove a standing query. Its alerts resolve."""
    with connect(url) as client:
        client.unregister(name)
    if as_json:
        print_json({"name": name})
    else:
        print(f"Removed {printable(name)}.")


@app.command()
def tail(
    after: Annotated[
        int | None,
        typer.Option(
            metavar="SEQ", help="Begin after this event; 0 gives all that are kept. Default: from now."
        ),
    ] = None,
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Print alert events as they happen, until Ctrl-C."""
    if after is not None and after < 0:
        raise SketchdError("bad_argument", "--after cannot be negative")
    with connect(url) as client, client.alerts(after) as events:
        for event in events:
            if as_json:
                print_json(event)
            else:
                print(event_line(event), flush=True)


def event_line(event: Event) -> str:
    parts = [local_time(event.time), f"#{event.seq}", f"{event.state:8}", event.name, _subject(event)]
    parts += [_figure(event), event.summary, f"examples: {_examples(event)}" if event.examples else ""]
    parts += [f"warning: {warning}" for warning in event.warnings]
    return printable("  ".join(filter(None, parts)))


def _state(rule: Standing) -> str:
    if rule.error is not None:
        return "unhealthy"
    states = Counter(alert.state for alert in rule.alerts)
    quiet = "ok" if rule.condition else "recording"
    return ", ".join(f"{count} {state}" for state, count in sorted(states.items())) or quiet


def _latest(rule: Standing) -> str:
    if rule.last is None:
        return ""
    if len(rule.last.results) != 1:
        return counted(len(rule.last.results), "row")
    (row,) = rule.last.results
    value = format_row(row).value
    return value if row.exact or row.value is None else f"{value} ({interval(row)})"


def _figure(alert: Alert | Event) -> str:
    value, low, high = format_estimate(alert.value, alert.low, alert.high)
    return value if low == high else f"{value} ({low} to {high})"


def _subject(alert: Alert | Event) -> str:
    return format_labels(alert.labels | ({"key": alert.key} if alert.key else {}))


def _examples(alert: Alert | Event) -> str:
    return ", ".join(alert.examples)


def _warn_of(rule: Standing) -> None:
    for text in [*rule.warnings, *([rule.error.message] if rule.error else [])]:
        warn(f"{rule.name}: {text}")
