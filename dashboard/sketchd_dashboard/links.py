"""Links to other views. assets/view.js follows them without loading the page again."""

from collections.abc import Mapping, Sequence
from urllib.parse import urlencode

from sketchd.model.messages import Subject
from sketchd_dashboard import address, queries
from sketchd_dashboard.markup import Html, code, tag
from sketchd_dashboard.timespan import NOW

Param = str | Sequence[str] | None

_CARRIED = ("stream", "window", "span", *NOW)
_OF_KEYS = ("distinct", "jaccard", "differing", "spreaders")


def href(page: str, **params: Param) -> str:
    """It keeps the streams, the window and the time on show, but for those that are given or None."""
    carried = {name: values for name, values in address.current().items() if name in _CARRIED}
    given = {name: value for name, value in {**carried, **params}.items() if value is not None}
    return f"./{page}?{urlencode(given, doseq=True)}".removesuffix("?")


def link(page: str, /, *children: str, kind: str = "link", **params: Param) -> Html:
    """`kind` is `link`, `button`, `primary` or `quiet`."""
    return tag(f"a.go.{kind}", *children, href=href(page, **params))


def here(changes: Mapping[str, Param], *children: str, kind: str = "link", **attributes: str) -> Html:
    """To the view on show, with some changes."""
    return tag(
        f"a.go.{kind}", *children, href=href(address.page(), **{**address.current(), **changes}), **attributes
    )


def to_console(query: str, at: float | None = None) -> Html:
    return link("query", code(query), kind="quiet", q=query, **({} if at is None else {"at": str(at)}))


def to_form(text: str, kind: str = "link", **params: Param) -> Html:
    """The form has a span of its own."""
    return link(
        "alerts", text, kind=kind, **{"span": None, "from": None, "to": None, "paused": None, **params}
    )


def query_and_alert(query: str, at: float | None = None) -> Html:
    """A query as a link to the console, and beside it a link to a new alert on it."""
    return tag("span.query", to_console(query, at), to_form("alert", new=query))


def incident_of(subject: Subject, labels: Mapping[str, str]) -> dict[str, Param]:
    """The view of one row of a query, but for its moment."""
    narrowing = [queries.matcher(name, labels.get(name, "")) for name in subject.by]
    return {
        "stream": subject.stream,
        "where": [*subject.matchers, *narrowing],
        "measure": None if subject.function in _OF_KEYS else "Count",
        "over": subject.window,
        "paused": None,
    }
