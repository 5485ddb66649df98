"""A lane for each rule, showing when it was pending or firing."""

from collections.abc import Sequence

from sketchd_dashboard.charts.axes import TimeAxis
from sketchd_dashboard.figures import span as length_of
from sketchd_dashboard.markup import Html, tag
from sketchd_dashboard.timeline import Period


def lanes(spans: Sequence[Period], times: TimeAxis) -> Html:
    def bar(span: Period) -> Html:
        title = f"{span.state} for {length_of(span.end - span.start)}"
        return tag(f"div.{span.state}", style=times.extent(span.start, span.end), title=title)

    cells = []
    for rule in sorted({span.rule for span in spans}):
        cells += [
            tag("span.name", rule),
            tag("div.lane", *(bar(span) for span in spans if span.rule == rule), **times.for_zooming()),
        ]
    return tag("div.lanes", *cells, tag("span"), times.labels())
