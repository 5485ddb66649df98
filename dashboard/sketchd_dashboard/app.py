"""What every page shares: navigation, the status line, and what to say when there is nothing to show."""

import shlex
import time
from collections.abc import Callable

import streamlit as st

from sketchd.client.transport import DEFAULT_URL
from sketchd_dashboard import address, troubles
from sketchd_dashboard.feed import Feed
from sketchd_dashboard.figures import counted, roughly, span
from sketchd_dashboard.links import href, link
from sketchd_dashboard.markup import Html, code, join, muted, notice, tag
from sketchd_dashboard.overview import Overview
from sketchd_dashboard.pages import alert_form, alerts, health, incident, live, overlap, query, series, stream
from sketchd_dashboard.refreshing import asset, browser_zone, keep_drawing
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.time_bar import time_bar

_PAGES: dict[str, Callable[[Screen], None]] = {
    "live": live.draw,
    "stream": stream.draw,
    "series": series.draw,
    "incident": incident.draw,
    "overlap": overlap.draw,
    "alerts": alerts.draw,
    "query": query.draw,
    "health": health.draw,
}
_STYLE, _LOGO, _ICON = map(asset, ("style.css", "logo.svg", "icon.svg"))
# Hidden until the browser has waited too long for a refresh.
_SILENCE = tag("div.silence", tag("b.state.down", "Stale"), " ", muted("The dashboard is not answering."))


def draw(feed: Feed) -> None:
    # First, or the browser would fetch the page's own icon from Google's font server.
    st.set_page_config(page_icon=_ICON, layout="wide")
    address.adopt_changes()
    overview = feed.overview

    def screen_of(overview: Overview) -> Screen:
        return Screen(feed, overview, browser_zone(), address.timespan(overview))

    def page(name: str) -> st.Page:
        def run() -> None:
            if overview is not None:
                _PAGES[name](screen_of(feed.overview or overview))

        return st.Page(run, title=name.title(), url_path=name, default=name == "live")

    pages = {name: page(name) for name in _PAGES}
    # Streamlit's own links would drop the streams, the window and the time.
    current = st.navigation(list(pages.values()), position="hidden")
    if not (is_form := current.url_path == "alerts" and bool({"new", "edit"} & set(st.query_params))):
        alert_form.close()
    address.open_view(pages, current.url_path, _default_span(current.url_path, is_form, overview))
    st.set_page_config(page_title=f"{current.title} · sketchd")
    st.html(f"<style>{_STYLE}</style>")

    def top() -> Html:
        feed.mark_viewed()
        if _choices(feed.overview) != _choices(overview):
            st.rerun()
        if feed.overview is None:
            return join(
                [_menu(), tag("div.status", tag("b.state.down", "Not connected")), _trouble(feed), _SILENCE]
            )
        screen = screen_of(feed.overview)
        return join([_menu(), _status(screen), _SILENCE, time_bar(screen)])

    def moment() -> float:
        feed.survey()
        return (shown := address.timespan(feed.overview)).at or shown.now if feed.overview else time.time()

    address.pause(moment)
    keep_drawing("status", top)
    current.run()


def _default_span(page: str, is_form: bool, overview: Overview | None) -> str:
    if is_form:
        return "7d" if overview and overview.has_history else "15m"
    return "1h" if page in ("alerts", "incident") else "15m"


def _choices(overview: Overview | None) -> object:
    """What the controls offer. They stand outside the refresh, so a change here takes a full run."""
    if overview is None:
        return None
    streams = {name: (stream.labels, stream.settings["fields"]) for name, stream in overview.streams.items()}
    return streams, overview.may_change, address.page() == "" and live.alerting(overview)


def _menu() -> Html:
    paths = {name.title(): name * (name != "live") for name in _PAGES}
    items = (
        tag("a.go", title, href=href(path), aria_current="page" if path == address.page() else "false")
        for title, path in paths.items()
    )
    return tag("nav.menu", Html(_LOGO), *items)


def _status(screen: Screen) -> Html:
    overview, feed = screen.overview, screen.feed
    status, when = overview.status, screen.clock(screen.now)
    if feed.stale:
        age = span(time.monotonic() - overview.taken)
        state = [tag("b.state.down", "Stale"), muted(f"These figures are from {when}, {age} ago.")]
        return join([tag("div.status.stale", *state), _trouble(feed)])

    banners = [notice("error", tag("b", f"{title}: "), cause) for title, cause in troubles.failures(status)]
    if banners:
        parts = [tag("b.state.down", "In trouble")]
    elif (moment := screen.span.moment) is not None:
        parts = [
            tag("b.state.paused", f"{'Paused at' if screen.span.paused else 'At'} {screen.clock(moment)}")
        ]
    else:
        parts = [tag("b.state.live", "Live")]
    parts += [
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
    if not overview.streams:
        url = feed.client.url
        command = "echo 'visitors alice' | sketchd send -" + f" --url {shlex.quote(url)}" * (
            url != DEFAULT_URL
        )
        advice = tag(
            "p", tag("b", "No streams yet."), " The first update creates one, and it will appear here:"
        )
        banners.append(notice("info", advice, tag("pre.command", command)))
    return join([tag("div.status", *parts), *banners])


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
