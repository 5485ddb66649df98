"""What streams have in common: a heat map of pairs, and the regions of two or three."""

from functools import partial
from itertools import combinations

import streamlit as st

from sketchd_dashboard import address, links, panels, queries
from sketchd_dashboard.charts.heat_map import Pair, heat_map
from sketchd_dashboard.feed import Reading
from sketchd_dashboard.figures import figure, height
from sketchd_dashboard.markup import Html, bar, chips, join, muted, note, notice, number, tag
from sketchd_dashboard.panels import card, heading, rows_of
from sketchd_dashboard.screen import Screen

_MAX_STREAMS = 10
_DEFAULT_STREAMS = 8
# The map takes a query for each pair, so it is asked for less often than a chart.
_MAP_SECONDS = 4.5
_REGION_SECONDS = 1.5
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
        measure = address.switch("Measure", "measure", list(_MEASURES), "Jaccard")
        window = address.window(queries.windows_of(streams[name] for name in mapped if name in streams))
        closest = [] if "compare" in st.query_params else _closest(screen, mapped, window)
        compared = address.select_streams("Compare two or three", "compare", list(streams), closest, 3)
    screen.refreshing(partial(_body, mapped=mapped, measure=measure, window=window, compared=compared))


def _pairs(screen: Screen, names: list[str], function: str, window: str) -> dict[Pair, Reading]:
    return {
        pair: screen.feed.ask(queries.pairwise(function, *pair, window), max_age=_MAP_SECONDS)
        for pair in combinations(names, 2)
    }


def _closest(screen: Screen, names: list[str], window: str) -> list[str]:
    """The three streams that have the most in common."""
    readings = _pairs(screen, names, "jaccard", window)

    def overlap(trio: tuple[str, ...]) -> float:
        return sum(row.value or 0 for pair in combinations(trio, 2) for row in rows_of(readings[pair]))

    return list(max(combinations(names, 3), key=overlap, default=names))


def _body(screen: Screen, mapped: list[str], measure: str, window: str, compared: list[str]) -> Html:
    function, title, caption = _MEASURES[measure]
    pairs = card(
        heading(title, f"{caption} Click a cell to compare its two streams."),
        _heat_map(screen, mapped, function, window),
    )
    regions = card(
        heading("Regions", f"Every key {queries.over(window)} is in exactly one of these."),
        _regions(screen, compared, window),
    )
    return panels.grid(2, [pairs, regions])


def _heat_map(screen: Screen, names: list[str], function: str, window: str) -> Html:
    readings = _pairs(screen, names, function, window)
    cells = {pair: rows[0] for pair, reading in readings.items() if (rows := rows_of(reading))}
    errors = panels.warnings([reading.error.message for reading in readings.values() if reading.error])
    if not cells:
        return errors or note("Choose at least two streams for the map.")
    view = address.current()
    drawn = heat_map(
        names,
        cells,
        lambda pair: links.href("overlap", **view | {"compare": list(pair)}),
        as_share=function == "jaccard",
    )
    largest = queries.pairwise(function, *max(cells, key=lambda pair: height(cells[pair])), window)
    key = note("~0 is too small to tell from zero. Each cell is a query, such as:")
    return join([drawn, key, links.query_and_alert(largest), errors])


def _regions(screen: Screen, names: list[str], window: str) -> Html:
    if len(names) < 2:
        return note("Choose two or three streams to compare.")
    regions = queries.regions(names, window)
    sizes = {
        inside: screen.feed.ask(f"distinct({keys})", max_age=_REGION_SECONDS)
        for inside, keys in regions.items()
    }
    if error := next((reading.error for reading in sizes.values() if reading.error), None):
        return note(error.message)
    rows = {inside: found[0] for inside, reading in sizes.items() if (found := rows_of(reading))}
    largest = max(map(height, rows.values()), default=0) or 1
    parts = []
    for inside, row in rows.items():
        sample = screen.feed.ask(f"sample(3, {regions[inside]})", max_age=_MAP_SECONDS)
        title = tag(
            "span", tag("b", " and ".join(inside)), muted(" only") if len(inside) < len(names) else ""
        )
        size = tag("div.region-size", title, bar(height(row) / largest), number(figure(row)))
        parts.append(
            tag(
                "div.region",
                size,
                tag("div", chips(panels.keys_of(sample))),
                links.query_and_alert(f"distinct({regions[inside]})"),
            )
        )
    return join([*parts, panels.warnings_of(*sizes.values())])
