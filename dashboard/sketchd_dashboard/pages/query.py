"""A console: any query, its chart, its rows, and examples to start from."""

from dataclasses import dataclass
from functools import partial

import streamlit as st
from msgspec import UNSET

from sketchd.model.display import format_row
from sketchd.model.messages import Answer
from sketchd_dashboard import address, conditions, links, panels, queries, sources
from sketchd_dashboard.export import as_csv
from sketchd_dashboard.feed import Reading
from sketchd_dashboard.figures import row_name
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import Html, code, join, note, table, tag
from sketchd_dashboard.panels import card, heading
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.time_card import Plot, time_card

_MAX_ROWS = 100
_OUTCOMES = {True: "yes", False: "no", None: "unknown"}


@dataclass
class _OnShow:
    """Lets a download hold what the latest refresh drew, without making a file at each one."""

    reading: Reading


def draw(screen: Screen) -> None:
    examples = queries.examples(list(screen.overview.streams.values()))
    with st.container(horizontal=True, key="controls"):
        query = address.text("Query (press Enter to run it)", "q", next(iter(examples.values()), "")).strip()
        seconds = address.chart_seconds()
    if examples:
        buttons = (link("query", question, kind="button", q=text) for question, text in examples.items())
        st.html(tag("div.examples", *buttons))
    if not query:
        return
    shown = _OnShow(Reading())
    screen.refreshing(partial(_body, query=query, seconds=seconds, shown=shown))
    download = partial(st.download_button, mime="text/csv", on_click="ignore", icon=":material/download:")
    with st.container(horizontal=True, key="downloads"):
        download(
            "Rows as CSV", lambda: as_csv([shown.reading.answer] if shown.reading.answer else []), "rows.csv"
        )
        download("Chart as CSV", lambda: as_csv(shown.reading.history), "chart.csv")


def _body(screen: Screen, query: str, seconds: float, shown: _OnShow) -> Html:
    charted = not query.startswith("sample")  # Its rows are other keys each time, so they make no lines.
    reading = shown.reading = sources.follow(screen, query, seconds) if charted else screen.feed.ask(query)
    if reading.error:
        return panels.problem(reading.error, query)
    if reading.answer is None:
        return note("No answer yet.")
    rows = card(heading("Now"), _rows(reading.answer), panels.warnings_of(reading))
    if not charted:
        return rows
    parts = conditions.split(query)
    found = queries.recognise(query, screen.overview.streams.values())
    chart = time_card(
        screen,
        heading("Over time", "", links.alert_button(query)),
        [Plot("", reading, query, found[1] if found else "")],
        seconds=seconds,
        window=queries.first_window(query),
        thresholds={"threshold": parts.threshold} if parts else None,
        footer=Html(),
    )
    return join([chart, rows])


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
