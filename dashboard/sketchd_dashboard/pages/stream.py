"""One stream in depth, and the keys behind any moment of it."""

from collections.abc import Callable
from functools import partial

import streamlit as st

from sketchd.model.display import format_bytes, format_number
from sketchd.model.messages import StreamInfo
from sketchd_dashboard import address, links, panels, queries, sources
from sketchd_dashboard.feed import ONCE, Reading
from sketchd_dashboard.figures import Figure, roughly
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import Html, chips, code, join, note, notice, number, table, tag, tile, tiles
from sketchd_dashboard.overview import Rates
from sketchd_dashboard.panels import card, first_figure, heading, ranking
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.time_card import Plot, time_card

_TABLE_SECONDS = 2.5
_QUANTILES = {"Median": 0.5, "90th percentile": 0.9, "99th percentile": 0.99}

# Given how to write a query for a number of seconds ago, the query that was asked and its reading.
Lookup = Callable[[Callable[[int], str]], tuple[str, Reading]]


def draw(screen: Screen) -> None:
    streams = screen.overview.streams
    if not streams:
        return
    with st.container(horizontal=True, key="controls"):
        name = address.select("Stream", "stream", list(streams), keep_unknown=True)
        stream = streams.get(name)
        window = address.window(queries.windows_of([stream] if stream else []))
        label = address.select("Break down by", "by", stream.labels) if stream and stream.labels else None
        seconds = address.chart_seconds()
    at = address.number("at")
    if window == queries.ALL_TIME or at is None or not 0 <= at <= screen.now + 60:
        at = None
    screen.refreshing(partial(_body, name=name, window=window, label=label, seconds=seconds, at=at))


def _body(
    screen: Screen, name: str, window: str, label: str | None, seconds: float, at: float | None
) -> Html:
    feed, stream = screen.feed, screen.overview.streams.get(name)
    if stream is None:
        return notice("warning", "There is no stream ", code(name), ". It will appear with its first update.")
    query = queries.DISTINCT.query(name, window)
    distinct = sources.follow(screen, query, seconds)
    updates, deletions = sources.stream_rates(screen, name)
    rates = [
        Plot("updates", updates, queries.rate_query(stream, window), name),
        Plot("deletions", deletions, stream=name, colour=1),
    ]
    chart = partial(time_card, screen, seconds=seconds, window=window, at=at)
    head = heading(
        "Distinct keys", "Click the chart to see the keys at that moment.", links.alert_button(query)
    )
    charts = [
        chart(head, [Plot(name, distinct, query, name)]),
        chart(heading("Updates a second", sources.RATE_CAPTION), rates),
    ]

    def lookup(write: Callable[[int], str]) -> tuple[str, Reading]:
        if at is None:
            return write(0), feed.ask(write(0), max_age=_TABLE_SECONDS)
        # Asked once: panes widen as they age, so the first answer about a moment is the sharpest.
        return write(0), feed.ask(write(max(int(screen.now - at), 0)), max_age=ONCE, key=(write(0), at))

    if at is None:
        top = join(
            [
                panels.quiet_window([distinct], "stream", [name], window),
                _tiles(screen, stream, window, distinct),
            ]
        )
        title = panels.section(f"Keys {queries.over(window)}")
    else:
        top = Html()  # The tiles are about now, and would push the keys out of sight.
        back = link("stream", "Back to now", kind="button", stream=name, window=window)
        title = panels.section(f"Keys in the {window} up to {screen.clock(at)}", back)
    cards = [*_key_cards(lookup, stream, window, label), _by_window(screen, stream), _settings(stream)]
    return join([top, panels.grid(2, charts), title, panels.grid(3, map(card, cards))])


def _tiles(screen: Screen, stream: StreamInfo, window: str, distinct: Reading) -> Html:
    rates = screen.overview.rates.get(stream.name, Rates(0, 0))
    return tiles(
        [
            tile("Distinct keys", first_figure(distinct), queries.over(window)),
            tile("Updates a second", Figure(roughly(rates.updates)), f"{stream.updates:,} in all"),
            tile("Deletions a second", Figure(roughly(rates.deletions)), f"{stream.deletions:,} in all"),
            tile("Memory", Figure(format_bytes(stream.bytes)), f"in {stream.series:,} series"),
        ]
    )


