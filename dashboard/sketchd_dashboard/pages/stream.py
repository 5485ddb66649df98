"""One stream in depth, and the keys behind any moment of it."""

from functools import partial

import streamlit as st

from sketchd.model.display import format_bytes, format_number
from sketchd.model.messages import StreamInfo
from sketchd_dashboard import address, links, panels, queries, sources
from sketchd_dashboard.figures import Figure, roughly
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import Html, chips, code, join, note, number, table, tag, tile, tiles
from sketchd_dashboard.overview import Rates
from sketchd_dashboard.panels import card, first_figure, heading, ranking
from sketchd_dashboard.refreshing import refreshing
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.sources import Reading
from sketchd_dashboard.time_card import Plot, time_card

_TABLE_SECONDS = 2.5
_FIGURES = {
    "Lowest": "min({})",
    "Median": "quantile(0.5, {})",
    "90th percentile": "quantile(0.9, {})",
    "99th percentile": "quantile(0.99, {})",
    "Highest": "max({})",
    "Average": "avg({})",
}


def draw(screen: Screen) -> None:
    streams = screen.overview.streams
    if not streams:
        return
    with st.container(horizontal=True, key="controls"):
        stream = streams.get(name := address.select_stream(list(streams)))
        window = address.window(screen.overview.windows([name]))
        label = address.select("Break down by", "by", stream.labels) if stream and stream.labels else None
    refreshing(screen, partial(_body, name=name, window=window, label=label))


def _body(screen: Screen, name: str, window: str, label: str | None) -> Html:
    span, stream = screen.span, screen.overview.streams.get(name)
    if stream is None:
        return panels.no_stream(name)

    def chart(head: Html, query: str) -> tuple[Html, Reading]:
        plot = Plot(name, sources.follow(screen, query), query, usual=sources.usual(screen, query))
        return time_card(screen, head, [plot], opens="stream"), plot.reading

    alert = links.to_form("Alert on this", "primary", new=queries.DISTINCT.query(name, window))
    head = heading("Distinct keys", "Click the chart to see the keys at that moment.", alert)
    first, distinct = chart(head, queries.DISTINCT.query(name, span.widened(window)))
    rate = queries.RATE.query(name, span.widened("1m" if window == queries.ALL_TIME else window))
    second, _ = chart(heading("Count a second", "The sum of the deltas."), rate)

    window = span.window_of_moment(window)
    can_explain = window != queries.ALL_TIME and not stream.settings["numeric"]
    explain = link("incident", "Explain", kind="button", stream=name) if can_explain else ""
    cards = [*_key_cards(screen, stream, window, label), _by_window(screen, stream), _settings(stream)]
    return join(
        [
            panels.quiet_window(screen, [distinct], window) if span.at is None else "",
            # They are about now, and would push the keys of a moment out of sight.
            _tiles(screen, stream, window, distinct) if span.moment is None else "",
            panels.grid(2, [first, second]),
            panels.of_the_moment(screen, panels.section(f"Keys {screen.during(window)}", explain)),
            panels.grid(3, map(card, cards)),
        ]
    )


def _tiles(screen: Screen, stream: StreamInfo, window: str, distinct: Reading) -> Html:
    rates = screen.overview.rates.get(stream.name, Rates(0, 0))
    return tiles(
        [
            tile("Distinct keys", first_figure(distinct), screen.during(window)),
            tile("Updates a second", Figure(roughly(rates.updates)), f"{stream.updates:,} in all"),
            tile("Deletions a second", Figure(roughly(rates.deletions)), f"{stream.deletions:,} in all"),
            tile("Memory", Figure(format_bytes(stream.bytes)), f"in {stream.series:,} series"),
        ]
    )


def _key_cards(screen: Screen, stream: StreamInfo, window: str, label: str | None) -> list[Html]:
    measures, numeric = screen.overview.measures(stream), stream.settings["numeric"]

    def ranked(head: Html, query: str, name: str, amount: str) -> Html:
        reading = sources.ask(screen, query, _TABLE_SECONDS)
        return join([head, ranking(reading, name, amount), panels.footer(screen, query, reading)])

    cards = [_values(screen, queries.selector(stream.name, window))] if numeric else []
    if queries.TOP_KEYS in measures:
        head = heading("Top keys", "The keys with the highest counts.")
        cards.append(ranked(head, queries.TOP_KEYS.query(stream.name, window), "Key", "Count"))
    if queries.SPREADERS in measures:
        head = heading("Top spreaders", "The groups with the most distinct keys.")
        cards.append(ranked(head, queries.SPREADERS.query(stream.name, window), "Group", "Distinct keys"))
    if (
        not numeric
        and window != queries.ALL_TIME
        and screen.overview.reach(stream) >= 2 * queries.seconds(window)
    ):
        cards.append(_new_keys(screen, stream, window))
    if label:
        measure, everything = (
            queries.SLOW_END if numeric else queries.DISTINCT,
            link("series", "All", by=label),
        )
        head = heading(f"By {label}", f"{measure.title} for each value of the label.", everything)
        query = f"top(10, {measure.query(stream.name, window, by=[label])})"
        cards.append(ranked(head, query, "Label", measure.title))
    return cards


def _new_keys(screen: Screen, stream: StreamInfo, window: str) -> Html:
    size = sources.ask(screen, query := queries.NEW_KEYS.query(stream.name, window), _TABLE_SECONDS)
    head = heading("New keys", f"Keys that the {window} before did not have.")
    if size.error:
        return join([head, note(size.error.message)])
    sample = sources.ask(screen, f"sample(15, {queries.new_keys(stream.name, window)})", _TABLE_SECONDS)
    examples = panels.keys_of(sample)
    shown = join([note("A random sample:"), chips(examples)]) if examples else ""
    return join(
        [head, tag("div.large", number(first_figure(size))), shown, panels.footer(screen, query, size)]
    )


def _values(screen: Screen, keys: str) -> Html:
    figures = _listed(screen, {name: form.format(keys) for name, form in _FIGURES.items()})
    return join(
        [heading("Quantiles", "The keys of this stream are numbers."), table(["Figure", ">Value"], figures)]
    )


def _by_window(screen: Screen, stream: StreamInfo) -> Html:
    windows = screen.overview.windows([stream.name])
    names = {window: "whole stream" if window == queries.ALL_TIME else window for window in windows}
    # A day is a long read of history, too long to repeat for a corner of the page.
    rows = _listed(
        screen, {name: queries.DISTINCT.query(stream.name, one) for one, name in names.items() if one != "1d"}
    )
    return join([heading("Distinct keys by window"), table(["Window", ">Distinct keys"], rows)])


def _listed(screen: Screen, named: dict[str, str]) -> list[tuple[Html, Html]]:
    return [
        (link("query", name, q=query), number(first_figure(sources.ask(screen, query, _TABLE_SECONDS))))
        for name, query in named.items()
    ]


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
