"""`sketchd alert add`, `test`, `list`, `remove` and `tail`, with the commands for silences."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from sketchd.cli.failures import pointing_into
from sketchd.cli.options import TIME_FORMS, Json, QueryText, To, Url, completing, connect, named_values
from sketchd.cli.output import counted, interval, local_time, print_json, table, warn
from sketchd.cli.silences import silence, silence_table, unsilence
from sketchd.model.display import format_estimate, format_labels, format_row, printable
from sketchd.model.messages import Alert, Event, Silence, SketchdError, Standing

if TYPE_CHECKING:
    from sketchd.client import Client

app = typer.Typer(help="Manage standing queries, and follow their alerts.", no_args_is_help=True)

For = Annotated[
    str, typer.Option("--for", metavar="DURATION", help="Fire once the condition has held this long.")
]
KeepFiringFor = Annotated[
    str, typer.Option(metavar="DURATION", help="Resolve once the condition has failed this long.")
]
Clear = Annotated[
    str | None, typer.Option(metavar="QUERY", help="A second condition that must hold to resolve.")
]
Confident = Annotated[
    bool, typer.Option("--confident", help="Change state only when the whole interval says so.")
]
Labels = Annotated[
    list[str] | None, typer.Option(metavar="NAME=VALUE", help="A label for its alerts. Repeats.")
]
Summary = Annotated[str, typer.Option(metavar="TEXT", help="What notifications say.")]
Explain = Annotated[bool, typer.Option("--explain", help="Say what accounts for each alert that fires.")]
Unit = Annotated[str, typer.Option(metavar="WORD", help="What an explanation counts, such as sources.")]

_MOST_CHECKS = 10_900  # The daemon takes 11,000, and rounding adds some.
_BACKTEST_SECONDS = 600  # The daemon allows one several times as long as a query, and ends it itself.


@app.command()
def add(
    name: Annotated[str, typer.Argument(help="A rule that has this name is replaced.")],
    q: QueryText,
    for_: For = "0s",
    every: Annotated[str, typer.Option(metavar="DURATION", help="The time between checks.")] = "1s",
    keep_firing_for: KeepFiringFor = "0s",
    clear: Clear = None,
    confident: Confident = False,
    label: Labels = None,
    summary: Summary = "",
    explain: Explain = False,
    unit: Unit = "",
    notify: Annotated[
        list[str] | None, typer.Option(metavar="RECEIVER", help="A receiver of the config file. Repeats.")
    ] = None,
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Register a standing query. A condition alerts for each row that passes it."""
    labels = named_values("--label", "NAME=VALUE", label)
    with connect(url) as client:
        _try_alone(client, clear)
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
                explain=explain,
                unit=unit,
                notify=notify or (),
            )
    if as_json:
        print_json(rule)
        return
    print(f"Added {printable(name)}, checked every {printable(rule.every)}.", flush=True)
    if not rule.condition:
        warn("the query compares nothing, so it is recorded but never fires")
    _warn_of(rule)


