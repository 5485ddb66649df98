"""`sketchd send`: its flags, and how a run ends. The work is in `sketchd.cli.sending`."""

import math
import signal
from datetime import tzinfo
from typing import Annotated, Any, Literal

import typer
from typer.core import TyperCommand

from sketchd.cli.options import Json, Url
from sketchd.model.messages import SketchdError

_TIMEOUT = 120  # A daemon may have to compile its capture decoder first.
_RETRY_FOR = 60
_FLAG_ORDER = "sketchd.flag_order"

Repeated = list[str] | None


class SendCommand(TyperCommand):
    """Notes the order of the flags, which says whose a column is."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, order = self.make_parser(ctx).parse_args(list(args))
        ctx.meta[_FLAG_ORDER] = [parameter.name for parameter in order]
        return super().parse_args(ctx, args)


def _column(text: str, metavar: str = "COL") -> Any:
    return typer.Option(metavar=metavar, help=text)


def send(
    context: typer.Context,
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help="Plain or compressed. `-` is standard input.")
    ],
    format_name: Annotated[
        Literal["lines", "csv", "tsv", "json", "logfmt", "log", "parquet", "debezium", "pcap"] | None,
        typer.Option(
            "--format",
            metavar="FORMAT",
            help="lines, csv, tsv, json, logfmt, log, parquet, debezium or pcap. Default: detected.",
        ),
    ] = None,
    pattern: Annotated[
        str | None, typer.Option(metavar="REGEX", help="Reads any log, with named groups as its columns.")
    ] = None,
    stream: Annotated[
        Repeated, _column("The stream that rows go to. Repeats, each with its own columns after it.", "NAME")
    ] = None,
    key: Annotated[
        Repeated, _column("The key: a column's name, its number from 1, or `*` for the row.", "COL[,COL]")
    ] = None,
    delta: Annotated[Repeated, _column("What a row adds to its key's count. Default: 1.")] = None,
    p: Annotated[Repeated, _column("The probability that a row is real.")] = None,
    time: Annotated[Repeated, _column("When a row happened. Default: on arrival.", "COL[,COL]")] = None,
    group: Annotated[Repeated, _column("The group, for `spreaders`.", "COL[,COL]")] = None,
    label: Annotated[Repeated, _column("A label and its column. Repeats.", "NAME=COL")] = None,
    field: Annotated[Repeated, _column("A field and its column. Repeats.", "[NAME=]COL")] = None,
    table: Annotated[Repeated, _column("The table whose change events go to the stream.", "NAME")] = None,
    trust_before: Annotated[
        bool, typer.Option("--trust-before", help="Take each change event's old row to be whole.")
    ] = False,
    speed: Annotated[
        float | None, typer.Option(metavar="X", help="Replay at X times the recorded pace.")
    ] = None,
    follow: Annotated[
        bool, typer.Option("--follow", help="Keep reading as the file grows or is rotated, until Ctrl-C.")
    ] = False,
    exporter: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="A capture's `exporter` label. Default: the file's name."),
    ] = None,
    header: Annotated[
        bool | None, typer.Option("--header/--no-header", help="Whether a table has one. Default: detected.")
    ] = None,
    no_footer: Annotated[
        bool, typer.Option("--no-footer", help="Read totals and summaries at a table's end as rows.")
    ] = False,
    delimiter: Annotated[
        str | None, typer.Option(metavar="CHAR", help="What separates cells. Default: detected.")
    ] = None,
    decimal: Annotated[
        Literal["point", "comma"] | None, typer.Option(help="The decimal mark. Default: detected.")
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, typer.Option(help="How to read a date such as 01/02/2026.")
    ] = None,
    numeric_time: Annotated[
        Literal["unix", "spreadsheet"] | None, typer.Option(help="How to read a time such as 45352.5.")
    ] = None,
    timezone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="Of times that name none, as Europe/Paris. Default: UTC."),
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="Default: UTF-8, UTF-16 or Windows-1252, detected.")
    ] = None,
    as_json: Json = False,
    url: Url = None,
) -> None:
    """Send update lines, tables, logs, change events or captures."""
    from sketchd.cli.sending.delivery import Delivery
    from sketchd.cli.sending.flags import mappings_of
    from sketchd.cli.sending.input_file import InputFile
    from sketchd.cli.sending.job import Job
    from sketchd.cli.sending.request import Request
    from sketchd.cli.sending.summary import print_summary, showing_progress
    from sketchd.client.transport import Transport
    from sketchd.formats.tables.dates import TimeSpelling
    from sketchd.formats.tables.rows import Dialect

    for is_wrong, message in (
        (speed is not None and not 0 < speed < math.inf, "--speed must be a number above 0"),
        (follow and len(files) > 1, "--follow takes one file; run a `send` for each"),
        (pattern is not None and format_name not in (None, "log"), "--pattern takes the place of --format"),
        (
            (table or trust_before) and format_name != "debezium",
            "--table and --trust-before need --format debezium",
        ),
    ):
        if is_wrong:
            raise SketchdError("bad_argument", message)
    columns = {
        "key": key,
        "delta": delta,
        "p": p,
        "time": time,
        "group": group,
        "label": label,
        "field": field,
    }
    mappings = mappings_of(context.meta[_FLAG_ORDER], {"stream": stream, "table": table, **columns})
    request = Request(
        format=format_name,
        pattern=pattern,
        mappings=mappings,
        dialect=Dialect(
            delimiter=_delimiter(delimiter),
            header=header,
            decimal_mark={"point": ".", "comma": ",", None: None}[decimal],
            footer=not no_footer,
            whole_rows=any(mapping.is_whole_row for mapping in mappings),
        ),
        encoding=_encoding(encoding),
        times=TimeSpelling(_zone(timezone), date_order, numeric_time),
        exporter=exporter,
        is_paced=speed is not None,
        trusts_before=trust_before,
    )
    sources = [InputFile(file, follow=follow) for file in files]
    delivery = Delivery(Transport(url, None, _TIMEOUT, _RETRY_FOR), speed, request.fields_by_stream())
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with showing_progress(sources, delivery):
            Job(request, sources, delivery).run()
    except (KeyboardInterrupt, SketchdError, OSError) as stop:
        if not (follow and isinstance(stop, KeyboardInterrupt)):
            if delivery.accepted:  # Sending the whole file again would count these twice.
                print_summary(delivery, as_json)
            raise
    print_summary(delivery, as_json)
    if not delivery.accepted:
        holder = f"{sources[0].name} holds" if len(sources) == 1 else "the files hold"
        cause = "every row was rejected" if delivery.rejected else f"{holder} no updates"
        raise SketchdError("nothing_accepted", f"nothing was accepted: {cause}")


def _delimiter(given: str | None) -> str | None:
    delimiter = "\t" if given in ("tab", r"\t") else given
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise SketchdError("bad_argument", "--delimiter takes one character other than a quote, or `tab`")
    return delimiter


def _encoding(name: str | None) -> str | None:
    try:
        if name is not None:
            b"text".decode(name, "replace")
    except (LookupError, ValueError):
        raise SketchdError("bad_argument", f"{name!r} is not a text encoding, such as cp1251") from None
    return name


def _zone(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    from sketchd.db.panes.calendar import zone_named

    return zone_named(name, "bad_argument")
