"""`sketchd send`: its flags, and how a run ends. The work is in `sketchd.cli.sending`."""

import math
import signal
from datetime import tzinfo
from typing import Annotated, Any, Literal

import typer

from sketchd.cli.options import Json, Url, named_values
from sketchd.model.display import printable
from sketchd.model.messages import SketchdError

_TIMEOUT = 120  # A daemon may have to compile its capture decoder first.
_RETRY_FOR = 60


def _column(text: str, metavar: str = "COL") -> Any:
    return typer.Option(metavar=metavar, help=text)


def send(
    file: Annotated[str, typer.Argument(metavar="FILE", help="Plain or gzip. `-` is standard input.")],
    format_name: Annotated[
        Literal["lines", "csv", "tsv", "json", "log", "pcap"] | None,
        typer.Option("--format", help="Default: detected."),
    ] = None,
    stream: Annotated[str | None, typer.Option(metavar="NAME", help="The stream that rows go to.")] = None,
    key: Annotated[
        str | None, _column("The key: a column's name, or its number from 1.", "COL[,COL]")
    ] = None,
    delta: Annotated[str | None, _column("What a row adds to its key's count. Default: 1.")] = None,
    p: Annotated[str | None, _column("The probability that a row is real.")] = None,
    time: Annotated[str | None, _column("When a row happened. Default: on arrival.")] = None,
    group: Annotated[str | None, _column("The group, for `spreaders`.", "COL[,COL]")] = None,
    label: Annotated[list[str] | None, _column("A label and its column. Repeats.", "NAME=COL")] = None,
    field: Annotated[list[str] | None, _column("A field and its column. Repeats.", "[NAME=]COL")] = None,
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
    """Send update lines, a table, a log or a capture."""
    from sketchd.cli.sending import job
    from sketchd.cli.sending.delivery import Delivery
    from sketchd.cli.sending.input_file import InputFile
    from sketchd.cli.sending.request import Columns, Request
    from sketchd.cli.sending.summary import print_summary, showing_progress
    from sketchd.client.transport import Transport
    from sketchd.formats.tables.dates import TimeSpelling
    from sketchd.formats.tables.rows import Dialect

    if speed is not None and not 0 < speed < math.inf:
        raise SketchdError("bad_argument", "--speed must be a number above 0")
    labels, fields = named_values("--label", "NAME=COLUMN", label), _fields(field or [])
    request = Request(
        format=format_name,
        stream=stream,
        columns=Columns(
            key=_listed(key), delta=delta, p=p, time=time, group=_listed(group), labels=labels, fields=fields
        ),
        dialect=Dialect(_delimiter(delimiter), header, {"point": ".", "comma": ",", None: None}[decimal]),
        encoding=_encoding(encoding),
        times=TimeSpelling(_zone(timezone), date_order, numeric_time),
        exporter=exporter,
    )
    source = InputFile(file, follow=follow)
    transport = Transport(url, None, _TIMEOUT, _RETRY_FOR)
    delivery = Delivery(transport, printable(source.name), speed, list(fields))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with showing_progress(source, delivery):
            job.run(request, source, delivery)
    except (KeyboardInterrupt, SketchdError, OSError) as stop:
        if not (follow and isinstance(stop, KeyboardInterrupt)):
            if delivery.accepted:  # Sending the whole file again would count these twice.
                print_summary(delivery, as_json)
            raise
    print_summary(delivery, as_json)
    if not delivery.accepted:
        cause = "every row was rejected" if delivery.rejected else f"{source.name} holds no updates"
        raise SketchdError("nothing_accepted", f"nothing was accepted: {cause}")


def _listed(columns: str | None) -> list[str]:
    return [column.strip() for column in columns.split(",")] if columns else []


def _fields(given: list[str]) -> dict[str, str]:
    from sketchd.model.fields import check_field_names

    for column in filter(str.isdigit, given):
        raise SketchdError("bad_argument", f"a column's number is no name; write --field NAME={column}")
    pairs = [one if "=" in one else f"{one}={one}" for one in given]
    fields = named_values("--field", "COLUMN or NAME=COLUMN", pairs)
    try:
        check_field_names(list(fields))
    except ValueError as error:
        raise SketchdError("bad_argument", f"{error}; each --field takes one COLUMN or NAME=COLUMN") from None
    return fields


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
    from sketchd.db.panes.calendar import zone_named

    return None if name is None else zone_named(name, "bad_argument")