@app.command("test")
def backtest(
    q: QueryText,
    since: Annotated[
        str, typer.Option("--from", metavar="TIME", help=f"Where the test begins: {TIME_FORMS}.")
    ],
    until: To = None,
    step: Annotated[
        str | None,
        typer.Option(metavar="DURATION", help="The time between checks. Default: 1m, or more past a week."),
    ] = None,
    for_: For = "0s",
    keep_firing_for: KeepFiringFor = "0s",
    clear: Clear = None,
    confident: Confident = False,
    label: Labels = None,
    summary: Summary = "",
    explain: Explain = False,
    unit: Unit = "",
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Show what a rule would have done in the past. It changes nothing and tells nobody."""
    from sketchd.cli import moments
    from sketchd.model.durations import MINUTE

    labels = named_values("--label", "NAME=VALUE", label)
    with connect(url, _BACKTEST_SECONDS) as client:
        status = client.status()
        span = moments.span(
            since, until, step, status.time, status.timezone, most_times=_MOST_CHECKS, finest=MINUTE
        )
        _try_alone(client, clear)
        with pointing_into(q):
            tested = client.backtest(
                q,
                *span,
                for_=for_,
                keep_firing_for=keep_firing_for,
                clear=clear,
                confident=confident,
                labels=labels,
                summary=summary,
                explain=explain,
                unit=unit,
            )
    if as_json:
        print_json(tested)
        return
    rows = [
        (local_time(one.time), one.state, _figure(one), _subject(one), _said(one), _examples(one))
        for one in tested.events
    ]
    if rows:
        header = ("TIME", "STATE", "VALUE", "ROW", "SUMMARY", "EXAMPLES")
        filled = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
        print(table((), list(zip(*filled, strict=True))), end="\n\n")
    print(f"Checked from {span}.\n{_verdict(tested.events, span.end)}", flush=True)
    for warning in tested.warnings:
        warn(warning)


@app.command("list")
def list_rules(as_json: Json = False, url: Url = None) -> None:
    """Show the standing queries, the alerts that are pending or firing, and the silences."""
    with connect(url) as client:
        rules, silences = client.standing(), _silences(client)
    if as_json:
        print_json({"standing": rules, "silences": silences})
        return
    if not rules:
        print("No rules yet. Add one with: sketchd alert add flood 'distinct(src[1m]) > 9000'")
    else:
        rows = [(rule.name, _state(rule), _latest(rule), rule.every, rule.for_, rule.q) for rule in rules]
        print(table(("NAME", "STATE", "VALUE", "EVERY", "FOR", "QUERY"), rows), flush=True)
    alerts = [
        (rule.name, _phase(alert), local_time(alert.since), _figure(alert), _subject(alert), _examples(alert))
        for rule in rules
        for alert in rule.alerts
    ]
    if alerts:
        print(f"\n{table(('ALERT', 'STATE', 'SINCE', 'VALUE', 'ROW', 'EXAMPLES'), alerts)}", flush=True)
    for rule in rules:
        for alert in (one for one in rule.alerts if one.explanation):
            name = f"{printable(rule.name)} {_subject(alert)}".rstrip()
            print(f"\n{name}: {printable(alert.explanation or '')}", flush=True)
    if silences:
        print(f"\n{silence_table(silences)}", flush=True)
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


app.command()(silence)
app.command()(unsilence)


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
    parts = [local_time(event.time), f"#{event.seq}", f"{_phase(event):8}", event.name, _subject(event)]
    parts += [_figure(event), _said(event), f"examples: {_examples(event)}" if event.examples else ""]
    parts += [f"warning: {warning}" for warning in event.warnings]
    return printable("  ".join(filter(None, parts)))


def _try_alone(client: "Client", clear: str | None) -> None:
    """So that an error's position is known to belong to this query, and not to the rule's other one."""
    if clear is not None:
        with pointing_into(clear):
            client.query(clear, missing_ok=True)


def _verdict(events: Sequence[Event], end: float) -> str:
    from sketchd.model.durations import format_duration, to_micros

    firing: dict[str, float] = {}
    lengths = []
    for event in events:
        if event.state == "firing":
            firing[_subject(event)] = event.time
        elif event.state == "resolved":
            lengths.append(event.time - firing.pop(_subject(event), event.time))
    lengths += [end - since for since in firing.values()]
    if lengths:
        total, longest = (format_duration(to_micros(of(lengths))) for of in (sum, max))
        said = f"It would have fired {counted(len(lengths), 'time')}, for {total}"
        said += f" in all and {longest} at the longest." if lengths[1:] else "."
    else:
        said = "It would never have fired."
    if firing:
        said += f"\n{counted(len(firing), 'alert')} would still have been firing at the end."
    if lapsed := sum(event.state == "inactive" for event in events):
        said += f"\nThe condition held {counted(lapsed, 'time')} for less than --for."
    return said


def _state(rule: Standing) -> str:
    if rule.error is not None:
        return "unhealthy"
    states = [f"{count} {state}" for state, count in sorted(Counter(map(_phase, rule.alerts)).items())]
    return ", ".join(states + ["cannot tell"] * bool(rule.cannot_tell)) or (
        "ok" if rule.condition else "recording"
    )


def _phase(alert: Alert | Event) -> str:
    return f"{alert.state} (silenced)" if alert.silenced else alert.state


def _silences(client: "Client") -> list[Silence]:
    try:
        return client.silences()
    except SketchdError as error:
        if error.code != "not_found":  # An older daemon has none.
            raise
        return []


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


def _said(event: Event) -> str:
    return " ".join(filter(None, [event.summary, event.explanation or ""]))


def _examples(alert: Alert | Event) -> str:
    return ", ".join(alert.examples)


def _warn_of(rule: Standing) -> None:
    for text in [*rule.warnings, *([rule.error.message] if rule.error else [])]:
        warn(f"{rule.name}: {text}")