def _key_cards(lookup: Lookup, stream: StreamInfo, window: str, label: str | None) -> list[Html]:
    keys = partial(queries.selector, stream.name, window)
    measures = queries.measures_of(stream)

    def ranked(head: Html, write: Callable[[int], str], name: str, amount: str) -> Html:
        query, reading = lookup(write)
        return join([head, ranking(reading, name, amount), _footer(query, reading)])

    numeric = stream.settings["numeric"]
    cards = [_values(lookup, keys)] if numeric else []
    if queries.TOP_KEYS in measures:
        head = heading("Top keys", "The keys with the highest counts.")
        cards.append(ranked(head, lambda ago: f"topk(10, {keys(ago)})", "Key", "Count"))
    if queries.SPREADERS in measures:
        head = heading("Top spreaders", "The groups with the most distinct keys.")
        cards.append(ranked(head, lambda ago: f"spreaders(10, {keys(ago)})", "Group", "Distinct keys"))
    if not numeric and window != queries.ALL_TIME and queries.reaches(stream, 2 * queries.seconds(window)):
        cards.append(_new_keys(lookup, stream, window))
    if label:
        measure, by = queries.SLOW_END if numeric else queries.DISTINCT, f" by ({queries.quote(label)})"
        head = heading(f"By {label}", f"{measure.title} for each value of the label.")
        cards.append(
            ranked(head, lambda ago: measure.template.format(keys=keys(ago)) + by, "Label", measure.title)
        )
    return cards


def _footer(query: str, reading: Reading) -> Html:
    """The query that was answered. An alert on it is about now, whichever moment is on show."""
    asked = reading.answer.query if reading.answer else query
    return join([links.query_and_alert(asked, query), panels.warnings_of(reading)])


def _new_keys(lookup: Lookup, stream: StreamInfo, window: str) -> Html:
    new = partial(queries.new_keys, stream.name, window)
    query, size = lookup(lambda ago: f"distinct({new(ago)})")
    head = heading("New keys", f"Keys that the {window} before did not have.")
    if size.error:
        return join([head, note(size.error.message)])
    _, sample = lookup(lambda ago: f"sample(15, {new(ago)})")
    examples = panels.keys_of(sample)
    shown = join([note("A random sample:"), chips(examples)]) if examples else ""
    return join([head, tag("div.large", number(first_figure(size))), shown, _footer(query, size)])


def _values(lookup: Lookup, keys: Callable[[int], str]) -> Html:
    openings = {"Lowest": "min(", **{name: f"quantile({q}, " for name, q in _QUANTILES.items()}}
    openings |= {"Highest": "max(", "Average": "avg("}
    rows = []
    for name, opening in openings.items():
        query, reading = lookup(partial(lambda opening, ago: f"{opening}{keys(ago)})", opening))
        rows.append((link("query", name, q=query), number(first_figure(reading))))
    return join(
        [heading("Quantiles", "The keys of this stream are numbers."), table(["Figure", ">Value"], rows)]
    )


def _by_window(screen: Screen, stream: StreamInfo) -> Html:
    rows = []
    for window in queries.windows_of([stream]):
        query = queries.DISTINCT.query(stream.name, window)
        reading = screen.feed.ask(query, max_age=_TABLE_SECONDS)
        name = "whole stream" if window == queries.ALL_TIME else f"last {window}"
        rows.append((link("query", name, q=query), number(first_figure(reading))))
    return join(
        [heading("Distinct keys by window", "Each ends now."), table(["Window", ">Distinct keys"], rows)]
    )


# Each has settings that start with its name. A name comes before any that it starts with.
_SIZED_SKETCHES = ("bloom", "fm", "pams", "pfm", "two_level_window", "two_level", "worlds")


def _settings(stream: StreamInfo) -> Html:
    def spell(value: object) -> str:
        if isinstance(value, bool):
            return str(value).lower()
        if isinstance(value, list):
            return ", ".join(value)
        return format_number(value) if isinstance(value, int | float) else str(value)

    def applies(name: str) -> bool:
        sketch = next((sketch for sketch in _SIZED_SKETCHES if name.startswith(f"{sketch}_")), None)
        return sketch is None or sketch in stream.settings["also"]

    rows = [
        (code(name), spell(value))
        for name, value in stream.settings.items()
        if value not in (None, []) and applies(name)
    ]
    return join([heading("Settings", "What this stream keeps."), table(["Setting", ">Value"], rows)])
