"""What streams have in common: a heat map of pairs, and the regions of two or three."""

from functools import partial
from itertools import combinations

import streamlit as st

from sketchd_dashboard import address, links, panels, queries, sources
from sketchd_dashboard.charts.heat_map import Pair, heat_map
from sketchd_dashboard.figures import figure, height, row_name
from sketchd_dashboard.markup import Html, bar, chips, code, join, muted, note, notice, number, table, tag
from sketchd_dashboard.panels import card, heading, rows_of
from sketchd_dashboard.refreshing import refreshing
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.sources import Reading
from sketchd_dashboard.time_card import Plot, time_card

_MAX_STREAMS = 10
_DEFAULT_STREAMS = 8
# The map takes a query for each pair, so it is asked for less often than a chart.
_MAP_SECONDS = 4.5
_REGION_SECONDS = 1.5
_CHOOSING_SECONDS = 3
_MEASURES = {
    "Jaccard": (
        "jaccard",
        "Shared keys (Jaccard)",
        "Of the keys in either stream, the share that is in both.",
    ),
    "Join size": ("join", "Join size", "Pairs of updates, one from each stream, with the same key."),
}


def draw(screen: Screen) -> None:
    streams = screen.overview.streams
    if len(streams) == 1:
        st.html(notice("info", "An overlap takes two streams, and there is only one so far."))
    if len(streams) < 2:
        return
    names = [name for name, stream in streams.items() if not stream.settings["numeric"]]
    names = names if len(names) > 1 else list(streams)
    with st.container(horizontal=True, key="controls"):
        mapped = address.select_streams(
            "Streams on the map", "stream", list(streams), sorted(names[:_DEFAULT_STREAMS]), _MAX_STREAMS
        )
        if len(mapped) == 1:  # As another page hands it over.
            mapped += sorted([name for name in names if name not in mapped][: _DEFAULT_STREAMS - 1])
        measure = address.switch("Measure", "measure", list(_MEASURES), "Jaccard")
        window = address.window(screen.overview.windows(mapped))
        closest = [] if "compare" in st.query_params else _closest(screen, mapped, window)
        compared = address.select_streams("Compare two or three", "compare", list(streams), closest, 3)
    refreshing(screen, partial(_body, mapped=mapped, measure=measure, window=window, compared=compared))


def _pairs(screen: Screen, names: list[str], function: str, window: str) -> dict[Pair, Reading]:
    return {
        pair: sources.ask(screen, queries.pairwise(function, *pair, window), _MAP_SECONDS)
        for pair in combinations(names, 2)
    }


def _closest(screen: Screen, names: list[str], window: str) -> list[str]:
    """The three streams that have the most in common."""
    window = screen.span.window_of_moment(window)
    readings = screen.complete(lambda screen: _pairs(screen, names, "jaccard", window), _CHOOSING_SECONDS)

    def overlap(trio: tuple[str, ...]) -> float:
        return sum(row.value or 0 for pair in combinations(trio, 2) for row in rows_of(readings[pair]))

    return list(max(combinations(names, 3), key=overlap, default=names))


def _body(screen: Screen, mapped: list[str], measure: str, window: str, compared: list[str]) -> Html:
    function, title, caption = _MEASURES[measure]
    charted, window = screen.span.widened(window), screen.span.window_of_moment(window)
    sizes = [sources.ask(screen, queries.DISTINCT.query(name, window), _MAP_SECONDS) for name in mapped]
    head = heading(title, f"{caption} Click a cell to compare its two streams.")
    cards = [card(head, _heat_map(screen, mapped, function, window))]
    head = heading("Regions", f"Every key {screen.during(window)} is in exactly one of these.")
    cards.append(card(head, _regions(screen, compared, window)))
    if len(compared) > 1:
        texts = {pair: queries.pairwise(function, *pair, charted) for pair in combinations(compared, 2)}
        plots = [
            Plot(" and ".join(pair), sources.follow(screen, q), q, place)
            for place, (pair, q) in enumerate(texts.items())
        ]
        cards.append(time_card(screen, heading(f"{title} over time"), plots, opens="overlap"))
        cards.append(_differences(screen, compared[0], compared[1], window))
    return join([panels.quiet_window(screen, sizes, window), panels.grid(2, cards)])


def _differences(screen: Screen, first: str, second: str, window: str) -> Html:
    head = heading("Keys that differ", f"Those whose counts in {first} and {second} are not the same.")
    size = sources.ask(screen, queries.pairwise("differing", first, second, window), _MAP_SECONDS)
    query = f"changes(10, {queries.selector(first, window)}, {queries.selector(second, window)})"
    changes = sources.ask(screen, query, _MAP_SECONDS)
    if error := size.error or changes.error:
        return card(head, note(error.message))
    rows = [
        (code(row_name(row)), first if height(row) > 0 else second, number(figure(row)))
        for row in rows_of(changes)
    ]
    listed = table(["Key", "More in", ">Difference"], rows) if rows else ""
    return card(
        head,
        tag("div.large", number(panels.first_figure(size))),
        listed,
        panels.footer(screen, query, changes),
    )


def _heat_map(screen: Screen, names: list[str], function: str, window: str) -> Html:
    readings = _pairs(screen, names, function, window)
    cells = {pair: rows[0] for pair, reading in readings.items() if (rows := rows_of(reading))}
    errors = panels.warnings([reading.error.message for reading in readings.values() if reading.error])
    if not cells:
        return errors or note("No answer yet." if readings else "Choose at least two streams for the map.")
    view = address.current()
    drawn = heat_map(
        names,
        cells,
        lambda pair: links.href("overlap", **view | {"compare": list(pair)}),
        as_share=function == "jaccard",
    )
    largest = queries.pairwise(function, *max(cells, key=lambda pair: height(cells[pair])), window)
    key = note("~0 is too small to tell from zero. Each cell is a query, such as:")
    return join([drawn, key, links.query_and_alert(largest, screen.span.moment), errors])


def _regions(screen: Screen, names: list[str], window: str) -> Html:
    if len(names) < 2:
        return note("Choose two or three streams to compare.")
    regions = queries.regions(names, window)
    sizes = {
        inside: sources.ask(screen, f"distinct({keys})", _REGION_SECONDS) for inside, keys in regions.items()
    }
    if error := next((reading.error for reading in sizes.values() if reading.error), None):
        return note(error.message)
    rows = {inside: found[0] for inside, reading in sizes.items() if (found := rows_of(reading))}
    largest = max(map(height, rows.values()), default=0) or 1
    parts = []
    for inside, row in rows.items():
        sample = sources.ask(screen, f"sample(3, {regions[inside]})", _MAP_SECONDS)
        title = tag(
            "span", tag("b", " and ".join(inside)), muted(" only") if len(inside) < len(names) else ""
        )
        size = tag("div.region-size", title, bar(height(row) / largest), number(figure(row)))
        parts.append(
            tag(
                "div.region",
                size,
                tag("div", chips(panels.keys_of(sample))),
                links.query_and_alert(f"distinct({regions[inside]})", screen.span.moment),
            )
        )
    return join([*parts, panels.warnings_of(*sizes.values())])
