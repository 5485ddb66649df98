"""The links that move a view through time."""

from datetime import datetime

from sketchd_dashboard import queries
from sketchd_dashboard.links import Param, here
from sketchd_dashboard.markup import Html, muted, tag
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.timespan import NOW

_PRESETS = ("5m", "15m", "1h", "6h", "1d", "7d", "30d", "90d")


def time_bar(screen: Screen) -> Html:
    span, half = screen.span, screen.span.seconds / 2

    def lasting(seconds: float) -> dict[str, Param]:
        if span.is_live or span.paused:
            return {"span": queries.spelled(seconds), "from": None, "to": None}
        middle = span.start + half if span.at is None else span.at
        return {**span.moved(middle - seconds / 2, middle + seconds / 2)}

    def preset(name: str) -> Html:
        seconds = queries.seconds(name)
        changes = lasting(seconds)
        changes["span"] = changes["span"] and name
        return here(changes, name, kind="button", aria_current=str(seconds == span.seconds).lower())

    def step(sign: str, label: str, changes: dict[str, Param]) -> Html:
        return here(changes, sign, kind="button", aria_label=label, title=label)

    later = step("→", "Later", {**span.moved(span.start + half, span.end + half)})
    steps = [
        step("←", "Earlier", {**span.moved(span.start - half, span.end - half)}),
        step("\N{MINUS SIGN}", "Zoom out", lasting(4 * half)),
        *[later] * (not span.is_live),
    ]
    words = [] if span.is_live else [f"{screen.stretch()}."]
    words += [] if span.is_recent else [f"A point each {queries.spelled(span.step)}."]
    back = here({**NOW, "span": queries.spelled(span.seconds)}, "Back to now", kind="primary")
    return tag(
        "div.time-bar",
        tag("span.joined", *map(preset, _PRESETS), role="group", aria_label="Time range"),
        tag("span.joined", *steps),
        _between(screen),
        back if span.moment is not None else "",
        muted(" ".join(words)),
    )


def _between(screen: Screen) -> Html:
    """assets/view.js turns it into a link."""

    def field(name: str, time: float) -> Html:
        value = f"{datetime.fromtimestamp(max(time, 0), screen.zone):%Y-%m-%dT%H:%M}"
        return tag(
            "label", name.title(), tag("input", type="datetime-local", name=name, value=value, required="")
        )

    fields = field("from", screen.span.start), field("to", screen.span.end), tag("button", "Show")
    return tag("details.between", tag("summary", "Between…"), tag("form", *fields))
