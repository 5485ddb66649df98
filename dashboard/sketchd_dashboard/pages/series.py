"""One stream's many series: ranked by any label or field, and searched."""

import re
from functools import partial

import streamlit as st

from sketchd.model.messages import LabelValues, Row
from sketchd_dashboard import address, panels, queries, sources
from sketchd_dashboard.figures import Figure
from sketchd_dashboard.links import here, link
from sketchd_dashboard.markup import Html, chips, code, join, note, notice, number, table
from sketchd_dashboard.panels import card, heading
from sketchd_dashboard.refreshing import refreshing
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.time_card import Plot, time_card

_MEASURES = {"Keys": queries.DISTINCT, "Count": queries.COUNT}
_LISTED, _CHARTED = 25, 5
_TABLE_SECONDS, _LABEL_SECONDS = 4.5, 15


def draw(screen: Screen) -> None:
    streams = screen.overview.streams
    if not streams:
        return
    with st.container(horizontal=True, key="controls"):
        name = address.select_stream(sorted(streams, key=lambda name: -streams[name].series))
        names = (
            list(dict.fromkeys([*streams[name].labels, *streams[name].settings["fields"]]))
            if name in streams
            else []
        )
        if names:
            by = address.select("By", "by", names, clears=["find"])
            measure = address.switch("Rank by", "measure", list(_MEASURES), "Keys")
            window = address.window(screen.overview.windows([name]))
            wanted = address.text("Find a value", "find").strip()
    if names:
        refreshing(screen, partial(_body, name=name, by=by, measure=measure, window=window, wanted=wanted))
    elif name in streams:
        st.html(notice("info", code(name), " has no labels and no fields, so it is a single series."))
    else:
        st.html(panels.no_stream(name))


def _body(screen: Screen, name: str, by: str, measure: str, window: str, wanted: str) -> Html:
    span, ranked, where = screen.span, _MEASURES[measure], address.current().get("where", [])
    found = [queries.matcher(by, f"(?is).*{_literal(wanted)}.*", "=~")] if wanted else []
    over = span.window_of_moment(window)
    query = f"top({_LISTED}, {ranked.query(name, over, [*where, *found], [by])})"
    reading = sources.ask(screen, query, _TABLE_SECONDS)

    def value(row: Row) -> Html:
        text = row.labels.get(by, "")
        narrowed = [*where, queries.matcher(by, text)]
        return link("incident", code(text or "(none)"), where=narrowed, measure=measure)

    caption = f"The {_LISTED} largest {screen.during(over)}. Click one to compare it with its past."
    listed = panels.ranking(reading, by, ranked.title, _LISTED, value)
    if wanted and reading.answer and not reading.answer.results:
        listed = note("No value has that text in this window.")
    cards = [card(heading(f"By {by}", caption), listed, panels.footer(screen, query, reading))]
    aside = [_labels(screen, name)]
    if top := sorted(row.labels.get(by, "") for row in panels.rows_of(reading)[:_CHARTED]):
        only = queries.matcher(by, "|".join(map(_literal, top)), "=~")
        charted = ranked.query(name, span.widened(window), [*where, only], [by])
        plot = Plot("", sources.follow(screen, charted), charted)
        aside.insert(
            0,
            time_card(
                screen, heading("The largest, over time"), [plot], footer=panels.warnings_of(plot.reading)
            ),
        )
    quiet = "" if wanted else panels.quiet_window(screen, [reading], over)
    return join([panels.filters(where), quiet, panels.grid(2, [*cards, panels.column(aside)])])


def _labels(screen: Screen, name: str) -> Html:
    def size(label: LabelValues) -> Figure:
        return Figure(f"{label.values:,}", "" if label.exact else f"({label.low:,} to {label.high:,})")

    found, error = screen.fetch(("labels", name), lambda _: screen.feed.client.labels(name), _LABEL_SECONDS)
    head = heading("Labels", "The one with the most values makes the most series. This is about now.")
    if error or not (found and found.labels):
        return card(head, note(error.message if error else "It has none." if found else "No answer yet."))
    rows = [
        (here({"by": one.name, "find": None}, one.name), number(size(one)), chips(one.examples[:3]))
        for one in found.labels
    ]
    return card(head, table(["Label", ">Values", "Such as"], rows), panels.warnings(found.warnings))


def _literal(text: str) -> str:
    """For RE2, which refuses some of Python's escapes."""
    return re.sub(r"[\\.+*?()|\[\]{}^$]", r"\\\g<0>", text)
