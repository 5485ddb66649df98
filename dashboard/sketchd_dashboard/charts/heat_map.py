"""A figure for every pair of streams."""

from collections.abc import Callable, Mapping, Sequence

from sketchd.model.display import printable
from sketchd.model.messages import Row
from sketchd_dashboard.figures import compact, figure
from sketchd_dashboard.markup import Html, tag

Pair = tuple[str, str]

_DARK = 0.65
"""The shade from which a cell needs light text."""


def heat_map(
    names: Sequence[str], cells: Mapping[Pair, Row], href: Callable[[Pair], str], *, as_share: bool
) -> Html:
    """`cells` has each pair in one order, and the map shows it in both."""
    largest = max((row.value or 0 for row in cells.values()), default=0)

    def cell(first: str, second: str) -> Html:
        pair = (first, second) if (first, second) in cells else (second, first)
        row = cells.get(pair)
        if row is None:
            return tag("td")
        shade = max(row.value or 0, 0) / largest if largest > 0 else 0
        return tag(
            "td",
            tag(
                "a.go.cell.dark" if shade > _DARK else "a.go.cell",
                _label(row, as_share),
                href=href(pair),
                title=printable(f"{first} and {second}: {figure(row)}"),
                style=f"background:rgb(22 99 179 / {0.04 + 0.96 * shade:.2f})",
            ),
        )

    def header(name: str, scope: str) -> Html:
        return tag("th", tag("span", name), scope=scope)

    top = tag("tr", tag("td"), *(header(name, "col") for name in names))
    rows = (tag("tr", header(first, "row"), *(cell(first, second) for second in names)) for first in names)
    return tag("div.wide", tag("table.heat", tag("thead", top), tag("tbody", *rows)))


def _label(row: Row, as_share: bool) -> str:
    if row.value is None:
        return "n/a"
    if row.low is not None and row.high is not None and row.low <= 0 < row.high:
        return "~0"  # Whatever the estimate, it cannot be told from nothing.
    if as_share:
        return "<1%" if 0 < row.value < 0.01 else f"{row.value:.0%}"
    return compact(row.value, digits=2)
