"""Answers as CSV that a spreadsheet opens without running any of it."""

import csv
import io
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime

from msgspec import UNSET
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response

from sketchd.model.messages import Answer, SketchdError
from sketchd_dashboard import sources
from sketchd_dashboard.feed import Feed
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.timespan import Timespan

_FORMULA_STARTS = ("=", "+", "-", "@")
_PATIENCE_SECONDS = 120


def download(feed: Feed, request: Request) -> Response:
    """`rows.csv` or `chart.csv` of the view in the URL. Streamlit's own files vanish at a refresh."""
    name = request.url.path.rpartition("/")[2]
    try:
        answers = _answers(feed, request.query_params, is_chart=name == "chart.csv")
    except SketchdError as error:
        return PlainTextResponse(
            f"There is no {name}: {error.message}\n", 400, {"X-Content-Type-Options": "nosniff"}
        )
    headers = {"Content-Disposition": f'attachment; filename="{name}"', "Cache-Control": "no-store"}
    return Response(as_csv(answers), headers=headers, media_type="text/csv")


def _answers(feed: Feed, params: Mapping[str, str], is_chart: bool) -> Sequence[Answer]:
    if feed.overview is None or feed.stale:
        raise SketchdError("unreachable", "the daemon does not answer")
    query, span = params.get("q", ""), Timespan.of(params, feed.overview.status)
    if not is_chart:
        return [feed.client.query(query, at=span.moment)]
    screen = Screen(feed, feed.overview, UTC, span)
    reading = screen.complete(lambda screen: sources.follow(screen, query), _PATIENCE_SECONDS)
    if reading.error or reading.is_loading or reading.has_gaps:
        raise reading.error or SketchdError("busy", "not all of the chart's past could be read")
    return reading.history


def as_csv(answers: Sequence[Answer]) -> str:
    """A line for each row of each answer. A label's column is named `label.NAME`."""
    rows = [(answer.time, row) for answer in answers for row in answer.results]
    labels = sorted({name for _, row in rows for name in row.labels})
    fields = [
        field
        for field in ("key", "value", "low", "high", "exact", "holds")
        if not rows or any(getattr(row, field) is not UNSET for _, row in rows)
    ]
    output = io.StringIO()
    # Every text is quoted, or a spreadsheet that splits at `;` would find a formula in `a;=1+1`.
    writer = csv.writer(output, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["time", *(f"label.{name}" for name in labels), *fields])
    for time, row in rows:
        cells = [*(row.labels.get(name) for name in labels), *(getattr(row, field) for field in fields)]
        writer.writerow(
            [datetime.fromtimestamp(time, UTC).isoformat("T", "milliseconds"), *map(_inert, cells)]
        )
    return output.getvalue()


def _inert(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return None if cell is UNSET else cell
