"""The parts of a page that redraw themselves."""

import time
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import streamlit as st

from sketchd_dashboard import address
from sketchd_dashboard.markup import Html, join, tag
from sketchd_dashboard.screen import Screen

_REFRESH_SECONDS = 1


def asset(name: str) -> str:
    return (Path(__file__).with_name("assets") / name).read_text(encoding="utf-8")


_SCRIPT = asset("view.js") + asset("charts.js")


def keep_drawing(key: str, draw: Callable[[], Html]) -> None:
    """Draw now and at each refresh. Controls belong outside, where no refresh can disturb them."""
    # Not `st.html`, which drops SVG, and loses clicks and selected text as it replaces its contents.
    view = st.components.v2.component("sketchd_view", js=_SCRIPT, isolate_styles=False)

    @st.fragment(run_every=_REFRESH_SECONDS)
    def redraw() -> None:
        view(key=key, data={"html": str(draw()), "heartbeat": time.time()})

    redraw()


def refreshing(screen: Screen, body: Callable[[Screen], Html]) -> None:
    """A paused page keeps its overview, and refreshes only so that its charts can fill."""

    def marked(screen: Screen) -> Html:
        return join([body(screen), tag("div.loading" if screen.awaited else "div.loaded")])

    def draw() -> Html:
        overview = screen.overview if screen.span.paused else screen.feed.overview or screen.overview
        return replace(screen, overview=overview, span=address.timespan(overview)).complete(marked)

    keep_drawing("body", draw)


def browser_zone() -> tzinfo:
    try:
        return ZoneInfo(st.context.timezone or "UTC")
    except (ZoneInfoNotFoundError, ValueError):
        return UTC
