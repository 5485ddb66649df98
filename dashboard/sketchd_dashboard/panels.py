"""The cards that pages are made of."""

from collections.abc import Iterable, Sequence
from heapq import nlargest

from sketchd.model.messages import Row, SketchdError
from sketchd_dashboard.feed import Reading
from sketchd_dashboard.figures import Figure, figure, height, row_name
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import Html, bar, code, join, note, notice, number, pointing_at, table, tag
from sketchd_dashboard.queries import ALL_TIME


def grid(columns: int, cards: Iterable[Html]) -> Html:
    """At most two or three columns. A narrow window gets fewer."""
    return tag(f"div.grid.of{columns}", *cards)


def card(*parts: str) -> Html:
    return tag("section.card", *parts)


def section(title: str, *actions: str) -> Html:
    return tag("div.section", tag("h2", title), *actions)


def heading(title: str, caption: str = "", *actions: str) -> Html:
    top = tag("div.heading", tag("h3", title), tag("span.actions", *actions))
    return join([top, note(caption) if caption else ""])


def problem(error: SketchdError, query: str = "") -> Html:
    place = pointing_at(query, error.position) if query and error.position is not None else ""
    return notice("error", tag("p", error.message), place)


def warnings(texts: Sequence[str]) -> Html:
    """Folded, if there are several: a window that is not yet full warns on every line of a chart."""
    notes = [tag("p.note.caution", text) for text in dict.fromkeys(texts)]
    if len(notes) < 2:
        return join(notes)
    return tag("details", tag("summary.note.caution", f"{len(notes)} warnings"), *notes)


def more(total: int, shown: int, where: str = "") -> Html:
    return note(f"and {total - shown:,} more{where}") if total > shown else Html()


def rows_of(reading: Reading) -> list[Row]:
    return reading.answer.results if reading.answer and not reading.error else []


def keys_of(reading: Reading) -> list[str]:
    return [row.key for row in rows_of(reading) if isinstance(row.key, str)]


def warnings_of(*readings: Reading) -> Html:
    latest = [text for reading in readings if reading.answer for text in reading.answer.warnings]
    return warnings([*latest, *(text for reading in readings for text in reading.warnings)])


def first_figure(reading: Reading) -> Figure:
    rows = rows_of(reading)
    return figure(rows[0]) if rows else Figure("n/a")


def ranking(reading: Reading, name: str, amount: str, most: int = 10) -> Html:
    """The largest rows of an answer, each with a bar."""
    if reading.error:
        return note(reading.error.message)
    rows = nlargest(most, rows_of(reading), key=height)
    if not rows:
        return note("Nothing in this window." if reading.answer else "No answer yet.")
    top = max(height(rows[0]), 0) or 1
    cells = [(code(row_name(row) or "(none)"), bar(height(row) / top), number(figure(row))) for row in rows]
    return join([table([name, "", f">{amount}"], cells), more(len(rows_of(reading)), most)])


def quiet_window(distinct: Sequence[Reading], page: str, streams: list[str], window: str) -> Html:
    """After a file was sent, every window soon is empty, and the page would look broken."""
    rows = [row for reading in distinct for row in rows_of(reading)]
    if window == ALL_TIME or not rows or any(row.value for row in rows):
        return Html()
    whole = link(page, "Look at the whole stream", stream=streams, window=ALL_TIME)
    return notice("info", f"There are no keys in the last {window}. ", whole)
