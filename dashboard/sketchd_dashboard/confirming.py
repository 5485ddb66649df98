"""The buttons under anything that changes the daemon."""

from collections.abc import Callable

import streamlit as st

from sketchd.model.messages import SketchdError
from sketchd_dashboard import address, panels
from sketchd_dashboard.links import link
from sketchd_dashboard.screen import Screen


def confirm(screen: Screen, yes: str, no: str, change: Callable[[], object]) -> None:
    """Either leads back to Alerts, unless the change is refused."""
    with st.container(horizontal=True, vertical_alignment="center"):
        is_confirmed = st.button(yes, type="primary", disabled=not screen.overview.may_change)
        st.html(link("alerts", no), width="content")
    if is_confirmed:
        try:
            change()
        except SketchdError as error:
            st.html(panels.problem(error))
        else:
            screen.feed.survey()
            address.go("alerts")
