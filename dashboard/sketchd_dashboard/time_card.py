"""The card that most pages are built around: figures, their chart, and its queries."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from heapq import nlargest
from typing import NamedTuple

from sketchd.model.display import format_number
from sketchd.model.messages import Answer, Row
from sketchd_dashboard import address, links, panels, queries
from sketchd_dashboard.charts.axes import TimeAxis
from sketchd_dashboard.charts.lines import COLOURS, Line, time_chart
from sketchd_dashboard.figures import figure, row_name
from sketchd_dashboard.markup import Html, join, muted, number, swatch, tag
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.sources import Reading
from sketchd_dashboard.timeline import Period

_MAX_LINES = 8
_MAX_NAMED_RULES = 3
_MAX_COMPARED_RULES = 50


class Plot(NamedTuple):
    """A reading to draw, with a line for each of its largest rows."""

    name: str
    reading: Reading
    query: str = ""
    colour: int = 0
    usual: Sequence[Answer] = ()


def time_card(
    screen: Screen,
    head: Html,
    plots: Sequence[Plot],
    *,
    thresholds: Mapping[str, float] | None = None,
    firing: Iterable[Period] | None = None,
    footer: Html | None = None,
    opens: str | None = "incident",
) -> Html:
    """A click on a point `opens` that page at its moment.

    By default the card has the thresholds of rules on the same queries, shades the times at which rules on
    the same streams fired, and ends with the plots' queries and warnings.
    """
    span = screen.span
    outlines = [found for plot in plots if plot.query and (found := screen.outline(plot.query))]
    subjects = [found.subject for found in outlines if found.subject]
    streams = {subject.stream for subject in subjects}
    rules = {name: rule for name, rule in screen.overview.rules.items() if streams.intersection(rule.streams)}
    if thresholds is None:
        thresholds = dict(_thresholds(screen, list(rules), {found.digest for found in outlines}))
    if firing is None:
        firing = (period for period in screen.overview.spans if period.rule in rules)
    firing = [
        one for one in firing if one.state == "firing" and span.start <= one.end and one.start <= span.end
    ]
    if footer is None:
        asked = [links.query_and_alert(plot.query, span.moment) for plot in plots if plot.query]
        footer = join([*asked, panels.warnings_of(*(plot.reading for plot in plots))])
    window = span.over or next((subject.window for subject in subjects), None)
    width = queries.seconds(window) if window else 0
    lines, legend = _lines_and_legend(screen, plots, opens)
    chart = time_chart(
        lines,
        TimeAxis(span.start, span.end, screen.zone),
        thresholds=thresholds.values(),
        firing=firing,
        chosen=None if span.at is None or span.paused else (span.at - width, span.at),
    )
    marks = [
        *_key_to_marks(thresholds, {period.rule for period in firing}),
        *[tag("span", tag("span.dashes.usual"), "usual")] * any(line.is_faint for line in lines),
        *[tag("span", "Reading the past…")] * any(plot.reading.is_loading for plot in plots),
    ]
    below = tag("div", tag("div.marks.note", *marks), footer)
    return tag("section.card.charted", tag("div", head, tag("div.legend", *legend)), chart, below)


def _thresholds(screen: Screen, names: list[str], digests: Collection[str]) -> Iterator[tuple[str, float]]:
    for name in names[:_MAX_COMPARED_RULES]:
        rule = screen.outline(screen.overview.rules[name].q)
        if rule and rule.value and rule.threshold is not None:
            value = screen.outline(rule.value)
            if value and value.digest in digests:
                yield name, rule.threshold


def _lines_and_legend(
    screen: Screen, plots: Sequence[Plot], opens: str | None
) -> tuple[list[Line], list[Html]]:
    lines, legend = [], []
    for plot in plots:
        answer, error, history = plot.reading.answer, plot.reading.error, plot.reading.history
        current = {row_name(row): row for row in answer.results} if answer else {}
        rows, usual = _by_name(history), _by_name(plot.usual)
        peaks = {name: max(abs(row.value or 0) for row in each.values()) for name, each in rows.items()}
        peaks = {name: abs(row.value or 0) for name, row in current.items()} | peaks
        # By name, so that two rows keep their colours when one overtakes the other.
        for place, name in enumerate(sorted(nlargest(_MAX_LINES, peaks, peaks.__getitem__))):
            title, colour = f"{plot.name} {name}".strip(), COLOURS[(plot.colour + place) % len(COLOURS)]
            labels = (current.get(name) or next(iter(rows[name].values()))).labels
            href = _href(screen, plot.query, labels, opens) if plot.query and opens else ""
            lines.append(Line(title, colour, href, _points(history, rows.get(name, {}))))
            if name in usual:
                lines.append(
                    Line(f"{title} usually".strip(), colour, "", _points(plot.usual, usual[name]), True)
                )
            if not error:
                shown = number(figure(current[name])) if name in current else muted("n/a")
                legend.append(tag("span", swatch(colour), tag("span.name", title), shown))
        if error or not peaks:
            reason = error.message if error else "no rows" if answer else "no figure yet"
            legend.append(tag("span", tag("span.name", plot.name), muted(reason)))
        elif len(peaks) > _MAX_LINES:
            legend.append(muted(f"and {len(peaks) - _MAX_LINES:,} smaller"))
    return lines, legend


def _by_name(history: Sequence[Answer]) -> dict[str, dict[float, Row]]:
    rows: dict[str, dict[float, Row]] = {}
    for answer in history:
        for row in answer.results:
            rows.setdefault(row_name(row), {})[answer.time] = row
    return rows


def _points(history: Sequence[Answer], rows: Mapping[float, Row]) -> list[tuple[float, Row | None]]:
    return [(answer.time, rows.get(answer.time)) for answer in history]


def _href(screen: Screen, query: str, labels: Mapping[str, str], page: str) -> str:
    """All but the moment. Only a sliding window of keys can be explained."""
    if not (subject := (found := screen.outline(query)) and found.subject):
        return ""
    stream = screen.overview.streams.get(subject.stream)
    if page == "overlap":
        return links.href(page, **{**address.current(), "at": None, "paused": None, "over": subject.window})
    if page == "incident" and subject.window and not (stream and stream.settings["numeric"]):
        return links.href(page, **links.incident_of(subject, labels), at=None)
    window = {"over": subject.window} if subject.window else {"over": None, "window": queries.ALL_TIME}
    return links.href("stream", stream=subject.stream, at=None, paused=None, **window)


def _key_to_marks(thresholds: Mapping[str, float], fired: Collection[str]) -> Iterator[Html]:
    for name, level in list(thresholds.items())[:_MAX_NAMED_RULES]:
        yield tag("span", tag("span.dashes"), f"{name} at {format_number(level)}")
    if fired:
        names = ", ".join(sorted(fired)[:_MAX_NAMED_RULES]) + " and more" * (len(fired) > _MAX_NAMED_RULES)
        yield tag("span", tag("span.swatch.shaded"), f"{names} firing")
