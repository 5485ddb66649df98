"""Figures over time: lines in their intervals, with thresholds and the spans in which alerts fired."""

import json
from collections.abc import Collection, Sequence
from itertools import groupby
from typing import NamedTuple

from sketchd.model.display import printable
from sketchd.model.messages import Row
from sketchd_dashboard.charts.axes import HUGE, AmountAxis, TimeAxis
from sketchd_dashboard.figures import figure
from sketchd_dashboard.markup import Html, join, tag
from sketchd_dashboard.timeline import Period

# After Okabe and Ito's palette for colour blindness, moved to tones that show on white and on near black.
COLOURS = ("#2b7fd4", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#8c8c8c", "#a89b00", "#8a63d2")
# A band may run off the chart, or one vague estimate would flatten every line.
_BAND_HEADROOM = 1.5


class Line(NamedTuple):
    name: str
    colour: str
    href: str
    """Where a click on the line leads, once `at=` is added. Empty if nowhere."""
    points: list[tuple[float, Row | None]]
    """Oldest first. None breaks the line."""
    is_faint: bool = False


class _Point(NamedTuple):
    time: float
    value: float
    low: float
    high: float
    text: str


def time_chart(
    lines: Sequence[Line],
    times: TimeAxis,
    *,
    thresholds: Collection[float] = (),
    firing: Sequence[Period] = (),
    chosen: tuple[float, float] | None = None,
) -> Html:
    """`chosen` is a stretch of time to outline."""
    strokes = [_strokes(line) for line in lines]
    points = [point for each in strokes for stroke in each for point in stroke]
    values = [*(point.value for point in points), *thresholds]
    limit = _BAND_HEADROOM * max(map(abs, values), default=0) or HUGE
    bounds = [bound for point in points for bound in (point.low, point.high) if abs(bound) <= limit]
    amounts = AmountAxis.covering([*values, *bounds])

    marks = [
        tag("div.fired", style=times.extent(span.start, span.end))
        for span in firing
        if span.end >= times.start and span.start <= times.end
    ]
    marks += [tag("div.threshold", style=f"top:{amounts.place(level):.2f}%") for level in thresholds]
    if chosen and chosen[1] >= times.start:
        marks.append(tag("div.chosen", style=times.extent(*chosen)))
    drawing = tag(
        "svg",
        *(_paths(line, each, times, amounts) for line, each in zip(lines, strokes, strict=True)),
        viewBox="0 0 100 100",
        preserveAspectRatio="none",
        role="img",
        aria_label="The figures above, over time",
    )
    for_tooltips = [
        {
            "name": printable(line.name),
            "colour": line.colour,
            "href": line.href,
            "faint": line.is_faint,
            "points": [
                (
                    point.time,
                    round(times.place(point.time), 2),
                    round(amounts.place(point.value)),
                    point.text,
                )
                for stroke in each
                for point in stroke
            ],
        }
        for line, each in zip(lines, strokes, strict=True)
    ]
    plot = tag(
        "div.plot.clickable" if any(line.href for line in lines) else "div.plot",
        tag("div", *amounts.gridlines()),
        tag("div", *marks),
        drawing,
        data_lines=json.dumps(for_tooltips, separators=(",", ":"), ensure_ascii=False),
        tabindex="0",
        role="application",
        aria_label="A chart. Arrow keys choose a point, and Enter opens it.",
        **times.for_zooming(),
    )
    return tag("div.chart", plot, times.labels())


def _strokes(line: Line) -> list[list[_Point]]:
    """The line's unbroken stretches."""

    def point(time: float, row: Row | None) -> _Point | None:
        if row is None or row.value is None or row.low is None or row.high is None:
            return None
        return _Point(time, row.value, row.low, row.high, str(figure(row)))

    points = (point(time, row) for time, row in line.points)
    return [list(filter(None, stretch)) for known, stretch in groupby(points, key=bool) if known]


def _paths(drawn: Line, strokes: list[list[_Point]], times: TimeAxis, amounts: AmountAxis) -> Html:
    def at(time: float, amount: float) -> str:
        return f"{times.place(time):.2f},{amounts.place(amount):.1f}"

    line = band = ""
    for stroke in strokes:
        # `h0` draws a dot where a stretch is a single point.
        line += f"M{' '.join(at(point.time, point.value) for point in stroke)}h0"
        if any(point.low < point.high for point in stroke):
            outline = [at(p.time, p.high) for p in stroke] + [at(p.time, p.low) for p in reversed(stroke)]
            band += f"M{' '.join(outline)}z"
    if drawn.is_faint:
        return tag("path.line.usual", d=line, stroke=drawn.colour)
    end = f"M{at(strokes[-1][-1].time, strokes[-1][-1].value)}h0" if strokes else ""
    return join(
        [
            tag("path.band", d=band, fill=drawn.colour),
            tag("path.line", d=line, stroke=drawn.colour),
            tag("path.line.end", d=end, stroke=drawn.colour),
        ]
    )
