"""A console: any query, its chart, its rows, and examples to start from."""

from functools import partial

import streamlit as st
from msgspec import UNSET

from sketchd.model.display import format_row
from sketchd.model.messages import Answer
from sketchd_dashboard import address, links, panels, queries, sources
from sketchd_dashboard.figures import row_name
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import Html, code, join, note, table, tag
from sketchd_dashboard.panels import card, heading
from sketchd_dashboard.refreshing import refreshing
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.time_card import Plot, time_card

_MAX_ROWS = 100
_OUTCOMES = {True: "yes", False: "no", None: "unknown"}


def draw(screen: Screen) -> None:
    streams, chosen = screen.overview.streams, address.current().get("stream", [])
    ordered = sorted(streams.values(), key=lambda stream: stream.name not in chosen)
    examples = queries.examples(ordered, screen.overview.reach)
    with st.container(horizontal=True, key="controls"):
        query = address.text("Query (press Enter to run it)", "q", next(iter(examples.values()), "")).strip()
    if examples:
        buttons = (link("query", question, kind="button", q=text) for question, text in examples.items())
        st.html(tag("div.examples", *buttons))
    if query:
        refreshing(screen, partial(_body, query=query))


def _body(screen: Screen, query: str) -> Html:
    outline, moment = screen.outline(query), screen.span.moment
    # The rows of a sample are other keys each time, so they make no lines.
    is_charted = not (outline and outline.subject and outline.subject.function == "sample")
    reading = sources.follow(screen, query) if is_charted else sources.ask(screen, query)
    if reading.error:
        return panels.problem(reading.error, query)
    if reading.answer is None or outline is None:
        return note("No answer yet.")
    head = heading("Now" if moment is None else f"At {screen.clock(moment)}", "", _download("Rows", query))
    rows = card(head, _rows(reading.answer), panels.warnings_of(reading))
    if not is_charted:
        return rows
    chart = time_card(
        screen,
        heading(
            "Over time", "", _download("Chart", query), links.to_form("Alert on this", "primary", new=query)
        ),
        [Plot("", reading, query, usual=() if outline.condition else sources.usual(screen, query))],
        thresholds=None if outline.threshold is None else {"threshold": outline.threshold},
        footer=panels.between_points(screen, query),
    )
    return join([chart, rows])


def _download(what: str, query: str) -> Html:
    """In a tab of its own, which stays open only to say why there is no file."""
    return tag("a.button", f"{what} as CSV", href=links.href(f"{what.lower()}.csv", q=query), target="_blank")


def _rows(answer: Answer) -> Html:
    rows = answer.results
    if not rows:
        return note("The answer has no rows.")
    named, tested = any(map(row_name, rows)), rows[0].holds is not UNSET
    interval = f">{answer.confidence:.0%} interval"
    headings = ["Row" if named else "Query", ">Value", interval, *([">Holds"] if tested else [])]
    cells = []
    for row in rows[:_MAX_ROWS]:
        text = format_row(row)
        bounds = "exact" if row.exact else f"{text.low} to {text.high}"
        holds = [] if row.holds is UNSET else [_OUTCOMES[row.holds]]
        cells.append([code(row_name(row) if named else answer.query), tag("b", text.value), bounds, *holds])
    return join([table(headings, cells), panels.more(len(rows), _MAX_ROWS, ", which the CSV has")])
