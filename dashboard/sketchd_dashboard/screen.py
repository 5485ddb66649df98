"""The parts of a page that redraw themselves, and what they draw from."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import streamlit as st

from sketchd_dashboard.feed import Feed
from sketchd_dashboard.markup import Html
from sketchd_dashboard.overview import Overview

PAUSED = "paused"
_REFRESH_SECONDS = 1
# How long a drawing waits for its charts' pasts: briefly if a refresh will follow it.
_BRIEF_WAIT_SECONDS, _LONG_WAIT_SECONDS = 0.2, 10


def asset(name: str) -> str:
    return (Path(__file__).with_name("assets") / name).read_text(encoding="utf-8")


_VIEW_SCRIPT = asset("view.js")


def keep_drawing(key: str, draw: Callable[[], Html]) -> None:
    """Draw now and at each refresh. Controls belong outside, where no refresh can disturb them."""
    # Not `st.html`, which drops SVG, and loses clicks and selected text as it replaces its contents.
    view = st.components.v2.component("sketchd_view", js=_VIEW_SCRIPT, isolate_styles=False)

    paused = PAUSED in st.query_params

    @st.fragment(run_every=None if paused else _REFRESH_SECONDS)
    def redraw() -> None:
        view(key=key, data={"html": str(draw()), "heartbeat": None if paused else time.time()})

    redraw()


def browser_zone() -> tzinfo:
    try:
        return ZoneInfo(st.context.timezone or "UTC")
    except (ZoneInfoNotFoundError, ValueError):
        return UTC


@dataclass(frozen=True)
class Screen:
    feed: Feed
    overview: Overview
    zone: tzinfo
    deadline: float = field(default_factory=lambda: time.monotonic() + _LONG_WAIT_SECONDS)

    @property
    def now(self) -> float:
        """On the daemon's clock, which in a replay is far from the wall's."""
        return self.overview.status.time

    def clock(self, seconds: float) -> str:
        """With the date, unless it is today's."""
        moment = datetime.fromtimestamp(seconds, self.zone)
        is_today = moment.date() == datetime.now(self.zone).date()
        return moment.strftime("%H:%M:%S" if is_today else "%Y-%m-%d %H:%M:%S")

    def refreshing(self, body: Callable[["Screen"], Html]) -> None:
        wait = _LONG_WAIT_SECONDS if PAUSED in st.query_params else _BRIEF_WAIT_SECONDS

        def draw() -> Html:
            overview = self.feed.overview or self.overview
            return body(Screen(self.feed, overview, self.zone, time.monotonic() + wait))

        keep_drawing("body", draw)
