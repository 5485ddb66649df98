"""HTML in which text stays text.

Streamlit reads Markdown in nearly every label, and has no way to turn that off. So whatever comes from the
daemon or a user reaches the page through this module, a drop-down list or a text box.
"""

import html
import re
from collections.abc import Iterable, Sequence

from sketchd.model.display import printable
from sketchd_dashboard.figures import Figure


class Html(str):
    """Markup that is safe as it stands. Any other string is escaped on its way in.

    With MarkupSafe's class a table takes twice as long to draw, and each tab redraws every second.
    """


def join(parts: Iterable[str]) -> Html:
    return Html("".join(part if isinstance(part, Html) else html.escape(printable(part)) for part in parts))


def tag(name: str, /, *children: str, **attributes: str) -> Html:
    """An element. `name` may end in classes, as in `span.badge.firing`."""
    name, *classes = name.split(".")
    if classes:
        attributes["class"] = " ".join(f"sk-{each}" for each in classes)
    spelled = "".join(f' {key.replace("_", "-")}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{name}{spelled}>{join(children)}</{name}>")


def code(text: str) -> Html:
    return tag("code.code", text)


def muted(*parts: str) -> Html:
    return tag("span.muted", *parts)


def note(*parts: str) -> Html:
    return tag("p.note", *parts)


def notice(kind: str, *parts: str) -> Html:
    """A box that stands out. `kind` is `info`, `warning` or `error`."""
    return tag(f"div.notice.{kind}", *parts)


def badge(state: str) -> Html:
    return tag(f"span.badge.{state.replace(' ', '-')}", state)


def chips(texts: Iterable[str]) -> Html:
    return tag("span.chips", *map(code, texts))


def swatch(colour: str) -> Html:
    return tag("span.swatch", style=f"background:{colour}")


def bar(share: float) -> Html:
    return tag("span.bar", tag("span", style=f"width:{100 * min(max(share, 0), 1):.1f}%"))


def number(shown: Figure) -> Html:
    return tag("span.figure", tag("b", shown.value), *([" ", muted(shown.margin)] if shown.margin else []))


def tile(title: str, shown: Figure, *detail: str) -> Html:
    return tag("div.tile", tag("div.muted", title), number(shown), tag("div.note", *detail))


def tiles(each: Iterable[Html]) -> Html:
    return tag("div.tiles", *each)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], *, stacks: bool = False) -> Html:
    """A heading that starts with `>` makes a column of numbers. On a phone, a row that `stacks` wraps."""
    kinds = [".numeric" if heading.startswith(">") else "" for heading in headings]

    def row(cell: str, cells: Iterable[str]) -> Html:
        return tag("tr", *(tag(cell + kind, text) for kind, text in zip(kinds, cells, strict=True)))

    head = tag("thead", row("th", (heading.removeprefix(">") for heading in headings)))
    return tag(
        "div.table.stacks" if stacks else "div.table",
        tag("table", head, tag("tbody", *(row("td", cells) for cells in rows))),
    )


def pointing_at(query: str, position: int) -> Html:
    """The query with one character marked, or a gap if the fault is at its end."""
    query = re.sub(r"\s", " ", query)
    fault = query[position : position + 1] or " "
    return tag("pre.fault", query[:position], tag("mark", fault), query[position + 1 :])
