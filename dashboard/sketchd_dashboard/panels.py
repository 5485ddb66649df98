"""The cards that pages are made of."""

from collections.abc import Callable, Iterable, Sequence
from heapq import nlargest

from sketchd.model.messages import Row, SketchdError
from sketchd_dashboard.figures import Figure, figure, height, row_name
from sketchd_dashboard.links import here, query_and_alert
from sketchd_dashboard.markup import Html, bar, code, join, note, notice, number, pointing_at, table, tag
from sketchd_dashboard.queries import ALL_TIME
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.sources import Reading
from sketchd_dashboard.timespan import NOW


def grid(columns: int, cards: Iterable[Html]) -> Html:
    """At most two or three columns. A narrow window gets fewer."""
    return tag(f"div.grid.of{columns}", *cards)


def column(cards: Iterable[Html]) -> Html:
    return tag("div.column", *cards)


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


def no_stream(name: str) -> Html:
    return notice("warning", "There is no stream ", code(name), ". It will appear with its first update.")


def of_the_moment(screen: Screen, *parts: str) -> Html:
    """assets/view.js scrolls to it when a moment is chosen."""
    return tag("div.moment", *parts, data_at=str(screen.span.at))


def filters(matchers: Sequence[str]) -> Html:
    """Each with a link that takes it off."""
    others = ({"where": [other for other in matchers if other != one]} for one in matchers)
    removals = (
        here(changes, code(one), " \N{MULTIPLICATION SIGN}", kind="button", title="Remove this filter")
        for one, changes in zip(matchers, others, strict=True)
    )
    return tag("div.examples.filters", note("Only"), *removals) if matchers else Html()


def more(total: int, shown: int, where: str = "") -> Html:
    return note(f"and {total - shown:,} more{where}") if total > shown else Html()


def rows_of(reading: Reading) -> list[Row]:
    return reading.answer.results if reading.answer and not reading.error else []


def keys_of(reading: Reading) -> list[str]:
    return [row.key for row in rows_of(reading) if isinstance(row.key, str)]


def warnings_of(*readings: Reading) -> Html:
    latest = [text for reading in readings if reading.answer for text in reading.answer.warnings]
    return warnings([*latest, *(text for reading in readings for text in reading.warnings)])


def footer(screen: Screen, query: str, reading: Reading) -> Html:
    return join([query_and_alert(query, screen.span.moment), warnings_of(reading)])


def between_points(screen: Screen, query: str) -> Html:
    """A user's query is charted as it is, however far apart the points are."""
    subject = (found := screen.outline(query)) and found.subject
    if not (subject and subject.window) or (wide := screen.span.widened(subject.window)) == subject.window:
        return Html()
    return note(
        f"Points are {wide} apart and cover {subject.window}, so a spike may fall between two. Drag to zoom."
    )


def first_figure(reading: Reading) -> Figure:
    rows = rows_of(reading)
    return figure(rows[0]) if rows else Figure("n/a")


def ranking(
    reading: Reading,
    name: str,
    amount: str,
    most: int = 10,
    cell: Callable[[Row], Html] = lambda row: code(row_name(row) or "(none)"),
) -> Html:
    """The largest rows of an answer, each with a bar."""
    if reading.error:
        return note(reading.error.message)
    rows = nlargest(most, rows_of(reading), key=height)
    if not rows:
        return note("Nothing in this window." if reading.answer else "No answer yet.")
    top = max(height(rows[0]), 0) or 1
    cells = [(cell(row), bar(height(row) / top), number(figure(row))) for row in rows]
    return join([table([name, "", f">{amount}"], cells), more(len(rows_of(reading)), most)])


def quiet_window(screen: Screen, sizes: Sequence[Reading], window: str) -> Html:
    """After a file was sent, every window soon is empty, and the page would look broken."""
    rows = [row for reading in sizes for row in rows_of(reading)]
    if window == ALL_TIME or not rows or any(row.value for row in rows):
        return Html()
    ways = [here({"window": ALL_TIME, **NOW}, "Look at the whole stream")]
    if screen.overview.has_history and screen.span.seconds < 7 * 86_400:
        ways += [Html(", or "), here({"span": "7d", **NOW}, "at the last week")]
    return notice("info", f"There are no keys {screen.during(window)}. ", *ways, ".")
