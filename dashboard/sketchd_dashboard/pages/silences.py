"""Keeping receivers from hearing of some alerts for a while."""

import glob
import secrets

import msgspec
import streamlit as st

from sketchd.model.display import format_labels
from sketchd.model.messages import Standing
from sketchd_dashboard.confirming import confirm
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import Html, code, muted, table, tag
from sketchd_dashboard.panels import card, heading
from sketchd_dashboard.screen import Screen

_LENGTHS = ("30m", "2h", "8h", "1d", "7d")


def begin(screen: Screen, rule: Standing) -> None:
    try:
        labels = msgspec.json.decode(st.query_params.get("labels", "{}"), type=dict[str, str])
    except msgspec.DecodeError:
        labels = {}
    with st.container(border=True):
        which = [" where ", code(format_labels(labels))] if labels else []
        effect = " Its alerts still show here, but no receiver is told that they fire."
        st.html(tag("p", "Silence ", tag("b", rule.name), *which, "?", effect))
        length = st.segmented_control("For", _LENGTHS, default="2h", required=True)
        comment = st.text_input("Comment", autocomplete="off")
        name, client = f"dashboard-{secrets.token_hex(4)}", screen.feed.client
        confirm(
            screen,
            "Silence it",
            "Cancel",
            lambda: client.silence(name, glob.escape(rule.name), for_=length, labels=labels, comment=comment),
        )


def end(screen: Screen, name: str) -> None:
    with st.container(border=True):
        st.html(tag("p", "End the silence ", code(name), "? Receivers then hear of what is firing."))
        confirm(screen, "End the silence", "Keep it", lambda: screen.feed.client.unsilence(name))


def listing(screen: Screen) -> Html:
    rows = [
        (
            tag("b", one.rule),
            code(format_labels(one.labels)) if one.labels else muted("all its alerts"),
            tag("span.time", f"until {screen.clock(one.until)}"),
            one.comment,
            link("alerts", "End", unsilence=one.name) if screen.overview.may_change else "",
        )
        for one in screen.overview.silences
    ]
    listed = table(["Rules", "Alerts", "Lasts", "Comment", ">"], rows, stacks=True)
    return card(heading("Silences"), listed) if rows else Html()
