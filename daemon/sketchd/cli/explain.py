"""`sketchd explain`."""

from typing import Annotated, cast

import typer

from sketchd.cli.failures import pointing_into
from sketchd.cli.options import TIME_FORMS, Json, Url, connect
from sketchd.cli.output import local_time, print_json, table, warn
from sketchd.model.display import format_share, format_where, format_with_error, printable
from sketchd.model.messages import Explanation, Measure

_KEYS_SHOWN, _LEAST_SHARE = 5, 0.01


def explain(
    selector: Annotated[
        str, typer.Argument(help="A stream with a window, such as 'src[5m]'. It may have matchers.")
    ],
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help=f"Where the window ends: {TIME_FORMS}.")
    ] = None,
    against: Annotated[
        str | None, typer.Option(metavar="SELECTOR", help="Compare with this, in place of what is usual.")
    ] = None,
    measure: Annotated[
        str,
        typer.Option(
            metavar="distinct|count", help="Whether shares are of keys, or of counts such as bytes."
        ),
    ] = "distinct",
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Say how a window differs from the usual, and which fields and labels account for it."""
    from sketchd.cli.moments import moment

    with connect(url) as client:
        status = client.status() if at is not None else None
        time = moment(at, status.time, status.timezone) if at is not None and status else None
        with pointing_into(selector):
            found = client.explain(selector, at=time, against=against, measure=cast(Measure, measure))
    if as_json:
        print_json(found)
        return
    print(report(found, "USUALLY" if against is None else "AGAINST"), flush=True)
    for warning in found.warnings:
        warn(warning)


def report(found: Explanation, baseline: str) -> str:
    figures = [("Keys", found.distinct, found.usual_distinct), ("Count", found.count, found.usual_count)]
    rows = [(name, format_with_error(now), format_with_error(usual)) for name, now, usual in figures]
    parts = [
        f"{printable(found.query)} at {local_time(found.time)}",
        table(("", "NOW", baseline), rows, (1, 2)),
    ]
    notes = [] if found.onset is None else [f"The rise began at {local_time(found.onset)}."]
    if found.new_keys.value is not None:
        notes.append(f"{format_share(found.new_keys)} of the keys are new since the day before.")
    parts.append("\n".join(notes))
    if found.causes:
        share = "OF KEYS" if found.measure == "distinct" else "OF COUNT"
        causes = [
            (format_share(one.share), format_share(one.usual_share), format_where(one.where))
            for one in found.causes
        ]
        parts.append(table((share, baseline, "CAUSE"), causes, (0, 1)))
        parts.append(f"The first is {printable(found.causes[0].query)}")
    else:
        parts.append("No value of a field or a label accounts for a rise.")
    least = _LEAST_SHARE * abs(found.count.value or 0)
    if heavy := [one for one in found.keys[:_KEYS_SHOWN] if abs(one.value or 0) > least]:
        keys = [(format_with_error(one, signed=True), one.key or "(not kept)") for one in heavy]
        parts.append(table(("CHANGE IN COUNT", "KEY"), keys, (0,)))
    return "\n\n".join(filter(None, parts))
