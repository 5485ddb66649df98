"""The card that most pages are built around: current figures, their chart, and its queries."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from sketchd.model.display import format_number
from sketchd.model.durations import format_duration, to_micros
from sketchd.model.messages import Answer, Row
from sketchd_dashboard import conditions, links, panels, queries
from sketchd_dashboard.charts.lines import COLOURS, Line, time_chart
from sketchd_dashboard.feed import Reading
from sketchd_dashboard.figures import figure, largest, row_name
from sketchd_dashboard.markup import Html, join, muted, number, swatch, tag
from sketchd_dashboard.screen import Screen

_MAX_NAMED_RULES = 3


class Plot(NamedTuple):
    """A reading to draw, with a line for each of its rows."""

    name: str
    reading: Reading
    query: str = ""
    stream: str = ""
    """The stream whose keys a click on it shows."""
    colour: int = 0


def time_card(
    screen: Screen,
    head: Html,
    plots: Sequence[Plot],
    *,
    seconds: float,
    window: str = "1m",
    thresholds: Mapping[str, float] | None = None,
    shaded: Collection[str] | None = None,
    at: float | None = None,
    footer: Html | None = None,
) -> Html:
    """`window` is the span of keys that a click shows, and `at` the end of the span that is on show.

    By default the card has the thresholds of rules on the same queries, shades the times at which rules on
    the same streams fired, and ends with the plots' queries and warnings.
    """
    rules, start = screen.overview.rules.values(), screen.now - seconds
    if thresholds is None:
        levels = (
            (rule.name, conditions.threshold_on(rule.q, plot.query)) for rule in rules for plot in plots
        )
        thresholds = {name: level for name, level in levels if level is not None}
    if shaded is None:
        streams = {plot.stream for plot in plots}
        shaded = {*thresholds, *(rule.name for rule in rules if streams.intersection(rule.streams))}
    if footer is None:
        asked = [links.query_and_alert(plot.query) for plot in plots if plot.query]
        footer = join([*asked, panels.warnings_of(*(plot.reading for plot in plots))])
    firing = [
        span
        for span in screen.overview.spans
        if span.state == "firing" and span.rule in shaded and span.end >= start
    ]

    window = "1m" if window == queries.ALL_TIME else window
    lines, legend = _lines_and_legend(plots, {"window": window, "span": format_duration(to_micros(seconds))})
    chart = time_chart(
        lines,
        start=start,
        now=screen.now,
        zone=screen.zone,
        thresholds=thresholds.values(),
        firing=firing,
        chosen=None if at is None else (at - queries.seconds(window), at),
    )
    marks = _key_to_marks(thresholds, {span.rule for span in firing})
    return tag(
        "section.card.charted", tag("div", head, tag("div.legend", *legend)), chart, tag("div", marks, footer)
    )


def _lines_and_legend(plots: Sequence[Plot], view: Mapping[str, str]) -> tuple[list[Line], list[Html]]:
    lines, legend = [], []
    for plot in plots:
        answer, error = plot.reading.answer, plot.reading.error
        href = links.href("stream", stream=plot.stream, **view) if plot.stream else ""
        rows = largest(answer.results if answer else [])
        # By name, so that two rows keep their colours when one overtakes the other.
        for place, row in enumerate(sorted(rows, key=row_name)):
            name = " ".join(filter(None, [plot.name, row_name(row)]))
            colour = COLOURS[(plot.colour + place) % len(COLOURS)]
            lines.append(Line(name, colour, href, _points(plot.reading.history, row)))
            if not error:
                legend.append(tag("span", swatch(colour), tag("span.name", name), number(figure(row))))
        if error or not rows:
            reason = error.message if error else "no rows" if answer else "no figure yet"
            legend.append(tag("span", tag("span.name", plot.name), muted(reason)))
        elif answer and len(answer.results) > len(rows):
            legend.append(muted(f"and {len(answer.results) - len(rows):,} smaller"))
    return lines, legend


def _points(history: Sequence[Answer], like: Row) -> list[tuple[float, Row | None]]:
    def matches(row: Row) -> bool:
        return row.key == like.key and row.labels == like.labels

    return [(answer.time, next(filter(matches, answer.results), None)) for answer in history]


def _key_to_marks(thresholds: Mapping[str, float], fired: Collection[str]) -> Html:
    parts = [
        tag("span", tag("span.dashes"), f"{name} at {format_number(level)}")
        for name, level in list(thresholds.items())[:_MAX_NAMED_RULES]
    ]
    if fired:
        names = ", ".join(sorted(fired)[:_MAX_NAMED_RULES]) + (
            " and more" if len(fired) > _MAX_NAMED_RULES else ""
        )
        parts.append(tag("span", tag("span.swatch.shaded"), f"{names} firing"))
    return tag("div.marks.note", *parts) if parts else Html()
