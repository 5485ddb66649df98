"""What every page shares: navigation, the status line, and what to say when there is nothing to show."""

import shlex
import time
from collections.abc import Callable

import streamlit as st

from sketchd.client.transport import DEFAULT_URL
from sketchd_dashboard import address
from sketchd_dashboard.feed import Feed
from sketchd_dashboard.figures import counted, roughly, span
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import Html, code, join, muted, notice, tag
from sketchd_dashboard.overview import Overview
from sketchd_dashboard.pages import alerts, health, live, overlap, query, stream
from sketchd_dashboard.screen import PAUSED, Screen, asset, browser_zone, keep_drawing

_PAGES: dict[str, tuple[str, Callable[[Screen], None]]] = {
    "live": ("monitoring", live.draw),
    "stream": ("key", stream.draw),
    "overlap": ("join_inner", overlap.draw),
    "alerts": ("notifications", alerts.draw),
    "query": ("terminal", query.draw),
    "health": ("favorite", health.draw),
}
_STYLE, _LOGO, _ICON = map(asset, ("style.css", "logo.svg", "icon.svg"))
# Hidden until the browser has waited too long for a refresh.
_SILENCE = tag("div.silence", tag("b.state.down", "Stale"), " ", muted("The dashboard is not answering."))


def draw(feed: Feed) -> None:
    # First, or the browser would fetch the page's own icon from Google's font server.
    st.set_page_config(page_icon=_ICON, layout="wide")
    address.adopt_changes()
    overview = feed.overview

    def page(name: str) -> st.Page:
        icon, draw_page = _PAGES[name]

        def run() -> None:
            if overview is not None:
                draw_page(Screen(feed, overview, browser_zone()))

        return st.Page(
            run, title=name.title(), icon=f":material/{icon}:", url_path=name, default=name == "live"
        )

    pages = {name: page(name) for name in _PAGES}
    address.remember_pages(pages)
    current = st.navigation(list(pages.values()), position="top")
    st.set_page_config(page_title=f"{current.title} · sketchd")
    st.logo(_LOGO)
    st.html(f"<style>{_STYLE}</style>")

    # Read here, because a refresh that was already on its way still carries the earlier URL.
    paused = PAUSED in st.query_params

    def status_line() -> Html:
        feed.mark_viewed()
        if _choices(feed.overview) != _choices(overview):
            st.rerun()
        return join([_status(feed, paused=paused), _SILENCE])

    with st.container(horizontal=True, wrap=False):
        with st.container():
            keep_drawing("status", status_line)
        address.toggle("Pause", PAUSED)
    current.run()


def _choices(overview: Overview | None) -> object:
    """What the controls offer. They stand outside the refresh, so a change here takes a full run."""
    return overview and {name: stream.labels for name, stream in overview.streams.items()}


def _status(feed: Feed, *, paused: bool) -> Html:
    overview, url = feed.overview, feed.client.url
    if overview is None:
        return join([tag("div.status", tag("b.state.down", "Not connected")), _trouble(feed)])
    status, when = overview.status, Screen(feed, overview, browser_zone()).clock(overview.status.time)
    if feed.stale:
        age = span(time.monotonic() - overview.taken)
        state = [tag("b.state.down", "Stale"), muted(f"These figures are from {when}, {age} ago.")]
        return join([tag("div.status.stale", *state), _trouble(feed)])

    parts = [
        tag("b.state.paused", f"Paused at {when}") if paused else tag("b.state.live", "Live"),
        muted(f"{roughly(status.rate)} updates a second"),
        muted(counted(len(overview.streams), "stream")),
    ]
    if status.clock == "event":
        parts.append(muted(f"event clock at {when}"))
    if firing := status.standing.firing:
        parts.append(link("alerts", tag("span.badge.firing", f"{counted(firing, 'alert')} firing")))
    elif status.standing.rules:
        parts.append(muted("no alert firing"))
    if rejected := status.updates.rejected:
        parts.append(link("health", f"{rejected:,} rejected", kind="quiet"))
    if dropped := status.updates.dropped:
        parts.append(link("health", f"{counted(dropped, 'datagram')} dropped", kind="quiet"))
    line = tag("div.status", *parts)
    if overview.streams:
        return line
    command = "echo 'visitors alice' | sketchd send -" + (
        "" if url == DEFAULT_URL else f" --url {shlex.quote(url)}"
    )
    advice = tag("p", tag("b", "No streams yet."), " The first update creates one, and it will appear here:")
    return join([line, notice("info", advice, tag("pre.command", command))])


def _trouble(feed: Feed) -> Html:
    problem, url = feed.problem, feed.client.url
    recovers = tag("p", "This page keeps trying, and recovers by itself.")
    if problem is None:
        return notice("warning", tag("p", "Waiting for the daemon at ", code(url), " to answer."))
    if problem.code != "unreachable":
        advice = (
            " If it needs a token, start the dashboard with SKETCHD_TOKEN set."
            if "auth" in problem.code
            else ""
        )
        return notice(
            "error",
            tag("p", tag("b", "The daemon cannot be read: "), f"{problem.message}.{advice}"),
            recovers,
        )
    listen = url.partition("://")[2].partition("/")[0]
    command = "sketchd serve" + ("" if url == DEFAULT_URL else f" --http {shlex.quote(listen)}")
    advice = tag("p", tag("b", "No daemon answers"), " at ", code(url), ". Start one with:")
    return notice("error", advice, tag("pre.command", command), recovers, tag("p.note", problem.message))
